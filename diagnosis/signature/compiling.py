"""How this package's loops are compiled.

Outer loops take their bounds from arrays rather than constants: unrolled, they compile slowly.
"""

from numba import njit

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}

# These allocate nothing. Counting references to their arrays would take longer than the sums.
compiled = njit(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)
inner = njit(
    _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS | {"cache": False}
)
"""For a function that only compiled code calls."""
