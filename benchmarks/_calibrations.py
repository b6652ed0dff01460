"""Calibrations without the checks that take most of `calibrate`'s time."""

from diagnosis import Pack
from diagnosis.calibration.calibrating import MARGIN, TUNERS
from diagnosis.calibration.file import Calibration
from diagnosis.replaying import cell_of
from recordings import Recording


def calibration_on(healthy: Recording, diagnoser: str) -> Calibration:
    pack = Pack(healthy.layout, cell_of(healthy, None))
    return Calibration.of(pack, (), TUNERS[diagnoser](pack, [healthy.signals], MARGIN).options)
