"""A cell that is given by its data sheet alone. Its curves are those typical of its chemistry."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import PositiveFloat

from packbench.errors import refusal
from packbench.settings import Settings

if TYPE_CHECKING:
    from diagnosis.cell import Cell

# The built-in cell whose curves each chemistry takes.
_TYPICAL = {"nmc": "nmc-60ah", "nca": "nca-3200", "lco": "nca-3200", "lfp": "lfp-100ah"}
_FURTHEST_V = 0.25
_GUESSED = "From a data sheet. Its curves and its resistance are typical"


class DataSheet(Settings):
    """The keys of a cell file that has `chemistry` in place of `[ocv]` and `[circuit]`."""

    IF_MISSING = "Add it, from the cell's data sheet."

    chemistry: Literal["nmc", "nca", "lco", "lfp"]
    capacity_ah: PositiveFloat
    max_charge_a: PositiveFloat
    max_discharge_a: PositiveFloat
    min_v: PositiveFloat | None = None
    max_v: PositiveFloat | None = None
    resistance_ohm: PositiveFloat | None = None
    """The ohmic resistance at half charge."""
    name: str | None = None


def completed(
    contents: Mapping[str, Any], origin: str, built_in: Callable[[str], "Cell"]
) -> dict[str, Any]:
    """Return the contents of a whole cell file, for those of a data sheet."""
    sheet = DataSheet.checked(contents, origin)
    typical = built_in(_TYPICAL[sheet.chemistry])
    if sheet.max_v and sheet.max_v > typical.max_v + _FURTHEST_V:
        problem = f"max_v: {sheet.max_v:g} V would overcharge a cell of {sheet.chemistry}."
        raise refusal(origin, [f"{problem} Check the chemistry, or give [ocv] and [circuit]."])
    cell, scale = typical.to_dict(), typical.capacity_ah / sheet.capacity_ah
    source = f"{_GUESSED} of {sheet.chemistry}, and were not measured."
    if sheet.resistance_ohm:
        scale = sheet.resistance_ohm / float(typical.r0(0.5))
        source = f"From a data sheet. Its curves are typical of {sheet.chemistry}."
    for key, column in cell["circuit"].items():
        if key.endswith("_ohm"):
            cell["circuit"][key] = np.multiply(column, scale).tolist()
    cell["ocv"]["voltage_v"][-1] = max(typical.max_v, sheet.max_v or 0)
    given = sheet.model_dump(exclude={"chemistry", "resistance_ohm"}, exclude_none=True)
    return cell | {"name": f"{sheet.chemistry} {sheet.capacity_ah:g} Ah", "source": source} | given


def resistance_is_guessed(cell: "Cell") -> bool:
    """Tell whether a cell's resistance is only what is typical of its chemistry and size."""
    return cell.source.startswith(_GUESSED)
