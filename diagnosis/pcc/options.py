"""Every setting of the method. docs/diagnosers.md says where a default is not the paper's."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from diagnosis.registry import refuse_unknown_options
from recordings import InputError

MAX_WINDOW = 10_000


class Options(NamedTuple):
    window: int = 80
    wave_v: float = 0.035
    wave_decay: float = 0.5
    """Per square ampere of current step."""
    correct_resistance: bool = True
    current_step_a: float = 0.0
    """TI: a larger step refreshes the resistances. 0: `current_step_share` of the peak so far."""
    current_step_share: float = 0.3
    min_current_step_a: float = 0.5

    threshold: float = 0.9999
    pack_threshold: float = 0.0
    """Thp. 0: it follows the pack sensor's noise."""
    moving_threshold: bool = True
    equal_soc: float = 0.01
    """A pair this close in charge keeps the fixed threshold."""
    max_spread_v: float = 1.82e-3
    step_v: float = 0.004
    """TV, for a pair within `near_soc`."""
    near_soc: float = 0.06
    far_step_v: float = 0.005
    start_s: float = 330.0
    start_threshold: float = 0.995
    start_step_v: float = 0.015
    low_soc: float = 0.2
    low_threshold: float = 0.99
    low_step_v: float = 0.05
    trust_last_row: bool = True
    """A step that goes when the current stops is a resistance's, if one fits, and no glitch."""

    open_min_ohm: float = 0.0
    """TdR1 and TdR2. 0: from the module's measured resistance."""
    open_max_ohm: float = 0.0
    onset_rows: int = 40
    """How long after a step the coefficients may take to fall."""
    wait_rows: int = 20
    """How long a detected fault may wait for the evidence that names it."""
    gap_s: float = 120.0
    """No step is taken across a longer pause."""
    module: int = 0
    """The one to filter. 0: that of lowest voltage at the start."""


class Weights(NamedTuple):
    """Of the dual H-infinity filter, as standard deviations. Those of the parameters are
    fractions of their starting values, and drifts are per root second."""

    soc_error: float = 0.2
    soc_drift: float = 2e-5
    polarisation_error_v: float = 0.005
    polarisation_drift_v: float = 3e-4
    state_noise_v: float = 0.02
    state_gamma: float = 1.0
    parameter_error: float = 0.2
    parameter_drift: float = 1e-3
    parameter_noise_v: float = 0.05
    parameter_gamma: float = 0.01


Settings = TypeVar("Settings", Options, Weights)
_ABOVE_ZERO = ("step_v", "noise_v", "_rows", "gap_s")


def settled(defaults: Settings, given: Mapping[str, Any]) -> Settings:
    """The defaults with the given values, each checked and of its default's type."""
    refuse_unknown_options("pcc", given, defaults._fields)
    return defaults._replace(
        **{key: _checked(key, value, getattr(defaults, key)) for key, value in given.items()}
    )


def _checked(key: str, value: Any, default: float) -> Any:
    if isinstance(default, bool):
        wanted, fits = "true or false", isinstance(value, bool)
    else:
        low, high = _limits(key)
        whole = isinstance(default, int)
        wanted = f"a {'whole ' if whole else ''}number from {low:g} to {high:g}"
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        fits = is_number and low <= value <= high and (not whole or value == math.floor(value))
    if not fits:
        raise InputError(f"pcc: option {key} should be {wanted}, not {value!r:.40}.")
    return type(default)(value)


def _limits(key: str) -> tuple[float, float]:
    if key == "window":
        return 4, MAX_WINDOW
    if key.endswith(("threshold", "_soc", "_share")):
        return 0, 1
    return 1e-9 if key.endswith(_ABOVE_ZERO) else 0, 1e9
