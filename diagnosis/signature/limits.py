"""What healthy cells and their instruments do, and how sure a test must be. All layers share these.

docs/signature.md gives the origin of each.
"""

OUTLIER = 4.0
"""Standard deviations from which a reading stands apart, and is not learned from."""
SURE = 5.0
"""Standard deviations at which an alarm is raised, or a drift is believed."""
DISTINCT = 5.0
"""The log likelihood ratio that tells one hypothesis from another."""
MARGIN = 2.0
"""A fault is so many times what has lately been seen without one."""
CROWD = (0.6, 0.25)
"""A fault stands alone: the next two modules have moved by less than these shares of it."""
MOST_MOVED = 4
"""Two faults at once move no more modules than this."""
FEWEST_MODULES = 3
"""With fewer, none can be outvoted."""

GLITCH_ROWS = 2
LASTING_ROWS = GLITCH_ROWS + 1
MISSING_ROWS = 10
"""Loggers leave a few readings empty without any fault."""
BLOCK_ROWS = 7
"""A median of so many rows is free of glitches and scan skew."""
PATIENCE_ROWS = BLOCK_ROWS + 1
"""A move is decided on after so many, if it can be."""

SMALLEST_V = 6.5e-4
"""Healthy cells step by this much. Readings in coarser steps come from a BMS, which may balance."""
SMALLEST_STEPS = 3.0
"""An instrument with less noise than resolution may stick, and then jump a few steps."""
ROUNDING = 1 / 12
"""The variance of a rounded reading, in squared steps."""
WANDER_V = 0.002
"""Healthy cells wander by this much in a minute."""
DRIFT_V = 0.0035
"""And drift by this much in half an hour, or from one cycle to the next."""
LARGE_MOVE_V = 0.01
"""A move of the common voltage that shows a load, or of a module that stands out in any log."""
UNEQUAL = 0.2
"""The share by which a healthy module may answer a load more or less than the median."""
CURRENT_ERROR = 0.03
"""The current sensor's noise and offset, as a share of the current's range."""

KNEE_V, EMPTY_V = 3.65, 3.5
"""Under these, cells are LFP, or are low and then nearly empty."""
FANNED_V = 0.025
"""There, one this far from the rest is at a knee."""
LARGEST_BLEED_V = 0.02
"""The most that a passive balancer moves a reading."""

DAY_S = 86_400.0
