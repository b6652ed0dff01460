"""The bench file: the pack, its limits, the instruments and how they are wired."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    Field,
    PositiveFloat,
    model_validator,
)

from bench.config.bms import BmsTable
from bench.config.channels import ChannelList
from bench.config.instruments import (
    ChamberTable,
    GatesTable,
    InstrumentTable,
    LoadTable,
    LoggerTable,
    Relay,
    RelaysTable,
    SupplyTable,
    TesterTable,
)
from bench.config.loading import ConfigFile, Source
from bench.config.simulation import Simulation
from bench.config.wiring import wiring_problems
from packbench.errors import did_you_mean
from packbench.settings import OneOrMany, Settings, with_snake_case_keys
from packbench.text import read_toml
from recordings import InputError, Layout
from recordings.layout import Sensing, TopologyName

Table = TypeVar("Table", bound=InstrumentTable)
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("benches/*.toml"))}


class PackTable(Settings):
    """`[pack]`: the cells, how they are joined, and which sensors they have."""

    cell: str | dict[str, Any]
    """A built-in cell, the path of a cell file, or a table with such a file's keys."""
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
    electronic_load: LoadTable | None = Field(None, alias="load")
    supply: SupplyTable | None = None
    logger: LoggerTable | tuple[LoggerTable, ...] | None = None
    """One, or from `[[logger]]` several, as `relays` can be."""
    relays: RelaysTable | tuple[RelaysTable, ...] | None = None
    gates: GatesTable | None = None
    chamber: ChamberTable | None = None
    notify: NotifyTable | None = None
    bms: BmsTable | None = None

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
        tables = {}
        for key, field in type(self).model_fields.items():
            role, given = field.alias or key, getattr(self, key)
            if isinstance(given, InstrumentTable):
                tables[role] = given
            elif isinstance(given, tuple):
                tables |= {f"{role} {number}": table for number, table in enumerate(given, 1)}
        return tables

    def instruments_of(self, kind: type[Table]) -> dict[str, Table]:
        """Return the instruments of one role, by name."""
        return {name: t for name, t in self.instruments().items() if isinstance(t, kind)}

    def with_instruments(self, tables: Mapping[str, InstrumentTable]) -> Self:
        """Return the same bench with just these instruments, named as `instruments` does."""
        by_role: dict[str, Any] = dict.fromkeys(map(role_of, self.instruments()))
        for name, table in tables.items():
            role = role_of(name)
            by_role[role] = table if name == role else (*(by_role.get(role) or ()), table)
        keys = {field.alias or key: key for key, field in type(self).model_fields.items()}
        return self.model_copy(update={keys[role]: given for role, given in by_role.items()})

    @property
    def logs_by_bms(self) -> bool:
        """Whether the BMS is its only logger, so that the limits rest on the device under test."""
        return bool(self.bms and self.bms.cells and not (self.logger or self.virtual))

    def channels(self) -> ChannelList:
        """Return the list of the loggers' channels."""
        if self.bms and self.logs_by_bms:
            return ChannelList({"bms": self.bms.as_logger(self.layout.voltage_sensors)})
        return ChannelList(self.instruments_of(LoggerTable))

    def wired_faults(self) -> list[tuple[str, Relay]]:
        """List each fault that a relay makes, with the name of its board."""
        boards = self.instruments_of(RelaysTable).items()
        return [(name, relay) for name, board in boards for relay in board.faults]

    def contactor(self) -> tuple[str, int] | None:
        """Return the board and the channel of the fail-safe contactor, if there is one."""
        boards = self.instruments_of(RelaysTable).items()
        return next(((n, t.contactor_channel) for n, t in boards if t.contactor_channel), None)

    @property
    def can_discharge(self) -> bool:
        """Whether it has a tester or a load."""
        return bool(self.virtual or self.tester or self.electronic_load)

    @property
    def can_charge(self) -> bool:
        """Whether it has a tester or a supply."""
        return bool(self.supply) if self.electronic_load else self.can_discharge

    @property
    def has_pack_sensor(self) -> bool:
        """Whether diagnosers get the pack's voltage. A load's reading is too old for them."""
        return self.pack.pack_voltage_sensor and self.can_discharge and not self.electronic_load

    def with_wire_log(self, path: Path | None) -> Self:
        """Return the same bench, with every instrument logging its exchanges to one file."""
        logged = {"wire_log": str(path.absolute())} if path else {}
        tables = self.instruments().items()
        return self.with_instruments({name: t.model_copy(update=logged) for name, t in tables})

    def cell_source(self) -> str | Path | dict[str, Any]:
        """Return what to give `load_cell`."""
        if not isinstance(self.pack.cell, str):
            return self.pack.cell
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
        if problems := list(wiring_problems(self)):
            raise ValueError("\n".join(problems))
        return self


def role_of(instrument: str) -> str:
    """Return the role in an instrument's name, as `logger` in `logger 2`."""
    return instrument.partition(" ")[0]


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
