"""The bench file: the pack, its limits, the instruments and how they are wired."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    PositiveFloat,
    model_validator,
)

from bench.config.channels import ChannelList
from bench.config.experiment import FaultSite
from bench.config.instruments import (
    ChamberTable,
    GatesTable,
    InstrumentTable,
    LoggerTable,
    RelaysTable,
    TesterTable,
)
from bench.config.loading import ConfigFile, Source
from bench.config.simulation import Simulation
from packbench.errors import did_you_mean
from packbench.settings import OneOrMany, Settings, with_snake_case_keys
from packbench.text import read_toml
from recordings import FAULT_KINDS, InputError, Layout
from recordings.layout import Sensing, TopologyName

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("benches/*.toml"))}


class PackTable(Settings):
    """`[pack]`: the cells, how they are joined, and which sensors they have."""

    cell: str
    """A built-in cell, or the path of a cell file."""
    series: int = Field(ge=1, le=1000)
    parallel: int = Field(1, ge=1, le=100)
    topology: TopologyName = "series-parallel"
    sensing: Sensing = "cell"
    pack_voltage_sensor: bool = True
    cell_current_sensors: bool = True
    """Only switched packs have them."""

    @property
    def layout(self) -> Layout:
        return Layout(self.series, self.parallel, self.sensing, self.topology)

    @property
    def current_sensors(self) -> int:
        switched = self.layout.circuit.switched
        return self.layout.cells if switched and self.cell_current_sensors else 0

    @model_validator(mode="after")
    def _is_buildable(self) -> Self:
        if self.layout.circuit.switched and self.sensing != "cell":
            raise ValueError(f'a {self.topology} pack is sensed per cell; set sensing = "cell"')
        if self.layout.circuit.modulated and self.parallel != 1:
            raise ValueError("a converter arm has one cell a submodule; set parallel = 1")
        return self


class LimitsTable(Settings):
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


class NotifyTable(Settings):
    """`[notify]`: a program to run when a run or a campaign has ended."""

    command: Annotated[tuple[str, ...], OneOrMany, Field(min_length=1)]
    """The program and its arguments, one to an item. No shell reads them."""
    timeout_s: float = Field(30.0, gt=0, le=600)


class Bench(ConfigFile):
    """A checked bench file: the pack, its limits, the instruments and their wiring."""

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
    notify: NotifyTable | None = None

    @property
    def virtual(self) -> bool:
        """Whether it is simulated, so that no port is opened."""
        return self.simulation is not None

    @property
    def layout(self) -> Layout:
        """How the pack's cells are joined and sensed."""
        return self.pack.layout

    def instruments(self) -> dict[str, InstrumentTable]:
        """Return the table of each instrument, by the name that messages give it."""
        return {name: table for name, table in self if isinstance(table, InstrumentTable)}

    def channels(self) -> ChannelList:
        """Return the list of the loggers' channels."""
        tables = self.instruments().items()
        return ChannelList({name: t for name, t in tables if isinstance(t, LoggerTable)})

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
        if not isinstance(contents, Mapping):
            return contents
        contents = with_snake_case_keys(contents)
        if not isinstance(base := contents.get("base"), str):
            return contents
        if (path := BUILT_IN.get(base.strip().lower())) is None:
            raise ValueError(f"base: {base!r} is not built in. {did_you_mean(base, BUILT_IN)}")
        merged = read_toml(path)
        for key, value in contents.items():
            both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = merged[key] | with_snake_case_keys(value) if both_tables else value
        return merged

    @model_validator(mode="after")
    def _wiring_is_whole(self) -> Self:
        problems = [*self._relay_problems(), *([] if self.virtual else self._hardware_problems())]
        for name, table in self.instruments().items():
            if table is self.relays or not self.virtual:  # A virtual bench mends the others.
                problems += _repeats(name, table.board_channels)
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _hardware_problems(self) -> Iterator[str]:
        layout = self.layout
        switched = layout.circuit.gated
        if layout.circuit.modulated:
            yield "pack, topology: a converter arm can only be virtual; add a [simulation] table."
        for role in ("tester", "logger", *(["gates"] if switched else [])):
            if getattr(self, role) is None:
                yield f"[{role}] is missing. Add it, or add [simulation] for a virtual bench."
        if logger := self.logger:
            yield from _count("logger", logger, "voltage_channels", layout.voltage_sensors)
            yield from _count("logger", logger, "current_channels", self.pack.current_sensors)
            names = [
                channel.name.strip().upper() for channel in self.channels().inputs_of("logger")
            ]
            yield from _repeats("logger", names)
        if gates := self.gates:
            if not switched:
                yield '[gates] needs topology = "reconfigurable" in [pack]; set it, or remove them.'
            yield from _count("gates", gates, "active_channels", layout.cells)
            yield from _count("gates", gates, "bypass_channels", layout.cells)

    def _relay_problems(self) -> Iterator[str]:
        if self.relays is None:
            return
        for number, relay in enumerate(self.relays.faults, 1):
            if problem := site_problem(relay, self.layout):
                yield f"relays, fault {number}, {problem}"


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


def _count(role: str, table: Settings, key: str, wanted: int) -> Iterator[str]:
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
