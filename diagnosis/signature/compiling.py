"""How this package's loops are compiled.

Outer loops take their bounds from arrays rather than constants: unrolled, they compile slowly.
"""

import math
from functools import wraps
from typing import Any, cast

import numpy as np

from diagnosis.compiling import Function, kernel, subroutine
from recordings.model import Array

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Nothing here allocates, and counting references to arrays would take longer than the sums.
    "_nrt": False,
}
_VECTOR_BYTES = 64

compiled = kernel(**_OPTIONS)
inner = subroutine(forceinline=True, **_OPTIONS)
"""For a function that only compiled code calls. A call would copy its tuples of arrays."""


def called_often(function: Function) -> Function:
    """A kernel whose arguments always have the types of its first call, and are checked only then.

    Checking tuples of arrays takes ten times as long as passing them.
    """
    dispatcher: Any = compiled(function)
    specialised = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal specialised
        if specialised:
            return specialised(*arguments)
        result = dispatcher(*arguments)
        # With compilation switched off there are no signatures.
        for signature in getattr(dispatcher, "signatures", ()):
            specialised = dispatcher.get_overload(signature)
        return result

    return cast(Function, call)


def padded(*shape: int) -> Array:
    """Zeros whose last axis is lengthened to whole vectors of the processor, and aligned."""
    lanes = _VECTOR_BYTES // np.dtype(float).itemsize
    shape = *shape[:-1], math.ceil(shape[-1] / lanes) * lanes
    room = np.zeros(math.prod(shape) + lanes)
    start = -room.ctypes.data % _VECTOR_BYTES // room.itemsize
    return room[start : start + math.prod(shape)].reshape(shape)
