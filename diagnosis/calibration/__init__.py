"""Calibrate a diagnoser on a rig's healthy runs, and keep the result in a file."""

from typing import TYPE_CHECKING

from packbench.lazy import lazy_names

if TYPE_CHECKING:
    from diagnosis.calibration.calibrating import CalibrationResult, calibrate, first_rows
    from diagnosis.calibration.file import Calibration, load_calibration

__all__ = ["Calibration", "CalibrationResult", "calibrate", "first_rows", "load_calibration"]
# Reading a file should not import all that makes one.
__getattr__ = lazy_names(
    __name__,
    dict.fromkeys(["CalibrationResult", "calibrate", "first_rows"], f"{__name__}.calibrating")
    | dict.fromkeys(["Calibration", "load_calibration"], f"{__name__}.file"),
)
