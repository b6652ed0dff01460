"""Taking one sample, and judging whether the run may go on."""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

from bench.control.outages import Outages
from bench.control.rig import Rig
from bench.safety.limits import Abort, Limits
from drivers.roles import Scan, TesterReading

# A logger is stale if all its voltages stand still while the tester sees each cell move this far.
_STALE_MOVE_V = 0.01


class Sample(NamedTuple):
    """One tick's true readings. NaN where there is none."""

    time_s: float
    current_a: float
    pack_voltage_v: float
    voltage_v: Sequence[float]
    temperature_c: Sequence[float]
    cell_current_a: Sequence[float]
    clipped: bool
    """The tester held the current back, to stay inside its voltage window."""


def make_sample(rig: Rig, time_s: float, scan: Scan | None, tester: TesterReading | None) -> Sample:
    wiring = rig.wiring
    first_temperature = len(wiring.voltage_channels)
    first_shunt = first_temperature + len(wiring.temperature_channels)
    values = scan.values if scan else [nan] * (first_shunt + len(wiring.current_channels))
    return Sample(
        time_s,
        tester.current_a if tester else nan,
        tester.voltage_v if tester else nan,
        values[:first_temperature],
        values[first_temperature:first_shunt],
        [volts / wiring.shunt_ohm for volts in values[first_shunt:]],
        bool(tester and tester.voltage_limited),
    )


def invalid_channels(rig: Rig, scan: Scan) -> list[str]:
    channels = rig.channels
    return [f"channel {channels[i].name} is invalid ({why})" for i, why in scan.invalid.items()]


class Sampler:
    def __init__(self, rig: Rig, limits: Limits, outages: Outages) -> None:
        self._rig = rig
        self._limits = limits
        self._outages = outages
        self._tester: TesterReading | None = None
        self._unchanged_since: Sample | None = None
        self.scanned_s = (nan, nan)
        """When the last scan was asked for and when it came, on the rig's clock, or NaN."""

    def take(self, time_s: float) -> Sample:
        clock = self._rig.clock
        asked_s = clock.now()
        scan = self._outages.attempt("logger", self._rig.logger.scan)
        self.scanned_s = (asked_s, clock.now()) if scan else (nan, nan)
        self._tester = self._outages.attempt("tester", self._rig.tester.measure)
        sample = make_sample(self._rig, time_s, scan, self._tester)
        if scan and scan.invalid:
            why = "; ".join(invalid_channels(self._rig, scan))
            self._outages.failed("logger readings", why, asked_s)
        elif scan and self._is_stale(sample):
            why = "stale: they stand still as the pack moves"
            self._outages.failed("logger readings", why, asked_s)
        elif scan:
            self._outages.recovered("logger readings")
        return sample

    def check(self, sample: Sample, output_on: bool) -> None:
        if (tester := self._tester) and tester.trip:
            raise Abort(f"tester: it tripped: {tester.trip}")
        if tester and tester.output_on != output_on:
            raise Abort(f"tester: its output went {'on' if tester.output_on else 'off'} by itself")
        self._limits.check_current(sample.current_a)
        self._limits.check_cells(sample.voltage_v, sample.temperature_c, sample.cell_current_a)
        self._outages.check()

    def expect_a_step(self) -> None:
        """A switching can move the pack's voltage and no cell's."""
        self._unchanged_since = None

    def _is_stale(self, sample: Sample) -> bool:
        since = self._unchanged_since
        if since is None or sample.voltage_v != since.voltage_v:
            self._unchanged_since = sample
            return False
        moved_v = abs(sample.pack_voltage_v - since.pack_voltage_v)
        return moved_v > _STALE_MOVE_V * self._rig.bench.pack.series
