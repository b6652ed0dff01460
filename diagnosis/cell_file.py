"""The tables of a cell file, and the checks on them."""

from collections.abc import Mapping
from itertools import pairwise
from operator import mul
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from packbench.settings import OneOrMany, Settings, with_snake_case_keys

MAX_POINTS = 10_000

Column = tuple[float, ...]


def _rising(points: Column) -> Column:
    if any(high <= low for low, high in pairwise(points)):
        raise ValueError("must rise from each point to the next. Sort the table")
    return points


def _fractions(soc: Column) -> Column:
    if min(soc) < -0.1 or max(soc) > 1.1:
        raise ValueError("must be fractions from 0 to 1, not percent")
    return soc


def _celsius(temperature_c: float) -> float:
    if not -60 <= temperature_c <= 120:
        raise ValueError("must be in Celsius, from -60 to 120")
    return temperature_c


def _above_zero(value: float) -> float:
    if not 1e-12 <= value < 1e12:
        raise ValueError(f"has {value:g}, and must be above zero, in SI units")
    return value


_Positive = Annotated[float, AfterValidator(_above_zero)]
_Celsius = Annotated[float, AfterValidator(_celsius)]
_POINTS = Field(min_length=2, max_length=MAX_POINTS)
_Soc = Annotated[Column, _POINTS, AfterValidator(_fractions), AfterValidator(_rising)]
_Values = Annotated[tuple[_Positive, ...], OneOrMany]
"""One value for each point of its table, or one for all."""


class _Curves(Settings):
    """Columns of values against the table's first key."""

    def column(self, key: str) -> Column:
        """The values of `key` at every point."""
        values: Column = getattr(self, key)
        points = len(getattr(self, next(iter(type(self).model_fields))))
        return values * points if len(values) == 1 else values

    @model_validator(mode="before")
    @classmethod
    def _lists_are_as_long_as_the_axis(cls, contents: object) -> object:
        if not isinstance(contents, Mapping):
            return contents
        axis, table = next(iter(cls.model_fields)), with_snake_case_keys(contents)
        lengths = {key: len(v) for key, v in table.items() if isinstance(v, list | tuple)}
        for key, length in lengths.items():
            if axis not in table:
                raise ValueError(f"{key} is a list, so it needs a list `{axis}` beside it")
            if length != (points := lengths.get(axis, length)):
                raise ValueError(f"{key} has {length} values, but {axis} has {points}")
        return contents


class OcvTable(_Curves):
    """`[ocv]`: the open-circuit voltage against the state of charge."""

    soc: _Soc
    voltage_v: _Values

    @model_validator(mode="after")
    def _does_not_fall(self) -> Self:
        if any(high < low for low, high in pairwise(self.voltage_v)):
            raise ValueError("voltage_v must not fall as soc rises. Smooth it, or drop the point")
        return self


class CircuitTable(_Curves):
    """`[circuit]`: the series resistance and one or two RC pairs, against the state of charge."""

    soc: _Soc = (0.0, 1.0)
    r0_ohm: _Values
    r1_ohm: _Values
    tau1_s: _Values | None = None
    c1_f: _Values | None = None
    r2_ohm: _Values | None = None
    tau2_s: _Values | None = None
    c2_f: _Values | None = None

    def pairs(self) -> list[tuple[Column, Column]]:
        """The resistance and time constant of each pair."""
        pairs = []
        for n in self._pair_numbers():
            r_ohm = self.column(f"r{n}_ohm")
            if self.given(f"tau{n}_s"):
                pairs.append((r_ohm, self.column(f"tau{n}_s")))
            else:
                pairs.append((r_ohm, tuple(map(mul, r_ohm, self.column(f"c{n}_f")))))
        return pairs

    def _pair_numbers(self) -> tuple[int, ...]:
        return (1, 2) if self.given("r2_ohm", "tau2_s", "c2_f") else (1,)

    @model_validator(mode="after")
    def _pairs_are_whole(self) -> Self:
        for n in self._pair_numbers():
            if not self.given(f"r{n}_ohm"):
                raise ValueError(f"r{n}_ohm is missing. Add it")
            if len(self.given(f"tau{n}_s", f"c{n}_f")) != 1:
                raise ValueError(f"tau{n}_s or c{n}_f is needed, and only one of them")
        return self


class TemperatureTable(_Curves):
    """`[temperature]`: what the resistances are multiplied by, against temperature."""

    temperature_c: Annotated[tuple[_Celsius, ...], _POINTS, AfterValidator(_rising)]
    r0_factor: _Values
    rc_factor: _Values | None = None

    def columns(self) -> tuple[Column, Column, Column]:
        """The temperatures, and the factors of the series resistance and of the pairs."""
        rc = "rc_factor" if self.rc_factor else "r0_factor"
        return self.temperature_c, self.column("r0_factor"), self.column(rc)


class CellFile(Settings):
    """A whole cell file."""

    IF_MISSING = "Add it; `packbench fit` writes a complete cell file."

    name: str | None = None
    source: str = ""
    capacity_ah: _Positive
    min_v: _Positive
    max_v: _Positive
    max_charge_a: _Positive
    max_discharge_a: _Positive
    temperature_c: _Celsius = 25.0
    hysteresis_v: float = Field(0.0, ge=0, le=0.5)
    ocv: OcvTable
    circuit: CircuitTable
    temperature: TemperatureTable | None = None

    @model_validator(mode="after")
    def _voltages_agree(self) -> Self:
        if self.min_v >= self.max_v:
            raise ValueError("min_v must be below max_v")
        if self.ocv.voltage_v[0] >= self.max_v or self.ocv.voltage_v[-1] <= self.min_v:
            raise ValueError(
                "ocv, voltage_v lies wholly outside min_v to max_v. Give volts, for one cell"
            )
        return self
