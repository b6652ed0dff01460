"""What each channel has lately done that no fault explained."""

import numpy as np

from diagnosis.signature.changes import Change
from diagnosis.signature.fitting import Step

MEMORY_ROWS = 200
CLEAR_OF = 2.5
"""A channel that has been misbehaving is believed only when it moves this many times as far."""
SAME_ONSET_ROWS = 5


class Doubts:
    def __init__(self, modules: int) -> None:
        self._heights_v = np.zeros(modules + 1)
        self._onsets = np.zeros(modules + 1, np.int64)
        self._glimpsed: dict[int, float] = {}

    def misbehaved(self, channel: int, height_v: float, onset: int) -> None:
        """Onsets count rows from the start of the run."""
        self._heights_v[channel], self._onsets[channel] = height_v, onset

    def covers(self, change: Change, height_v: float, onset: int) -> bool:
        """Could this step be more of the same? An earlier look at the step itself is no reason."""
        return any(
            SAME_ONSET_ROWS < onset - self._onsets[channel] < MEMORY_ROWS
            and height_v < CLEAR_OF * self._heights_v[channel]
            for channel, share in change.moves
            if share > 0
        )

    def glimpsed(self, step: Step) -> None:
        """A constant step was seen, too briefly or hazily to report."""
        self._glimpsed[step.change.location] = step.amplitude

    def undoes_a_glimpse(self, step: Step) -> bool:
        """The end of a short that went unreported looks like a bias."""
        glimpse = self._glimpsed.pop(step.change.location, 0.0)
        return step.change.kind == "voltage_sensor" and -2 < glimpse / step.amplitude < -0.5
