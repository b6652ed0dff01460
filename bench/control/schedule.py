"""Which planned faults are due, by the plan's clock and by their conditions."""

from bisect import insort
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bench.config.experiment import When
from bench.planning.episodes import PlannedFault
from bench.planning.stages import Stage
from bench.rig.sample import Sample


class Measured(NamedTuple):
    """What a condition is judged on."""

    sample: Sample
    soc: float


class FaultSchedule:
    """The episodes that have yet to begin."""

    def __init__(self, episodes: Iterable[PlannedFault], tick_s: float) -> None:
        self._tick_s = tick_s
        self._timed: list[PlannedFault] = []  # The next is last.
        self.untriggered: dict[When, list[PlannedFault]] = {}
        for episode in episodes:
            if episode.when:
                self.untriggered.setdefault(episode.when, []).append(episode)
            else:
                self._timed.append(episode)
        self._timed.reverse()

    def add(self, episode: PlannedFault) -> None:
        """Schedule one more, after any others of the same tick."""
        self._timed.reverse()
        insort(self._timed, episode, key=lambda waiting: waiting.on_tick)
        self._timed.reverse()

    def cancel(self, place: str) -> None:
        """Drop the episodes of this place that have not begun."""
        self._timed = [episode for episode in self._timed if episode.place != place]

    def trigger(self, tick: int, stage: Stage, readings: Measured | None = None) -> list[When]:
        """Start the clock of the faults whose condition holds, and return those conditions.

        Without `readings`, as before a tick's sample, only a condition on the step can hold.
        """
        met = [when for when in self.untriggered if _holds(when, stage, readings)]
        for when in met:
            for episode in self.untriggered.pop(when):
                due = episode.later(tick, self._tick_s)
                late = readings is not None and due.on_tick == tick
                self.add(due.rest_from(tick + 1, self._tick_s) if late else due)
        return met

    def due(self, tick: int) -> Iterator[PlannedFault]:
        """Take out those that should have begun by this tick."""
        while self._timed and self._timed[-1].on_tick <= tick:
            yield self._timed.pop()

    def left(self) -> list[PlannedFault]:
        """List those that have not begun, in order."""
        return [*reversed(self._timed), *(e for each in self.untriggered.values() for e in each)]


def _holds(when: When, stage: Stage, readings: Measured | None) -> bool:
    if when.step is not None and when.step not in stage.names:
        return False
    if readings is None:
        return not when.is_measured
    sample, soc = readings
    tests = {
        "soc_below": lambda limit: soc < limit,
        "soc_above": lambda limit: soc > limit,
        "cell_below_v": lambda limit: any(volts < limit for volts in sample.voltage_v),
        "cell_above_v": lambda limit: any(volts > limit for volts in sample.voltage_v),
        "discharge_above_a": lambda limit: -sample.current_a > limit,
        "charge_above_a": lambda limit: sample.current_a > limit,
        "temperature_above_c": lambda limit: any(c > limit for c in sample.temperature_c),
    }
    return all(tests[key](limit) for key, limit in when if key != "step" and limit is not None)
