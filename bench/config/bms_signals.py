"""The names in a `[bms]` table and in expectations, looked up in the DBC."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any

from bench.config.bench import Bench
from bench.config.bms import EMULATED_DBC, BmsAlarm
from bench.config.experiment import Expectation, Experiment
from packbench.errors import did_you_mean, refusal
from recordings import FAULT_KINDS
from recordings.can import CanFrame, Dbc, DbcSignal, MappedAlarm, load_dbc, require_can

_OUR_DBC = Path(__file__).parents[1] / "benches" / "emulated-bms.dbc"


def emulated_dbc(origin: str) -> Dbc:
    """Load the DBC of the emulated BMS."""
    require_can(f"{origin}: [bms]")
    return load_dbc(_OUR_DBC)


class BmsSignals:
    """Raises `InputError` with every name that the DBC does not bear out."""

    def __init__(self, bench: Bench, experiment: Experiment | None = None) -> None:
        table = bench.bms
        assert table
        require_can(f"{bench.origin}: [bms]")
        self.table, self._layout, self._problems = table, bench.layout, list[str]()
        self.dbc = load_dbc(_OUR_DBC if table.dbc == EMULATED_DBC else bench.folder / table.dbc)
        cells = bench.layout.voltage_sensors
        self.cells = self._find("cells", table.cells, cells, "voltage")
        flags = self._find("cells_valid", table.cells_valid, cells)
        self.valid_flags: list[tuple[str, float]] = []
        with self._at("bms, valid_when"):
            self.valid_flags = [(flag.key, _value(flag, table.valid_when)) for flag in flags]
        fitted = table.temperature_sensors
        self.temperatures = self._find("temperatures", table.temperatures, fitted, "temperature")
        self.current: DbcSignal | None = None
        if table.current:
            with self._at("bms, current"):
                self.current = _measuring(self._one(table.current), "current")
        self.contactor: str | None = None
        self.closed_when: list[float] = []
        if table.contactor:
            with self._at("bms, contactor"):
                self.contactor = (signal := self._one(table.contactor)).key
                self.closed_when = [_value(signal, value) for value in table.closed_when]
        self.alarms: list[MappedAlarm] = []
        for number, alarm in enumerate(table.alarms, 1):
            with self._at(f"bms, alarm {number}"):
                self.alarms += self._alarms(alarm)
        self.sends: list[tuple[CanFrame, float]] = []
        for number, sent in enumerate(table.sends, 1):
            with self._at(f"bms, send {number}"):
                self.sends.append((self.dbc.encode(sent.message, sent.signals), sent.period_s))
        if self._problems:
            raise refusal(bench.origin, self._problems)
        self.expectations: list[dict[str, Any]] = []
        """Each as it was written, with the `key` of its signal and its `value` as a number."""
        for number, expected in enumerate(experiment.expectations if experiment else (), 1):
            with self._at(f"expect {number}"):
                self.expectations.append(self._expectation(expected))
        if experiment and self._problems:
            raise refusal(experiment.origin, self._problems)

    @property
    def measurements(self) -> list[DbcSignal]:
        """The cells, the temperatures and the current."""
        return [*self.cells, *self.temperatures, *filter(None, [self.current])]

    @property
    def states(self) -> list[str]:
        """The signals whose every change is recorded."""
        keys = [alarm.signal for alarm in self.alarms] + [e.get("key") for e in self.expectations]
        return [key for key in dict.fromkeys([self.contactor, *keys]) if key]

    @property
    def columns(self) -> dict[str, int | None]:
        """The width of each signal that it adds to a recorded row."""
        return {
            "bms_voltage_v": len(self.cells),
            "bms_age_s": len(self.cells),
            "bms_temperature_c": len(self.temperatures),
            "bms_current_a": None if self.current else 0,
        }

    def described(self) -> dict[str, Any]:
        """Return it as plain data, for the recording."""
        return {
            "dbc_name": self.dbc.name,
            "dbc_sha256": sha256(self.dbc.text.encode()).hexdigest(),
            "dbc": self.dbc.text,
            "cells": [signal.key for signal in self.cells],
            "temperatures": [signal.key for signal in self.temperatures],
            "alarms": [alarm._asdict() for alarm in self.alarms],
            "stale_s": self.table.stale_s,
            "expectations": self.expectations,
        }

    @contextmanager
    def _at(self, place: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._problems.append(f"{place}: {error}")

    def _find(
        self, key: str, patterns: Sequence[str], count: int | None, quantity: str | None = None
    ) -> list[DbcSignal]:
        """A DBC often has more inputs than are fitted, so the first `count` are taken."""
        with self._at(f"bms, {key}"):
            found = self.dbc.find(patterns)
            if found and count and len(found) < count:
                raise ValueError(f"this pack needs {count} signals here, and {len(found)} match.")
            return [_measuring(s, quantity) if quantity else s for s in found[:count]]
        return []

    def _one(self, name: str) -> DbcSignal:
        first, *others = self.dbc.find([name])
        if others:
            raise ValueError(f"{name} matches {len(others) + 1} signals. Name one.")
        return first

    def _alarms(self, alarm: BmsAlarm) -> Iterator[MappedAlarm]:
        flags, where = self.dbc.find([alarm.signal]), alarm.location
        places = min((FAULT_KINDS[kind].locations(self._layout) for kind in alarm.kind), default=0)
        if isinstance(where, int) and alarm.kind and where > places:
            raise ValueError(f"location: choose from 1 to {places}, not {where}.")
        if each := isinstance(where, str) and where.lower() == "each":
            flags = flags[: places or None]
        told_by = self._one(where).key if isinstance(where, str) and not each else None
        for number, flag in enumerate(flags, 1):
            value = None if alarm.equals is None else _value(flag, alarm.equals)
            location = number if each else where if isinstance(where, int) else None
            yield MappedAlarm(flag.key, value, alarm.kind, location, told_by, alarm.counts_from)

    def _expectation(self, expected: Expectation) -> dict[str, Any]:
        plain = expected.model_dump(exclude_defaults=True)
        if expected.cells_within_v and not self.cells:
            raise ValueError("cells_within_v needs `cells` in [bms]. Add that.")
        if expected.opens is not None and not self.contactor:
            raise ValueError("opens needs `contactor` in [bms]. Add that.")
        if expected.signal:
            plain["key"] = (signal := self._one(expected.signal)).key
            if expected.equals is not None:
                plain["value"] = _value(signal, expected.equals)
        return plain


def _measuring(signal: DbcSignal, quantity: str) -> DbcSignal:
    """With no unit in the DBC, a signal is taken to be in volts, amperes or Celsius."""
    if signal.unit and signal.quantity != quantity:
        raise ValueError(f"{signal.key} is in {signal.unit}, which is no unit of {quantity}.")
    return signal


def _value(signal: DbcSignal, given: float | str) -> float:
    if not isinstance(given, str):
        return float(given)
    for name, value in signal.choices.items():
        if name.lower() == given.strip().lower():
            return float(value)
    try:
        return float(given)
    except ValueError:
        hint = did_you_mean(given, signal.choices) if signal.choices else "Give a number."
        raise ValueError(f"{signal.key} has no value called {given!r}. {hint}") from None
