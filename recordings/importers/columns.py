"""Give each column of a table its use."""

import re
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from recordings.importers.clock import choose_clock
from recordings.importers.current import direction
from recordings.importers.makers import BDF, PLAIN, with_settings
from recordings.importers.mapping import Name, Overrides
from recordings.importers.names import CLOCKS, CURRENTS, VOLTAGES, Role, role_of
from recordings.importers.survey import Column, Survey, is_called, is_stored
from recordings.importers.voltages import choose_voltages, settle_thousands
from recordings.model import Signals
from recordings.tables.headings import Heading, parse_heading
from recordings.tables.sheets import Row
from recordings.tables.table import Table

_MEASURED = (CURRENTS, VOLTAGES, (Role.TEMPERATURE, Role.AMBIENT))
_HIGHEST_CURRENT_A = 3_000
_HIGHEST_CELL_CURRENT_A = 300
_RESERVED = {field.name for field in fields(Signals)} | {"charge_ah"}
QUANTITY_POINTS = 1_000_000


def judge_header(overrides: Overrides, headings: Sequence[Heading], above: Sequence[Row]) -> int:
    """A time and something measured; the more of them the better."""
    if overrides.header_line is not None:
        return 1
    roles = [role for heading in with_settings(headings, above) if (role := role_of(heading))]
    names = [overrides.time, overrides.current, overrides.pack_voltage, *(overrides.voltage or ())]
    wanted = [parse_heading(name) for name in names if isinstance(name, str)]
    named = sum(any(is_called(heading, name) for heading in headings) for name in wanted)
    kinds = sum(any(role in kind for role in roles) for kind in _MEASURED)
    if not named and not (kinds and any(role in CLOCKS for role in roles)):
        return 0
    return (named + kinds) * QUANTITY_POINTS + len(roles)


def survey_table(table: Table, overrides: Overrides) -> Survey:
    survey = Survey(table, overrides)
    table.from_instrument = survey.maker not in (PLAIN, BDF)
    table.remedy = (
        'Mend the cell, or have it read as missing by a --mapping file: missing = ["..."].'
    )
    # What the mapping names is not up for guessing.
    for name in (
        *(overrides.current, overrides.ambient, overrides.state, overrides.charge),
        *(overrides.pack_voltage, *(overrides.voltage or ()), *(overrides.temperature or ())),
    ):
        if name is not None:
            survey.named(name).role = None
    settle_thousands(survey)
    choose_clock(survey)
    choose_voltages(survey)
    _choose_currents(survey)
    _choose_temperatures(survey)
    _choose_bookkeeping(survey)
    _keep_the_rest(survey)
    if not any(column.measures for column in survey.columns):
        raise survey.refusal(
            "no column of voltage, current or temperature holds numbers. "
            'Name them in a --mapping file, as in voltage = ["U1", "U2"].'
        )
    return survey


def _named(survey: Survey, *names: Name | None) -> list[Column]:
    return [survey.named(name) for name in names if name is not None]


def _numeric(survey: Survey, *roles: Role) -> list[Column]:
    return [column for column in survey.free(*roles) if column.is_numeric and column.cells]


def _choose_currents(survey: Survey) -> None:
    found = [c for c in survey.free(*CURRENTS) if c.is_numeric or c.role is Role.CURRENT]
    found.sort(key=lambda column: column.name.lower() != "current_a")
    of_cells = _numeric(survey, Role.CELL_CURRENT)
    if len(of_cells) == 1 and not found:
        found, of_cells = of_cells, []
    main = _named(survey, survey.overrides.current) or found[:1]
    halves = [c for c in found if c.role is Role.CURRENT_OUT]
    outward = halves[:1] if main and main[0].role is Role.CURRENT_IN else []
    if not survey.overrides.unit("current"):
        _check_amperes(survey, main)
    survey.settle_units(main + outward, "current", "A")
    survey.assign("raw current", main, "current")
    survey.assign("discharge current", outward, "current")
    survey.assign("cell_current_a", _by_number(of_cells), "current")
    others = [column for column in found if not column.use]
    if others:
        survey.note(
            main, "taken as the current, though there are others; see a mapping's `current`"
        )
    for column in others:
        column.measures = "current"


