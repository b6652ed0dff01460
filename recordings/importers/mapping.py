"""The mapping file, in which a user overrides any guess."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from packbench.errors import InputError
from recordings.layout import Sensing, TopologyName
from recordings.tables.headings import Unit, find_scaled_unit
from recordings.tables.times import DateOrder
from recordings.text import PathName, read_toml

MappingSource = PathName | Mapping[str, Any] | None
Name = str | int
"""A column's name, or its number counted from 1."""

_QUANTITIES = {q: q for q in ("time", "current", "voltage", "temperature", "charge")} | {
    "shunt": "voltage"
}
_KEYWORDS = ("current_sign", "date_order", "sensing", "topology")
_LISTS = ("voltage", "temperature", "cell_current", "switches", "channel", "ignore", "missing")


@dataclass(frozen=True)
class Overrides:
    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    time: Name | None = None
    current: Name | None = None
    voltage: tuple[Name, ...] | None = None
    pack_voltage: Name | None = None
    temperature: tuple[Name, ...] | None = None
    ambient: Name | None = None
    state: Name | None = None
    charge: Name | None = None
    cell_current: tuple[Name, ...] | None = None
    shunt_ohm: float | None = None
    cell_shunt_ohm: float | tuple[float, ...] | None = None
    switches: tuple[Name, ...] | None = None
    channel: tuple[Name, ...] | None = None
    ignore: tuple[Name, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    current_sign: Literal["charge-positive", "discharge-positive"] | None = None
    date_order: DateOrder | None = None
    missing: tuple[str | float, ...] = ()
    separator: Literal["\t", ";", ",", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    header_line: int | None = None
    sheet: str | None = None
    sensing: Sensing | None = None
    parallel: int | None = None
    topology: TopologyName | None = None

    def columns(self) -> list[Name]:
        """Those that it gives a meaning, other than the time."""
        single = (self.current, self.pack_voltage, self.ambient, self.state, self.charge)
        lists = (self.voltage, self.temperature, self.cell_current, self.switches)
        return [name for names in (single, *lists) for name in names or () if name is not None]

    def unit(self, quantity: str) -> Unit | None:
        return find_scaled_unit(self.units.get(quantity, ""))


def load_overrides(source: MappingSource) -> Overrides:
    if source is None:
        return Overrides()
    from pydantic import TypeAdapter, ValidationError

    origin = "the mapping" if isinstance(source, Mapping) else source
    contents = _tidy(source if isinstance(source, Mapping) else read_toml(source))
    try:
        overrides = TypeAdapter(Overrides).validate_python(contents)
    except ValidationError as error:
        problems = {detail["loc"][0]: _explain(detail) for detail in error.errors()}
        raise InputError(f"{origin}: {' '.join(problems.values())}") from None
    for quantity, symbol in overrides.units.items():
        if getattr(overrides.unit(quantity), "quantity", "") != _QUANTITIES.get(quantity):
            raise InputError(
                f"{origin}: units.{quantity} = {symbol!r} is not understood. Under [units], give "
                f'any of {", ".join(_QUANTITIES)}, as in current = "mA"; other keys go above it.'
            )
    _check_shunts(overrides, origin)
    return overrides


def _check_shunts(overrides: Overrides, origin: object) -> None:
    pack = None if overrides.current is None else [overrides.current]
    for key, of, ohms, names in (
        ("shunt_ohm", "current", overrides.shunt_ohm, pack),
        ("cell_shunt_ohm", "cell_current", overrides.cell_shunt_ohm, overrides.cell_current),
    ):
        if ohms is None:
            continue
        if not names:
            raise InputError(f"{origin}: {key} needs `{of}` to name the shunts' voltages. Add it.")
        each = ohms if isinstance(ohms, tuple) else (ohms,) * len(names)
        if len(each) != len(names) or not all(0 < ohm < 1e6 for ohm in each):
            raise InputError(
                f"{origin}: {key} cannot be {ohms!r:.60}. Give a resistance above 0 ohm, or one "
                f"for each of the {len(names)} columns of `{of}`."
            )


def _tidy(contents: Mapping[str, Any]) -> dict[str, Any]:
    """Keys and keywords in any case and spacing, and one name where a list may stand."""
    tidied = {}
    for written, value in contents.items():
        key = _joined(written, "_")
        if isinstance(value, Mapping):
            value = {_joined(name, "_"): item for name, item in value.items()}
        elif key in _KEYWORDS and isinstance(value, str):
            value = _joined(value, "-")
        elif key in _LISTS and not isinstance(value, list | tuple):
            value = [value]
        tidied[key] = value
    return tidied


def _joined(words: object, mark: str) -> str:
    return re.sub(r"[\s_-]+", mark, str(words).strip().lower())


def _explain(detail: Any) -> str:
    key = detail["loc"][0]
    if detail["type"] == "unexpected_keyword_argument":
        return f"{key} is an unknown key. Choose from: {', '.join(Overrides.__annotations__)}."
    return f"{key} {detail['msg'].removeprefix('Input ')}, not {detail['input']!r:.60}."
