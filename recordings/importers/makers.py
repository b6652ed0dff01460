"""Whose export a file is, and the little that has to be known about a maker to read it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from recordings.importers.names import Role, role_of
from recordings.tables.headings import Heading, find_unit, parse_heading
from recordings.tables.sheets import TextRow
from recordings.tables.table import SourceTable, is_value
from recordings.tables.times import DateOrder


class Maker(NamedTuple):
    name: str
    title: str
    """A pattern in the rows above the header, in lower case."""
    keys: str
    """Column names, as `Heading.key` has them without digits. Most of a layout's are here."""
    enough: int = 3
    is_tester: bool = True
    """It measures one voltage itself; any others are auxiliary inputs."""
    current_sign: int = 1
    """1 if its current is known to be positive when charging, -1 on discharge; else 0."""
    date_order: DateOrder | None = None
    times_steps: bool = False
    """Its plain `Time` restarts at each step, with or without a step number beside it."""
    current_unit: str | None = None
    """That of its currents, if it never writes one."""


PLAIN = Maker("table", "", "", is_tester=False, current_sign=0)
BDF = Maker("bdf", "", "", is_tester=False)
_MAKERS = (
    Maker(
        "arbin",
        r"\barbin\b",
        "datapoint datetime testtime steptime stepindex cycleindex chargecapacity chargeenergy "
        "dischargecapacity dischargeenergy dvdt dvdtvs internalresistance isfcdata",
        enough=5,
    ),
    Maker(
        "neware",
        r"\bneware\b",
        "datapoint steptype cumulativetime totaltime chgcap dchgcap speccap recordid recordindex "
        "recordnumber recordserialnumber jump jumpto relativetime absolutetime realtime cur vol "
        "cmpcap recordtime stepname steps capacitydensity",
        times_steps=True,
    ),
    Maker(
        "maccor",
        r"\bmaccor\b|today.s date",
        "rec cyc cyclec cyclep es dpttime acimpohms dcirohms watthr md",
    ),
    Maker("basytec", r"\bbasytec\b", "dataset tstep tset tcyc line command ahstep cyccount"),
    Maker(
        "digatron",
        r"\bdigatron\b|measurement id|gassing voltage",
        "progtime programduration cyclelevel procedure whaccu ahaccu ahakku timestamp cnt "
        "zeitstempel progrzeit schrittzeit zyklusebene ahcha ahdch",
    ),
    Maker(
        "bitrode",
        r"\bbitrode\b|visualcn",
        "totaltime loopcounter watthours uservariable dataacquisitionflag amphourscharge exclude "
        "loop data instantaneousamps",
    ),
    Maker(
        "hioki",
        r"\bhioki\b|title comment|trigger time|トリガ時刻",
        "",
        is_tester=False,
        date_order="ymd",
    ),
    Maker("graphtec", r"\bgraphtec\b", "", is_tester=False, current_sign=0),
    Maker(
        "orion",
        r"\borion\b",
        "packccl packdcl highestcellid lowestcellid opencellvoltage cellresistance",
        enough=4,
        is_tester=False,
        current_sign=-1,
    ),
    Maker(
        "bqstudio",
        r"bqz device name",
        "logrowtime logstatus manufaccess remcap fullchgcap avgcurr rsoc battstat",
        enough=4,
        is_tester=False,
        current_unit="mA",
    ),
    Maker(
        "keysight_benchlink",
        r"benchlink|\b(349[78][02]a|daq97[03]a)\b|scan +control",
        "scan alarm scannumber scansweeptime sweep",
        enough=2,
        is_tester=False,
    ),
)
_BDF_NAMES = (
    {"test time / s", "voltage / v", "current / a"},
    {"test_time_second", "voltage_volt", "current_ampere"},
)
BDF_SUM_LABEL = "Sum of Cell Voltages / V"
"""Marks an export of ours whose `Voltage / V`, which the format requires, was not measured."""
_UNIT_ROWS = ("unit", "units", "mode", "y_unit_label")
_LABVIEW_TIME = Heading("X_Value", ("time",), find_unit("s"))
_MODES = {"voltage": "V", "tc": "°C", "rtd": "°C", "電圧": "V", "熱電対": "°C"}


