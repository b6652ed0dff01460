"""Every setting of the method. docs/diagnosers.md says where a default is not the paper's."""

from collections import namedtuple
from typing import Annotated, Any, Literal

from pydantic import Field

from packbench.settings import Settings

MAX_WINDOW = 10_000
NEVER_A = 1e9
"""A current step that never comes."""

_Fraction = Annotated[float, Field(ge=0, le=1)]
_Size = Annotated[float, Field(ge=0, le=1e9)]
_Positive = Annotated[float, Field(ge=1e-9, le=1e9)]
_Rows = Annotated[int, Field(ge=1, le=10**9)]


class Weights(Settings):
    """Of the dual H-infinity filter, as standard deviations. Those of the parameters are
    fractions of their starting values, and drifts are per root second."""

    soc_error: _Size = 0.2
    soc_drift: _Size = 2e-5
    polarisation_error_v: _Size = 0.005
    polarisation_drift_v: _Size = 3e-4
    state_noise_v: _Positive = 0.02
    state_gamma: _Size = 1.0
    parameter_error: _Size = 0.2
    parameter_drift: _Size = 1e-3
    parameter_noise_v: _Positive = 0.05
    parameter_gamma: _Size = 0.01


class Options(Weights):
    """Of the whole method. A description is the comment in a calibration file."""

    window: int = Field(80, ge=4, le=MAX_WINDOW)
    wave_v: _Size = Field(0.035, description="a: the square wave")
    wave_decay: _Size = Field(0.5, description="b: its decay, per square ampere of step")
    correct_resistance: bool = True
    current_step_a: _Size = Field(0.0, description="TI: larger steps refresh the resistances")
    """0: `current_step_share` of the peak so far."""
    current_step_share: _Fraction = 0.3
    min_current_step_a: _Size = 0.5
    refresh_memory: float = Field(0.0, ge=0, lt=1, description="the weight left to earlier ones")

    threshold: _Fraction = Field(0.9999, description="Th, at most")
    threshold_cubic: tuple[float, float, float, float] = Field(
        (9.89682, -499.506, 0.0500265, 0.999967), description="Th against SU in V, cube first"
    )
    max_spread_v: _Size = Field(1.82e-3, description="SU, at most")
    moving_threshold: bool = True
    equal_soc: _Fraction = Field(0.01, description="a pair this close in charge has a fixed Th")
    pack_threshold: _Fraction = Field(0.0, description="Thp")
    """0: it follows the pack sensor's noise."""
    step_v: _Positive = Field(0.004, description="TV")
    confirm_rows: int = Field(0, ge=0, description="for which a step under twice TV must last")
    near_soc: _Fraction = 0.06
    far_step_v: _Positive = Field(0.005, description="TV, for a pair far apart in charge")
    start_s: _Size = 330.0
    start_threshold: _Fraction = 0.995
    start_step_v: _Positive = 0.015
    low_soc: _Fraction = 0.2
    low_threshold: _Fraction = 0.99
    low_step_v: _Positive = 0.05
    trust_last_row: bool = True
    """A step that goes when the current stops is a resistance's, if one fits, and no glitch."""

    open_min_ohm: _Size = Field(0.0, description="TdR1: the least that an open cell adds")
    open_max_ohm: _Size = Field(0.0, description="TdR2: the most")
    """0: from the module's measured resistance."""
    onset_rows: _Rows = 40
    """How long after a step the coefficients may take to fall."""
    wait_rows: _Rows = 20
    """How long a detected fault may wait for the evidence that names it."""
    gap_s: _Positive = 120.0
    """No step is taken across a longer pause."""
    module: int = Field(0, ge=0, description="the one whose charge is filtered")
    """0: that of lowest voltage at the start."""

    warn: bool = Field(False, description="observe a coefficient that falls alone")
    scan_skew: Literal["ignore", "watch", "expect"] = Field(
        "ignore", description="load steps inside the logger's scan"
    )
    resistance_ohm: tuple[_Positive, ...] = Field((), description="of each module, at the start")
    capacity_ah: tuple[_Positive, ...] = Field((), description="of each module")


_NUMBERS = [
    name
    for name in Options.model_fields
    if name not in ("scan_skew", "resistance_ohm", "capacity_ah")
]
KernelOptions = namedtuple("KernelOptions", _NUMBERS)  # type: ignore[misc]


def for_kernel(options: Weights) -> Any:
    """The same numbers as a named tuple, which compiled code can read."""
    values = dict(Options()) | dict(options)
    return KernelOptions(*(values[name] for name in _NUMBERS))
