"""A cell type: its ratings and equivalent circuit, and the TOML file that holds them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recordings import InputError
from recordings.model import Array

Column = tuple[float, ...]

_BUILT_IN = Path(__file__).with_name("cells")

_RATINGS = ("capacity_ah", "min_v", "max_v", "max_charge_a", "max_discharge_a")


class RcPair(NamedTuple):
    """One value of each per point of `Cell.soc`."""

    r_ohm: Column
    tau_s: Column


class ResistanceFactors(NamedTuple):
    """What the resistances are multiplied by, at each temperature."""

    temperature_c: Column
    r0_factor: Column
    rc_factor: Column


@dataclass(frozen=True)
class Cell:
    """A cell type's ratings and equivalent circuit.

    Tables are interpolated in straight lines, and hold their end values beyond their range.
    """

    name: str
    capacity_ah: float
    min_v: float
    max_v: float
    max_charge_a: float
    max_discharge_a: float
    """A magnitude. Both current ratings are peaks."""
    ocv_soc: Column
    ocv_v: Column
    soc: Column
    """The points of `r0_ohm` and of the pairs."""
    r0_ohm: Column
    pairs: tuple[RcPair, ...]
    """One or two."""
    temperature_c: float = 25.0
    """At which the resistances hold."""
    source: str = ""
    hysteresis_v: float = 0.0
    """How far it rests above `ocv` after a charge, and below it after a discharge."""
    by_temperature: ResistanceFactors | None = None

    def ocv(self, soc: ArrayLike) -> Array:
        """The open-circuit voltage at this state of charge."""
        return np.asarray(np.interp(np.asarray(soc), self.ocv_soc, self.ocv_v))

    def soc_at(self, ocv_v: ArrayLike) -> Array:
        """The state of charge of a cell that rests at this voltage."""
        return np.asarray(np.interp(np.asarray(ocv_v), self.ocv_v, self.ocv_soc))

    def r0(self, soc: ArrayLike) -> Array:
        """The series resistance at this state of charge."""
        return self._look_up(self.r0_ohm, soc)

    def rc(self, soc: ArrayLike) -> list[tuple[Array, Array]]:
        """The resistance and time constant of each pair."""
        return [(self._look_up(r, soc), self._look_up(tau, soc)) for r, tau in self.pairs]

    def resistance_factors(self, temperature_c: float) -> tuple[float, float]:
        """What `r0` and the pairs' resistances are multiplied by at this temperature."""
        if self.by_temperature is None:
            return 1.0, 1.0
        points_c, *columns = self.by_temperature
        r0, rc = (float(np.interp(temperature_c, points_c, column)) for column in columns)
        return r0, rc

    def _look_up(self, column: Column, soc: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(soc), self.soc, column))

    def to_dict(self) -> dict[str, Any]:
        """The contents of its cell file."""
        circuit = {"soc": list(self.soc), "r0_ohm": list(self.r0_ohm)}
        for number, pair in enumerate(self.pairs, 1):
            circuit |= {f"r{number}_ohm": list(pair.r_ohm), f"tau{number}_s": list(pair.tau_s)}
        hysteresis = {"hysteresis_v": self.hysteresis_v} if self.hysteresis_v else {}
        factors = self.by_temperature._asdict() if self.by_temperature else {}
        return {
            **{key: getattr(self, key) for key in ("name", "source", *_RATINGS, "temperature_c")},
            **hysteresis,
            "ocv": {"soc": list(self.ocv_soc), "voltage_v": list(self.ocv_v)},
            "circuit": circuit,
            **({"temperature": {k: list(v) for k, v in factors.items()}} if factors else {}),
        }

    def to_toml(self) -> str:
        """The text of its cell file."""
        import tomli_w

        contents = self.to_dict()
        tables = {
            name: contents.pop(name)
            for name in ("ocv", "circuit", "temperature")
            if name in contents
        }
        lines = [tomli_w.dumps(contents).rstrip()]
        for name, columns in tables.items():
            lines.append(f"\n[{name}]")
            for key, values in columns.items():
                line = f"{key} = {values if len(set(values)) > 1 else values[0]}"
                lines += textwrap.wrap(line, 100, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines) + "\n"

    @classmethod
    def from_dict(cls, contents: Mapping[str, Any], origin: str = "cell") -> Cell:
        """Check the contents of a cell file. `origin` names it in errors."""
        from diagnosis.cell_file import CellFile

        file = CellFile.checked(contents, origin)
        return cls(
            name=Path(origin).stem if file.name is None else file.name,
            **file.model_dump(include={"source", *_RATINGS, "temperature_c", "hysteresis_v"}),
            ocv_soc=file.ocv.soc,
            ocv_v=file.ocv.column("voltage_v"),
            soc=file.circuit.soc,
            r0_ohm=file.circuit.column("r0_ohm"),
            pairs=tuple(RcPair(*pair) for pair in file.circuit.pairs()),
            by_temperature=ResistanceFactors(*table.columns())
            if (table := file.temperature)
            else None,
        )


def built_in_cells() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_cell(cell: str | Path | Mapping[str, Any]) -> Cell:
    """Load a built-in cell by its name, or a cell file by its path or from its contents."""
    from packbench.text import read_toml

    if isinstance(cell, Mapping):
        return _from_contents(cell, "cell")
    path = Path(cell)
    if isinstance(cell, str) and cell.lower() in built_in_cells():
        path = _BUILT_IN / f"{cell.lower()}.toml"
    elif not path.exists():
        raise InputError(
            f"{cell}: no such cell. Give the path of a cell file, as `packbench fit` writes, "
            f"or one of {', '.join(built_in_cells())}."
        )
    return _from_contents(read_toml(path), str(path))


def _from_contents(contents: Mapping[str, Any], origin: str) -> Cell:
    if any(key.strip().lower() == "chemistry" for key in contents):
        from diagnosis.data_sheet import completed

        contents = completed(contents, origin, load_cell)
    return Cell.from_dict(contents, origin)
