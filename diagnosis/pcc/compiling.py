"""How this package's kernels are compiled."""

from typing import Any

from diagnosis.compiling import kernel, subroutine

# Sums may be reordered, so that they vectorise. NaN keeps its meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "nsz"}}

compiled = kernel(**_OPTIONS)
inner = subroutine(**_OPTIONS)
"""For a function that only compiled code may call."""
