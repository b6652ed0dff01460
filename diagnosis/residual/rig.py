"""Carry what the filter has learnt of a rig from healthy runs to later ones."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from diagnosis.residual.bank import SENSORS, Bank
from diagnosis.residual.options import RigValues
from diagnosis.residual.tolerances import WIRING
from packbench.errors import did_you_mean
from recordings import InputError
from recordings.model import Array

KEPT_SENSORS = [kind for kind in SENSORS if kind != "temperature_sensor"]
"""A thermometer's offset cannot be told from its cell's warmth at the start."""


def values_by_kind(bank: Bank, errors: Array, wiring_ohm: float) -> dict[str, dict[str, Array]]:
    """The tables of `RigValues` that these errors of the filter amount to."""
    wiring, sensors = ([k for k in kinds if len(bank.of(k))] for kinds in (WIRING, KEPT_SENSORS))
    return {
        "wiring_ohm": {kind: wiring_ohm + errors[bank.of(kind)] for kind in wiring},
        "offset": {kind: errors[bank.of(kind)] for kind in sensors},
        "gain_error": {kind: errors[bank.gains_of(kind)] for kind in sensors},
    }


def errors_of(bank: Bank, rig: RigValues, wiring_ohm: float) -> Array:
    """The reverse of `values_by_kind`. Refuses values that do not cover this run's sensors."""
    errors = np.zeros(bank.size)
    for table, by_kind in values_by_kind(bank, errors, wiring_ohm).items():
        given: Mapping[str, tuple[float, ...]] = getattr(rig, table)
        refuse_unknown(table, given, WIRING if table == "wiring_ohm" else KEPT_SENSORS)
        for kind, nominal in by_kind.items():
            if len(given.get(kind, ())) != len(nominal):
                raise InputError(
                    f"the calibration's {table} should have {len(nominal)} values of {kind} for "
                    "this run. Calibrate on runs with the same sensors."
                )
            indices = bank.gains_of(kind) if table == "gain_error" else bank.of(kind)
            errors[indices] = np.array(given[kind]) - nominal
    return errors


def refuse_unknown(table: str, given: Iterable[str], known: Sequence[str]) -> None:
    """Raise `InputError` for a key of one of the rig's tables that means nothing."""
    for key in given:
        if key not in known:
            raise InputError(f"the calibration's {table} has {key!r}. {did_you_mean(key, known)}")