def recognise(headings: Sequence[Heading], above: Sequence[TextRow]) -> Maker:
    names = {heading.text.lower() for heading in headings}
    if any(len(names & required) >= 2 for required in _BDF_NAMES):
        return BDF
    if "time_s" in names:
        return PLAIN
    title = " ".join(" ".join(row.cells) for row in above).lower()
    keys = {re.sub(r"\d", "", heading.key) for heading in headings}
    keys |= {re.sub("[^a-z]", "", name.split(",")[0]) for name in names}  # `Watt-Hours, WH`

    def evidence(maker: Maker) -> float:
        titled = bool(re.search(maker.title, title))
        return len(keys & set(maker.keys.split())) / maker.enough + titled

    best = max(_MAKERS, key=evidence)
    return best if evidence(best) >= 1 else PLAIN


def with_settings(headings: Sequence[Heading], above: Sequence[TextRow]) -> list[Heading]:
    """Loggers list each channel's unit or mode in a row above its column, and LabVIEW calls
    the time `X_Value`."""
    settings = {row.cells[0].strip(" :").lower(): row.cells for row in above[-20:]}
    rows = [settings[name] for name in _UNIT_ROWS if name in settings]
    completed = [_LABVIEW_TIME if h.text == _LABVIEW_TIME.text else h for h in headings]
    for column, heading in enumerate(completed):
        words = [row[column].strip() for row in rows if 0 < column < len(row) and len(row) > 2]
        units = [unit for word in words if (unit := find_unit(_MODES.get(word.lower(), word)))]
        if units and not heading.unit:
            completed[column] = parse_heading(f"{heading.text} [{units[0].symbol}]")
    return completed


def with_makers_units(table: SourceTable) -> list[Heading]:
    """With the units that a maker gives elsewhere: Maccor has an input's in the next column."""
    headings = with_settings(table.headings, table.above)
    for index, heading in enumerate(headings[1:], 1):
        units = table.cells(index) if heading.key in ("unit", "units") else []
        if units and find_unit(units[0]) and len(set(units)) == 1:
            headings[index - 1] = parse_heading(f"{headings[index - 1].text} [{units[0]}]")
    return headings


def unnested(table: SourceTable) -> SourceTable:
    """Neware nests its records under step and cycle rows, which start further left. Those go, and
    what each says is added to the records under it."""
    indent = next((i for i, heading in enumerate(table.headings) if heading.text), 0)
    outer_names = table.above[-1].cells[:indent] if table.above else []
    if not re.match("step|工步", "".join(outer_names).strip().lower()):
        return table
    width = len(table.headings)

    def records() -> Iterator[TextRow]:
        step = ""
        for line, cells in table.raw_rows():
            if "".join(cells[:indent]).strip():
                step = " ".join(cell for cell in cells if not is_value(cell)).strip()
            elif "".join(cells).strip():
                yield TextRow(line, [*cells[:width], *[""] * (width - len(cells)), step])

    return table.rearranged([*table.headings, parse_heading("Step Type")], records)


def is_commented_as_pack(column: int, above: Sequence[TextRow]) -> bool:
    """By what a Hioki's user called the channel."""
    comments = next((row.cells for row in above if row.cells[0] in ("Comment", "コメント")), ())
    comment = comments[column] if column < len(comments) else ""
    return role_of(parse_heading(f"{comment} [V]")) is Role.PACK_VOLTAGE


def trigger_time(above: Sequence[TextRow]) -> str | None:
    """The date, year first, that a Hioki's clock counts from."""
    rows = (row for row in above if row.cells[0].lower() in ("trigger time", "トリガ時刻"))
    return next((row.cells[1] for row in rows if len(row.cells) > 1), None)


def leads_with_pack_voltage(name: str | None) -> bool:
    """Whether the format's own `Voltage` is that of the terminals, with cells as an addition."""
    return name == BDF.name or any(maker.name == name and maker.is_tester for maker in _MAKERS)
