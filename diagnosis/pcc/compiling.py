"""How the kernels are compiled. Wrappers that nothing calls are left out, as they take time."""

from typing import Any

from numba import njit

_FLAGS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN keeps its meaning.
    "fastmath": {"reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
_INNER_FLAGS = _FLAGS | {"no_cpython_wrapper": True}

compiled = njit(cache=True, **_FLAGS)
inner = njit(**_INNER_FLAGS)
"""For a function that only compiled code may call."""
