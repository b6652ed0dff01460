"""A bench's instruments, by role."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bench.config.bench import Bench, InstrumentTable, LoggerTable
from bench.config.loading import listing, refusal
from bench.control.gates import Gates
from drivers import make_driver
from drivers.clock import Clock, RealClock
from drivers.errors import InstrumentError, SettingsError
from drivers.roles import Chamber, Channel, Instrument, Logger, SwitchBoard, Tester
from recordings.text import read_toml

if TYPE_CHECKING:
    from bench.virtual.pack import VirtualPack


_LONGEST_NAP_S = 0.02


class SupervisedClock(RealClock):
    """The wall's time, with a call at the start of every wait and all through a long one."""

    def __init__(self) -> None:
        self.while_waiting: Callable[[], None] = lambda: None

    def sleep_until(self, deadline_s: float) -> None:
        self.nap_until(deadline_s, self.while_waiting)

    def nap_until(self, deadline_s: float, between_naps: Callable[[], None]) -> None:
        between_naps()
        while deadline_s - self.now() > 1.5 * _LONGEST_NAP_S:
            super().sleep_until(self.now() + _LONGEST_NAP_S)
            between_naps()
        super().sleep_until(deadline_s)


@dataclass
class Rig:
    bench: Bench
    clock: Clock
    instruments: Mapping[str, Any]
    pack: VirtualPack | None = None
    """Behind a virtual bench's instruments, to make the faults that no relay makes."""
    identities: dict[str, str] = field(default_factory=dict)
    """Of the instruments that are open."""
    beat: Callable[[], None] = field(default=lambda: None, kw_only=True)
    """Tells the guardian, if there is one, that the controller is not hung."""

    def __post_init__(self) -> None:
        self.tester: Tester = self.instruments["tester"]
        self.logger: Logger = self.instruments.get("logger")  # type: ignore[assignment]
        self.relays: SwitchBoard | None = self.instruments.get("relays")
        self.chamber: Chamber | None = self.instruments.get("chamber")
        self.gates: Gates | None = None
        if self.bench.gates:
            board = self.instruments["gates"]
            self.gates = Gates(board, self.bench.gates, self.bench.layout, self.clock)
        # The safe state needs no logger, so a salvaged bench may have none.
        self.wiring = self.bench.logger or LoggerTable(driver="")

    @property
    def real_time(self) -> bool:
        return isinstance(self.clock, RealClock)

    @property
    def channels(self) -> list[Channel]:
        """In the order of a scan: voltages, temperatures, then shunts."""
        wiring = self.wiring
        return [
            *(Channel(name, range_v=wiring.voltage_range_v) for name in wiring.voltage_channels),
            *(
                Channel(name, "temperature", thermocouple=wiring.thermocouple)
                for name in wiring.temperature_channels
            ),
            *(Channel(name, range_v=wiring.shunt_range_v) for name in wiring.current_channels),
        ]

    def open(self, role: str) -> None:
        if role not in self.identities:
            self.identities[role] = self.instruments[role].open()

    def close(self, *roles: str) -> None:
        """Close these instruments, or all."""
        for role in roles or self.instruments:
            self.identities.pop(role, None)
            self.instruments[role].close()


def hardware_rig(bench: Bench, clock: Clock | None = None) -> Rig:
    """The drivers that a bench file names, with their settings checked and no port open."""
    clock = clock or SupervisedClock()
    instruments: dict[str, Instrument] = {}
    problems = []
    for role, table in bench.instruments().items():
        driver_role = "board" if role in ("relays", "gates") else role
        try:
            instruments[role] = make_driver(
                table.driver, driver_role, _settings(bench, table), clock
            )
        except SettingsError as error:
            problems.append(f"{role}: {error}")
    problems += _channels_past_the_end(bench, instruments)
    if problems:
        raise refusal(bench.origin, problems)
    return Rig(bench, clock, instruments)


def _settings(bench: Bench, table: InstrumentTable) -> dict[str, Any]:
    settings = table.settings
    if isinstance(settings.get("commands"), str):
        settings["commands"] = read_toml(bench.folder / settings["commands"])
    if isinstance(settings.get("wire_log"), str):
        settings["wire_log"] = str(bench.folder / settings["wire_log"])
    return settings


def _channels_past_the_end(bench: Bench, instruments: Mapping[str, Any]) -> Iterator[str]:
    used = {}
    if relays := bench.relays:
        used["relays"] = [relays.spare_channel or 0, *(relay.channel for relay in relays.faults)]
    if gates := bench.gates:
        used["gates"] = [*gates.active_channels, *gates.bypass_channels]
    for role, channels in used.items():
        if role in instruments and max(channels) > (count := instruments[role].channels):
            yield f"{role}: the board has no channel {max(channels)}; choose from 1 to {count}."


def rig_failure(rig: Rig, problems: list[str]) -> InstrumentError:
    return InstrumentError(listing(f"The rig of {rig.bench.origin}", problems))


@contextmanager
def blaming(role: str) -> Iterator[None]:
    """Name the instrument in whatever it raises."""
    try:
        yield
    except InstrumentError as error:
        raise type(error)(f"{role}: {error}") from error
