"""How this package's loops are compiled.

Outer loops take their bounds from arrays rather than constants: unrolled, they compile slowly.
"""

from typing import Any

from diagnosis.compiling import kernel, subroutine

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Nothing here allocates, and counting references to arrays would take longer than the sums.
    "_nrt": False,
}

compiled = kernel(**_OPTIONS)
inner = subroutine(**_OPTIONS)
"""For a function that only compiled code calls."""
