"""The bench file: the pack, its limits, the instruments and how they are wired."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from bench.config.experiment import FaultSite
from bench.config.loading import ConfigFile, Source, did_you_mean
from bench.virtual.settings import Simulation
from profiles.table import Table
from recordings import FAULT_KINDS, InputError, Layout
from recordings.layout import Sensing, Topology
from recordings.text import read_toml

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("benches/*.toml"))}
RELAY_KINDS = ("short", "connection", "open_cell", "bypass_leak", "active_leak")


class PackTable(Table):
    cell: str
    """A built-in cell, or the path of a cell file."""
    series: int = Field(ge=1, le=1000)
    parallel: int = Field(1, ge=1, le=100)
    topology: Topology = "series-parallel"
    sensing: Sensing = "cell"
    pack_voltage_sensor: bool = True
    cell_current_sensors: bool = True
    """Only switched packs have them."""

    @property
    def layout(self) -> Layout:
        return Layout(self.series, self.parallel, self.sensing, self.topology)

    @property
    def current_sensors(self) -> int:
        switched = self.topology != "series-parallel"
        return self.layout.cells if switched and self.cell_current_sensors else 0

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.topology != "series-parallel" and self.sensing != "cell":
            raise ValueError(f'a {self.topology} pack is sensed per cell; set sensing = "cell"')
        if self.topology == "converter-arm" and self.parallel != 1:
            raise ValueError("a converter arm has one cell a submodule; set parallel = 1")
        return self


class LimitsTable(Table):
    """A run is aborted outside these. What is left out follows from the cell's ratings."""

    cell_min_v: PositiveFloat | None = None
    cell_max_v: PositiveFloat | None = None
    charge_a: PositiveFloat | None = None
    discharge_a: PositiveFloat | None = None
    min_c: float = Field(0.0, ge=-60)
    max_c: float = Field(60.0, le=100)
    outage_s: float = Field(3.0, ge=0, le=30)
    """How long a lost link or an invalid reading is ridden out."""
    hung_s: float = Field(3.0, ge=1, le=60)
    """How long the controller may be silent before the guardian ends it."""
    max_missed_share: float = Field(0.1, ge=0, le=1)
    """Of the samples that have fallen due. Those of one `outage_s` may always be missed."""


class InstrumentTable(Table):
    """Keys that the bench does not know are the driver's settings, and the driver checks them."""

    model_config = ConfigDict(extra="allow")
    driver: str

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class TesterTable(InstrumentTable):
    watchdog_s: float = Field(4.0, ge=2, le=60)


class LoggerTable(InstrumentTable):
    model_config = ConfigDict(coerce_numbers_to_str=True)
    voltage_channels: tuple[str, ...] = ()
    temperature_channels: tuple[str, ...] = ()
    current_channels: tuple[str, ...] = ()
    voltage_range_v: PositiveFloat = 10.0
    thermocouple: str = "K"
    shunt_ohm: PositiveFloat = 0.005
    shunt_range_v: PositiveFloat = 0.1
    scan_delay_s: NonNegativeFloat | None = None
    """From a setpoint to the scan. By default 0.3 of the period, and at most 0.3 s."""


class Relay(FaultSite):
    """A fault that is wired. The coil is powered only while the fault is on."""

    channel: PositiveInt
    contact_a: PositiveFloat = 10.0
    resistor_w: PositiveFloat | None = None

    @model_validator(mode="after")
    def _can_be_wired(self) -> Self:
        if self.kind not in RELAY_KINDS:
            raise ValueError(f"kind: a relay can make {', '.join(RELAY_KINDS)}, not {self.kind}")
        if self.size is not None and self.resistor_w is None:
            raise ValueError("resistor_w is missing: give the resistor's power rating")
        return self


class RelaysTable(InstrumentTable):
    spare_channel: PositiveInt | None = None
    """A relay with nothing wired to it, on which the board's timed pulses are tested."""
    faults: tuple[Relay, ...] = Field((), alias="fault")


class GatesTable(InstrumentTable):
    active_channels: tuple[PositiveInt, ...] = ()
    bypass_channels: tuple[PositiveInt, ...] = ()
    dead_time_s: float = Field(0.005, ge=0, le=0.5)


class ChamberTable(InstrumentTable):
    tolerance_c: PositiveFloat = 1.0
    soak_s: NonNegativeFloat = 0.0
    """How long air and cells must have stayed within the tolerance."""
    give_up_s: PositiveFloat = 4 * 3600.0


