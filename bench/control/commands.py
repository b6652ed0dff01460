"""What a lab script tells the control loop, and what it hears back at each tick."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from typing import NamedTuple

from bench.planning.episodes import PlannedFault
from bench.planning.stages import Stage
from bench.rig.sample import Sample
from diagnosis import Verdict
from recordings.layout import SwitchState


class SetLoad(NamedTuple):
    """Play these in place of whatever is playing, and then rest."""

    stages: Sequence[Stage]


class Inject(NamedTuple):
    """Switch a fault on. Its ticks count from the one that takes this command."""

    episode: PlannedFault


class Release(NamedTuple):
    place: str


class SetChamber(NamedTuple):
    target_c: float


class Note(NamedTuple):
    text: str
    is_warning: bool = False


class Finish(NamedTuple):
    """End the run as complete."""


class Waiting(NamedTuple):
    """The script is alive, and wants the ticks after this one. It is not counted as a command."""

    tick: int


Command = SetLoad | Inject | Release | SetChamber | Note | Finish


class TickReport(NamedTuple):
    """The state of a scripted run after one tick."""

    tick: int
    sample: Sample
    plan_s: float
    """The run's time, less its pauses."""
    commands_done: int
    load_done: bool
    """The last load has been played to its end, skipped or timed out."""
    switches: SwitchState | None
    faults: set[str]
    """The `place` of each that is on, or that a pause has released for the time being."""
    verdicts: Sequence[Verdict]
    diagnoser_failure: str | None


class ScriptLink:
    """Carries commands to a loop in another thread, and its reports back.

    In `lockstep`, for virtual time, the loop takes a tick only when the script waits for one.
    """

    def __init__(
        self, on_report: Callable[[TickReport], object], silence_s: float, lockstep: bool = False
    ) -> None:
        self.on_report, self.silence_s, self._lockstep = on_report, silence_s, lockstep
        self._inbox: SimpleQueue[Command | Waiting | None] = SimpleQueue()
        self.send: Callable[[Command | Waiting], object] = self._inbox.put
        """The script's end. It is replaced where the loop is in another process."""
        self.commands: deque[Command] = deque()
        self._heard_s = time.monotonic()
        self._wanted_tick = 0

    def wake(self, _: object = None) -> None:
        """Let a loop that waits for the script go on, so that it can stop."""
        self._inbox.put(None)

    def collect(self, tick: int) -> None:
        """Move what has come to `commands`. In lockstep, first wait until this tick is wanted."""
        while True:
            try:
                message = self._inbox.get(block=self._lockstep and self._wanted_tick < tick)
            except Empty:
                return
            self._heard_s = time.monotonic()
            if isinstance(message, Waiting):
                self._wanted_tick = max(self._wanted_tick, message.tick + 1)
                continue
            if message is not None:
                self.commands.append(message)
            if message is None or isinstance(message, Finish):
                self._lockstep = False

    @property
    def is_silent(self) -> bool:
        """Whether nothing has come from the script for `silence_s`."""
        return time.monotonic() - self._heard_s > self.silence_s
