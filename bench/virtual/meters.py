"""What instruments make of true values: gain error, bias, noise and steps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from recordings.model import Array

_DRAWS_AT_ONCE = 16_384
_FINEST_STEP = 2.0**-40


class Channels(NamedTuple):
    """Alike sensors."""

    number: int
    noise: float
    resolution: float
    gain_error: float = 0.0
    offset: float = 0.0


class Meter:
    """Each reading takes the next noise from the meter's own stream, whatever else happens."""

    def __init__(self, groups: Sequence[Channels], random: np.random.Generator) -> None:
        noise, resolution, gain_error, offset = np.repeat(
            [group[1:] for group in groups], [group.number for group in groups], axis=0
        ).T
        self._steps_per_unit = 1 / np.maximum(resolution, _FINEST_STEP)
        self._gain = 1 + gain_error * random.standard_normal(len(noise))
        self._noise = _draws(offset, noise, random)
        self.bias = np.zeros(len(noise))

    def read(self, truth: Array) -> Array:
        reading = truth * self._gain + self.bias + next(self._noise)
        return np.rint(reading * self._steps_per_unit) / self._steps_per_unit


def _draws(offset: Array, noise: Array, random: np.random.Generator) -> Iterator[Array]:
    rows = _DRAWS_AT_ONCE // len(noise) + 1
    while True:
        yield from offset + noise * random.standard_normal((rows, len(noise)))
