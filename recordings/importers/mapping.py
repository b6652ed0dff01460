"""The mapping file, in which a user overrides any guess."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from packbench.errors import InputError
from packbench.text import PathName, read_toml
from recordings.layout import Sensing, TopologyName
from recordings.tables.headings import Unit, find_scaled_unit
from recordings.tables.times import DateOrder
from recordings.topology import TOPOLOGIES, Topology

if TYPE_CHECKING:
    from packbench.settings import Settings

MappingSource = PathName | Mapping[str, Any] | None
Name = str | int
"""A column's name, or its number counted from 1."""

_QUANTITIES = {q: q for q in ("time", "current", "voltage", "temperature", "charge")} | {
    "shunt": "voltage"
}
_LISTS = ("voltage", "temperature", "cell_current", "switches", "channel", "ignore", "missing")


@dataclass(frozen=True)
class Overrides:
    """A mapping's keys. None leaves the choice to the importer."""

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
    dbc: str | None = None
    sensing: Sensing | None = None
    parallel: int | None = None
    topology: TopologyName | None = None

    def columns(self) -> list[Name]:
        """Those that it gives a meaning, other than the time."""
        single = (self.current, self.pack_voltage, self.ambient, self.state, self.charge)
        lists = (self.voltage, self.temperature, self.cell_current, self.switches)
        return [name for names in (single, *lists) for name in names or () if name is not None]

    @property
    def circuit(self) -> type[Topology]:
        """The kind of circuit that `topology` names."""
        return TOPOLOGIES[self.topology or "series-parallel"]

    def unit(self, quantity: str) -> Unit | None:
        return find_scaled_unit(self.units.get(quantity, ""))


@cache
def _as_settings() -> "type[Settings]":
    """`Overrides` as a checked table. It is made on demand, since most files need no mapping and
    loading pydantic would slow each import."""
    from pydantic import create_model

    from packbench.settings import OneOrMany, Settings

    class Lenient(Settings, allow_inf_nan=True):  # For `missing = [nan]`.
        TRUE_IS_ONE = True  # For `header_line = false`.

    keys: dict[str, Any] = {
        key.name: (Annotated[key.type, OneOrMany] if key.name in _LISTS else key.type, None)
        for key in fields(Overrides)
    }
    return create_model("MappingFile", __base__=Lenient, **keys)


def load_overrides(source: MappingSource) -> Overrides:
    """Read and check a mapping, given as a file or as its parsed contents."""
    if source is None:
        return Overrides()
    origin = "the mapping" if isinstance(source, Mapping) else source
    contents = source if isinstance(source, Mapping) else read_toml(source)
    given = _as_settings().checked(contents, origin).model_dump(exclude_unset=True)
    given["units"] = {name.strip().lower(): unit for name, unit in given.get("units", {}).items()}
    if given.get("dbc") and not isinstance(source, Mapping):
        given["dbc"] = str(Path(source).parent / given["dbc"])
    overrides = Overrides(**given)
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
