"""How this package's loops are compiled."""

from numba import njit

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
compiled = njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