class Bench(ConfigFile):
    name: str = ""
    base: str | None = None
    """A built-in virtual bench, whose keys this file overrides."""
    pack: PackTable
    limits: LimitsTable = LimitsTable()
    simulation: Simulation | None = None
    """Makes the bench virtual: no port is opened."""
    tester: TesterTable | None = None
    logger: LoggerTable | None = None
    relays: RelaysTable | None = None
    gates: GatesTable | None = None
    chamber: ChamberTable | None = None

    @property
    def virtual(self) -> bool:
        return self.simulation is not None

    @property
    def layout(self) -> Layout:
        return self.pack.layout

    def instruments(self) -> dict[str, InstrumentTable]:
        roles = ("tester", "relays", "gates", "logger", "chamber")
        return {role: getattr(self, role) for role in self.given(*roles)}

    def with_wire_log(self, path: Path | None) -> Self:
        """The same bench, with every instrument logging its exchanges to one file."""
        logged = {"wire_log": str(path.absolute())} if path else {}
        tables = self.instruments().items()
        return self.model_copy(update={role: t.model_copy(update=logged) for role, t in tables})

    def cell_source(self) -> str | Path:
        """What to give `load_cell`."""
        beside = self.folder / self.pack.cell
        return beside if beside.suffix.lower() == ".toml" or beside.is_file() else self.pack.cell

    @model_validator(mode="before")
    @classmethod
    def _start_from_base(cls, contents: Any) -> Any:
        base = contents.get("base") if isinstance(contents, Mapping) else None
        if not isinstance(base, str):
            return contents
        if (path := BUILT_IN.get(base.strip().lower())) is None:
            raise ValueError(f"base: {base!r} is not built in. {did_you_mean(base, BUILT_IN)}")
        merged = read_toml(path)
        for key, value in contents.items():
            both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = {**merged[key], **value} if both_tables else value
        return merged

    @model_validator(mode="after")
    def _wiring_is_whole(self) -> Self:
        problems = [*self._relay_problems(), *([] if self.virtual else self._hardware_problems())]
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _hardware_problems(self) -> Iterator[str]:
        layout = self.layout
        switched = layout.topology == "reconfigurable"
        if layout.topology == "converter-arm":
            yield "pack, topology: a converter arm can only be virtual; add a [simulation] table."
        for role in ("tester", "logger", *(["gates"] if switched else [])):
            if getattr(self, role) is None:
                yield f"[{role}] is missing. Add it, or add [simulation] for a virtual bench."
        if logger := self.logger:
            yield from _count("logger", logger, "voltage_channels", layout.voltage_sensors)
            yield from _count("logger", logger, "current_channels", self.pack.current_sensors)
            names = logger.voltage_channels + logger.temperature_channels + logger.current_channels
            yield from _repeats("logger", [name.strip().upper() for name in names])
        if gates := self.gates:
            if not switched:
                yield '[gates] needs topology = "reconfigurable" in [pack]; set it, or remove them.'
            yield from _count("gates", gates, "active_channels", layout.cells)
            yield from _count("gates", gates, "bypass_channels", layout.cells)
            yield from _repeats("gates", [*gates.active_channels, *gates.bypass_channels])

    def _relay_problems(self) -> Iterator[str]:
        if self.relays is None:
            return
        for number, relay in enumerate(self.relays.faults, 1):
            if problem := site_problem(relay, self.layout):
                yield f"relays, fault {number}, {problem}"
        channels = [relay.channel for relay in self.relays.faults]
        yield from _repeats("relays", [*channels, self.relays.spare_channel])


def site_problem(site: FaultSite, layout: Layout) -> str | None:
    """Why this pack cannot have this fault, if it cannot."""
    kind = FAULT_KINDS[site.kind]
    if layout.topology not in kind.topologies:
        possible = [name for name, k in FAULT_KINDS.items() if layout.topology in k.topologies]
        return f"kind: a {layout.topology} pack has no {site.kind}. It has {', '.join(possible)}."
    if site.location > (count := kind.locations(layout)):
        return f"location: there is no {kind.place} {site.location}; choose from 1 to {count}."
    if site.kind == "open_cell" and layout.parallel == 1:
        return "kind: open_cell needs cells in parallel; here it would break the current path."
    return None


def _count(role: str, table: Table, key: str, wanted: int) -> Iterator[str]:
    if (given := len(getattr(table, key))) != wanted:
        yield f"{role}, {key}: this pack needs {wanted} channels here, not {given}."


def _repeats(role: str, channels: list[Any]) -> Iterator[str]:
    for channel, uses in Counter(channels).items():
        if uses > 1:
            yield f"{role}: channel {channel} is used {uses} times; give each job its own."


def load_bench(source: Source | Bench) -> Bench:
    """Read and check a bench: a file, a built-in virtual bench's name, or a mapping."""
    if isinstance(source, Bench):
        return source
    if not isinstance(source, Mapping) and not Path(source).is_file():
        name = str(source).strip().lower()
        if name not in BUILT_IN:
            raise InputError(
                f"{source}: no such bench file, and no such built-in bench. "
                f"Give a file (`packbench init` writes one) or one of {', '.join(BUILT_IN)}."
            )
        bench = Bench.load(BUILT_IN[name])
        bench._origin = name
        return bench
    return Bench.load(source)