def _check_amperes(survey: Survey, currents: list[Column]) -> None:
    """A file whose volts turned out to be millivolts may well have milliamperes."""
    voltages = survey.uses.get("voltage_v", [])
    in_millivolts = any(c.unit and c.unit.scale != 1 and not c.heading.unit for c in voltages)
    highest = _HIGHEST_CELL_CURRENT_A if in_millivolts else _HIGHEST_CURRENT_A
    for column in currents:
        if not column.unit and (peak := np.abs(column.sample).max(initial=0)) > highest:
            raise survey.refusal(
                f"{column.name!r} has no unit and reaches {peak:g}, which may be A or mA. "
                'Give the unit in its name, or in a --mapping file: units.current = "mA".'
            )


def _choose_temperatures(survey: Survey) -> None:
    names = survey.overrides.temperature
    found = [c for c in survey.free(Role.TEMPERATURE) if c.is_numeric and (c.unit or c.cells)]
    found = [c for c in found if c.unit or c.typical < 200 or c.sample.mean() < 0]
    sensors = _by_number(found) if names is None else _named(survey, *names)
    ambient = _named(survey, survey.overrides.ambient) or _numeric(survey, Role.AMBIENT)[:1]
    survey.settle_units(sensors + ambient, "temperature", "°C")
    survey.assign("temperature_c", sensors, "temperature")
    survey.assign("ambient_c", ambient, "temperature")


def _by_number(columns: list[Column]) -> list[Column]:
    parts = [re.fullmatch(r"(\D*)(\d+)", column.heading.key) for column in columns]
    if not all(parts) or len({part[1] for part in parts if part}) > 1:
        return columns
    return sorted(columns, key=lambda column: int(column.heading.words[-1]))


def _choose_bookkeeping(survey: Survey) -> None:
    states = [c for c in survey.free(Role.STATE) if not c.is_numeric]
    states.sort(key=lambda column: not any(map(direction, column.cells)))
    for column in _named(survey, survey.overrides.state) or states[:1]:
        survey.assign("direction of current", [column])
        column.parse = direction
    for use, role in (("step", Role.STEP), ("cycle", Role.CYCLE)):
        survey.assign(use, sorted(_numeric(survey, role), key=lambda c: c.name != use)[:1])
    switches = _numeric(survey, Role.SWITCH)
    if len(switches) > 1 and all(np.isin(c.sample, (-1, 0, 1)).all() for c in switches):
        survey.assign("switches", _by_number(switches))
    if "raw current" in survey.uses:
        _choose_counters(survey)


def _choose_counters(survey: Survey) -> None:
    net, inward, outward, single = (
        _numeric(survey, role)[:1]
        for role in (Role.NET_CHARGE, Role.CHARGE_IN, Role.CHARGE_OUT, Role.CHARGE)
    )
    if outward and net and net[0].heading.key == "charge":  # `charge_ah` beside `discharge_ah`
        net, inward = [], net
    # Digatron, BaSyTec and Bitrode keep a signed total; a pair of counters is the next best.
    is_signed = any(column.sample.min(initial=0) < 0 for column in single)
    if named := _named(survey, survey.overrides.charge):
        survey.assign("charge counter", named)
    elif net or is_signed or not (inward and outward):
        survey.assign("charge counter", net or single)
    else:
        survey.assign("charge counter", inward + outward)
    survey.settle_units(survey.uses.get("charge counter", []), "charge", "Ah")


def _keep_the_rest(survey: Survey) -> None:
    """Of an instrument's columns, what was measured; of anyone else's, every number."""
    for column in survey.columns:
        if column.use or not column.heading.text:
            continue
        if survey.table.from_instrument:
            if column.measures:
                unit = "v" if column.measures == "voltage" else "a"
                survey.assign(f"other_{column.measures}_{unit}", [column], column.measures)
        elif column.cells and column.is_numeric and (name := _extra_name(survey, column)):
            column.unit = None  # Its name keeps its unit.
            survey.assign(name, [column], column.measures)


def _extra_name(survey: Survey, column: Column) -> str | None:
    name = re.sub(r"[\W_]+", "_", column.name.lower().replace("%", "percent")).strip("_")[:100]
    if group := re.fullmatch(r"(.+)_\d\d+", name):
        name = group[1]
    elif name in survey.uses:
        return None
    return f"other_{name}" if name in _RESERVED else name


def is_per_sensor(use: str, columns: Sequence[Column]) -> bool:
    """Whether a use is stored as rows by columns, even with one column."""
    ours = ("voltage_v", "temperature_c", "cell_current_a", "switches")
    is_extra = use not in _RESERVED and is_stored(use) and use not in ("step", "cycle")
    grouped = is_extra and (use.startswith("other_") or re.search(r"[_ ]\d\d+$", columns[0].name))
    return use in ours or len(columns) > 1 or bool(grouped)
