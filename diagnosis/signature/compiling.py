"""How this package's loops are compiled.

Outer loops take their bounds from arrays rather than constants: unrolled, they compile slowly.
"""

from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Nothing here allocates, and counting references to arrays would take longer than the sums.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

compiled = njit(cache=True, **_OPTIONS)
inner = njit(**_OPTIONS | {"no_cpython_wrapper": True})
"""For a function that only compiled code calls."""
