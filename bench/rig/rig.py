"""A bench's instruments, by role."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from bench.config.bench import Bench, role_of
from bench.config.instruments import InstrumentTable
from bench.rig.bms import Bms
from bench.rig.can_bus import CanBus, FrameSource
from bench.rig.clock import SupervisedClock
from bench.rig.gates import Gates
from bench.rig.no_tester import NoTester
from drivers import (
    Chamber,
    Clock,
    Instrument,
    InstrumentError,
    Logger,
    RealClock,
    SettingsError,
    SupplyAndLoad,
    SwitchBoard,
    Tester,
    make_driver,
)
from packbench.errors import closest, listing, refusal
from packbench.text import read_toml

T = TypeVar("T")
_TESTER_PARTS = ("tester", "load", "supply")
_BEAT_S, _LONGEST_CALL_S = 0.1, 10.0


class SimulatedPack(Protocol):
    """What a run asks of a virtual pack, beyond what its instruments can do."""

    def set_fault(self, kind: str, location: int, size: float | None = None) -> None: ...

    def clear_fault(self, kind: str, location: int) -> None: ...

    def set_modes(self, signs: Sequence[int]) -> None: ...


@dataclass
class Rig:
    """A bench's instruments, by name, and the clock that they share."""

    bench: Bench
    clock: Clock
    instruments: Mapping[str, Any]
    pack: SimulatedPack | None = None
    """Behind a virtual bench's instruments, to make the faults that no relay makes."""
    identities: dict[str, str] = field(default_factory=dict)
    """Of the instruments that are open."""
    beat: Callable[[], None] = field(default=lambda: None, kw_only=True)
    """Tells the guardian, if there is one, that the controller is not hung."""
    in_process: bool = field(default=False, kw_only=True)
    """Its instruments call a virtual pack directly, so no link, relay or contact can fail."""
    emulated_bms: FrameSource | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.tester_parts = [name for name in _TESTER_PARTS if name in self.instruments]
        """The instruments that together are the tester. A rig that only watches has none."""
        self.tester = self._tester()
        self.loggers: dict[str, Logger] = self._of_role("logger")
        self.relays: dict[str, SwitchBoard] = self._of_role("relays")
        self._threads = ThreadPoolExecutor(thread_name_prefix="side by side")
        self.chamber: Chamber | None = self.instruments.get("chamber")
        self.gates: Gates | None = None
        if self.bench.gates:
            board = self.instruments["gates"]
            self.gates = Gates(board, self.bench.gates, self.bench.layout, self.clock)
        self.channels = self.bench.channels()
        self.bms: Bms | None = None
        if table := self.bench.bms:
            self.bms = Bms(self.bench, self.clock, self.emulated_bms or CanBus(table, self.clock))
            if self.bench.logs_by_bms:
                self.loggers["bms"] = self.bms

    @property
    def real_time(self) -> bool:
        return isinstance(self.clock, RealClock)

    def side_by_side(self, calls: Mapping[str, Callable[[], T]]) -> dict[str, Callable[[], T]]:
        """Begin calls on different instruments at once, and return what waits for each result.

        All have ended on return. A virtual clock cannot be shared, so there they are left to be
        made in turn.
        """
        if len(calls) < 2 or not self.real_time:
            return dict(calls)
        futures = {name: self._threads.submit(call) for name, call in calls.items()}
        give_up_s = self.clock.now() + _LONGEST_CALL_S
        while wait(futures.values(), timeout=_BEAT_S).not_done:
            if self.clock.now() < give_up_s:  # After that the guardian is left to act.
                self.beat()
        return {name: future.result for name, future in futures.items()}

    def _of_role(self, role: str) -> dict[str, Any]:
        return {name: each for name, each in self.instruments.items() if role_of(name) == role}

    def _tester(self) -> Tester:
        if load := self.instruments.get("load"):
            return SupplyAndLoad(load, self.instruments.get("supply"), self.clock)
        return self.instruments.get("tester") or NoTester()

    def open(self, role: str) -> None:
        if role not in self.identities:
            self.identities[role] = self.instruments[role].open()

    def close(self, *roles: str) -> None:
        """Close these instruments, or all."""
        for role in roles or self.instruments:
            self.identities.pop(role, None)
            self.instruments[role].close()


def hardware_rig(bench: Bench, clock: Clock | None = None) -> Rig:
    """Make the drivers that a bench file names, with their settings checked and no port open."""
    clock = clock or SupervisedClock()
    instruments: dict[str, Instrument] = {}
    problems = []
    for role, table in bench.instruments().items():
        try:
            instruments[role] = make_driver(
                table.driver, table.DRIVER_ROLE, driver_settings(bench, table), clock
            )
        except SettingsError as error:
            problems += [f"{role}, {_with_hint(line, table)}" for line in str(error).splitlines()]
    problems += _channels_past_the_end(bench, instruments)
    if problems:
        raise refusal(bench.origin, problems)
    return Rig(bench, clock, instruments)


def _with_hint(problem: str, table: InstrumentTable) -> str:
    """A key that the driver does not know may be a misspelling of one of the table's own."""
    key, unknown, _ = problem.partition(": unknown key.")
    own = [field.alias or name for name, field in type(table).model_fields.items()]
    meant = unknown and closest(key, own, likeness=0.8)
    return f"{key}: unknown key. Did you mean {meant}?" if meant else problem


def driver_settings(bench: Bench, table: InstrumentTable) -> dict[str, Any]:
    """Return a table's settings for its driver, with the files that they name found."""
    settings = table.settings
    if isinstance(settings.get("commands"), str):
        settings["commands"] = read_toml(bench.folder / settings["commands"])
    if isinstance(settings.get("wire_log"), str):
        settings["wire_log"] = str(bench.folder / settings["wire_log"])
    return settings


def _channels_past_the_end(bench: Bench, instruments: Mapping[str, Any]) -> Iterator[str]:
    for role, table in bench.instruments().items():
        last = max(table.board_channels, default=0)
        if last and role in instruments and last > (count := instruments[role].channels):
            yield f"{role}: the board has no channel {last}; choose from 1 to {count}."


def rig_failure(rig: Rig, problems: list[str]) -> InstrumentError:
    return InstrumentError(listing(f"The rig of {rig.bench.origin}", problems))


@contextmanager
def error_context(role: str) -> Iterator[None]:
    """Name the instrument in whatever it raises."""
    try:
        yield
    except InstrumentError as error:
        raise type(error)(f"{role}: {error}") from error
