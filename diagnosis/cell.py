"""A cell type: its ratings and equivalent circuit, and the TOML file that holds them."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from recordings import InputError
from recordings.model import Array

Column = tuple[float, ...]

_BUILT_IN = Path(__file__).with_name("cells")
MAX_POINTS = 10_000

_RATINGS = ("capacity_ah", "min_v", "max_v", "max_charge_a", "max_discharge_a")
_KEYS = ("name", "source", *_RATINGS, "temperature_c", "hysteresis_v", "ocv", "circuit")
_CIRCUIT_KEYS = ("soc", "r0_ohm", "r1_ohm", "tau1_s", "c1_f", "r2_ohm", "tau2_s", "c2_f")


class RcPair(NamedTuple):
    """One value of each per point of `Cell.soc`."""

    r_ohm: Column
    tau_s: Column


@dataclass(frozen=True)
class Cell:
    """Tables are interpolated in straight lines, and hold their end values beyond their range."""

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

    def ocv(self, soc: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(soc), self.ocv_soc, self.ocv_v))

    def soc_at(self, ocv_v: ArrayLike) -> Array:
        """The state of charge of a cell that rests at this voltage."""
        return np.asarray(np.interp(np.asarray(ocv_v), self.ocv_v, self.ocv_soc))

    def r0(self, soc: ArrayLike) -> Array:
        return self._look_up(self.r0_ohm, soc)

    def rc(self, soc: ArrayLike) -> list[tuple[Array, Array]]:
        """The resistance and time constant of each pair."""
        return [(self._look_up(r, soc), self._look_up(tau, soc)) for r, tau in self.pairs]

    def _look_up(self, column: Column, soc: ArrayLike) -> Array:
        return np.asarray(np.interp(np.asarray(soc), self.soc, column))

    def to_dict(self) -> dict[str, Any]:
        """The contents of its cell file."""
        circuit = {"soc": list(self.soc), "r0_ohm": list(self.r0_ohm)}
        for number, pair in enumerate(self.pairs, 1):
            circuit |= {f"r{number}_ohm": list(pair.r_ohm), f"tau{number}_s": list(pair.tau_s)}
        hysteresis = {"hysteresis_v": self.hysteresis_v} if self.hysteresis_v else {}
        return {
            **{key: getattr(self, key) for key in ("name", "source", *_RATINGS, "temperature_c")},
            **hysteresis,
            "ocv": {"soc": list(self.ocv_soc), "voltage_v": list(self.ocv_v)},
            "circuit": circuit,
        }

    def to_toml(self) -> str:
        """The text of its cell file."""
        import tomli_w

        contents = self.to_dict()
        tables = {name: contents.pop(name) for name in ("ocv", "circuit")}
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
        top = _Section(contents, _KEYS, f"{origin}: ")
        ratings = {key: top.positive(key) for key in _RATINGS}
        if ratings["min_v"] >= ratings["max_v"]:
            top.refuse("min_v", "must be below max_v")
        ocv_soc, ocv_v = _read_ocv(top.section("ocv", ("soc", "voltage_v")), ratings)
        circuit = top.section("circuit", _CIRCUIT_KEYS)
        soc = circuit.soc() if "soc" in circuit.entries else (0.0, 1.0)
        has_second = any("2" in key for key in circuit.entries)
        temperature_c = top.number("temperature_c", top.entries.get("temperature_c", 25.0))
        if not -60 <= temperature_c <= 120:
            top.refuse("temperature_c", "must be in Celsius, from -60 to 120")
        hysteresis_v = top.number("hysteresis_v", top.entries.get("hysteresis_v", 0.0))
        if not 0 <= hysteresis_v <= 0.5:
            top.refuse("hysteresis_v", "must be in volts, from 0 to 0.5")
        return cls(
            name=top.text("name", Path(origin).stem),
            source=top.text("source", ""),
            **ratings,
            temperature_c=temperature_c,
            hysteresis_v=hysteresis_v,
            ocv_soc=ocv_soc,
            ocv_v=ocv_v,
            soc=soc,
            r0_ohm=circuit.column("r0_ohm", len(soc)),
            pairs=tuple(_read_pair(circuit, n, len(soc)) for n in ((1, 2) if has_second else (1,))),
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


def _read_ocv(ocv: _Section, ratings: Mapping[str, float]) -> tuple[Column, Column]:
    soc = ocv.soc()
    voltage_v = ocv.column("voltage_v", len(soc))
    if any(high < low for low, high in pairwise(voltage_v)):
        ocv.refuse("voltage_v", "must not fall as soc rises. Smooth the curve, or drop the point")
    if voltage_v[0] >= ratings["max_v"] or voltage_v[-1] <= ratings["min_v"]:
        ocv.refuse("voltage_v", "lies wholly outside min_v to max_v. Give volts, for one cell")
    return soc, voltage_v


def _read_pair(circuit: _Section, number: int, points: int) -> RcPair:
    r_ohm = circuit.column(f"r{number}_ohm", points)
    tau_key, c_key = f"tau{number}_s", f"c{number}_f"
    if (tau_key in circuit.entries) == (c_key in circuit.entries):
        circuit.refuse(tau_key, f"or {c_key} is needed, and only one of them")
    if tau_key in circuit.entries:
        return RcPair(r_ohm, circuit.column(tau_key, points))
    c_f = circuit.column(c_key, points)
    return RcPair(r_ohm, tuple(r * c for r, c in zip(r_ohm, c_f, strict=True)))


class _Section:
    """One table of a cell file, whose errors name the file and the key."""

    def __init__(self, entries: Mapping[str, Any], keys: Sequence[str], prefix: str) -> None:
        self._prefix = prefix
        self.entries: dict[str, Any] = {}
        for written, value in entries.items():
            key = written.strip().lower()
            if key not in keys:
                close = get_close_matches(key, keys, 1)
                hint = f"Did you mean {close[0]}?" if close else f"Use {', '.join(keys)}."
                raise InputError(f"{prefix}{written} is not a key of a cell file. {hint}")
            if key in self.entries:
                self.refuse(key, "is given twice. Remove one")
            self.entries[key] = value

    def refuse(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self._prefix}{key} {problem}.")

    def _required(self, key: str) -> Any:
        if key not in self.entries:
            self.refuse(key, "is missing. Add it; `packbench fit` writes a complete cell file")
        return self.entries[key]

    def section(self, key: str, keys: Sequence[str]) -> _Section:
        if not isinstance(entries := self._required(key), Mapping):
            self.refuse(key, f"must be a table. Start it with a line [{key}]")
        return _Section(entries, keys, f"{self._prefix}{key}.")

    def text(self, key: str, default: str) -> str:
        if not isinstance(value := self.entries.get(key, default), str):
            self.refuse(key, "must be text, in quotes")
        return value

    def number(self, key: str, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            self.refuse(key, f"has {value!r:.40} where a number is needed, without quotes or unit")
        if not -1e12 < value < 1e12:
            self.refuse(key, f"has {value!r:.40}, which is out of range. Use SI units")
        return float(value)

    def positive(self, key: str) -> float:
        return self._above_zero(key, self._required(key))

    def _above_zero(self, key: str, value: object) -> float:
        if (number := self.number(key, value)) < 1e-12:
            self.refuse(key, f"has {number:g}, and must be above zero")
        return number

    def soc(self) -> Column:
        values = self._required("soc")
        if not isinstance(values, list | tuple) or not 2 <= len(values) <= MAX_POINTS:
            self.refuse("soc", f"must be a list of 2 to {MAX_POINTS} points, as in [0, 0.5, 1]")
        soc = tuple(self.number("soc", value) for value in values)
        if min(soc) < -0.1 or max(soc) > 1.1:
            self.refuse("soc", "must be fractions from 0 to 1, not percent")
        if any(high <= low for low, high in pairwise(soc)):
            self.refuse("soc", "must rise from each point to the next. Sort the table")
        return soc

    def column(self, key: str, points: int) -> Column:
        """A list of one value per point, or one number for all."""
        values = self._required(key)
        if not isinstance(values, list | tuple):
            values = [values] * points
        elif "soc" not in self.entries:
            self.refuse(key, "is a list, so it needs a list `soc` of the same length beside it")
        elif len(values) != points:
            self.refuse(key, f"has {len(values)} values, but soc has {points}. Give one for each")
        return tuple(self._above_zero(key, value) for value in values)
