"""The first layer of a diagnoser: which rows and readings can be used, and how far.

`Readings.mark` says which channels are alive, which rows bring new values, and where the gaps
are. `Lag` says how far any signals are out of step with another. Both are causal, give the same
marks whatever the block size, and only mark: they change and hide nothing.
"""

from diagnosis.readings.lag import Lag
from diagnosis.readings.marking import Marks, Readings

__all__ = ["Lag", "Marks", "Readings"]
