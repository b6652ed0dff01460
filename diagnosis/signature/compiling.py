"""How this package's loops are compiled.

Outer loops take their bounds from arrays rather than constants: unrolled, they compile slowly.
"""

import math
from typing import Any

import numpy as np

from diagnosis.compiling import kernel, subroutine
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


def padded(*shape: int) -> Array:
    """Zeros whose last axis is lengthened to whole vectors of the processor, and aligned."""
    lanes = _VECTOR_BYTES // np.dtype(float).itemsize
    shape = *shape[:-1], math.ceil(shape[-1] / lanes) * lanes
    room = np.zeros(math.prod(shape) + lanes)
    start = -room.ctypes.data % _VECTOR_BYTES // room.itemsize
    return room[start : start + math.prod(shape)].reshape(shape)
