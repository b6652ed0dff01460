"""Taking one sample, and judging whether the run may go on."""

from math import nan

from bench.config.limits import Limits
from bench.control.outages import Outages
from bench.errors import Abort
from bench.rig.rig import Rig
from bench.rig.sample import Sample, invalid_channels, make_sample
from drivers import TesterReading

# A logger is stale if all its voltages stand still while the tester sees each cell move this far.
_STALE_MOVE_V = 0.01


class Sampler:
    """Reads the instruments, and judges what they say."""

    def __init__(self, rig: Rig, limits: Limits, outages: Outages) -> None:
        self._rig = rig
        self._limits = limits
        self._outages = outages
        self._tester: TesterReading | None = TesterReading(nan, nan, output_on=False)
        self._unchanged_since: Sample | None = None
        self.scanned_s = (nan, nan)
        """When the last scan was asked for and when it came, on the rig's clock, or NaN."""

    @property
    def output_on(self) -> bool | None:
        """What the tester last said of its output, or None if it did not answer."""
        return self._tester and self._tester.output_on

    def expect_output_on(self) -> None:
        """The output is about to be switched, so what the tester last said no longer holds."""
        self._tester = None

    def take(self, time_s: float) -> Sample:
        clock = self._rig.clock
        asked_s = clock.now()
        scan = self._outages.attempt("logger", self._rig.logger.scan)
        self.scanned_s = (asked_s, clock.now()) if scan else (nan, nan)
        self._tester = self._outages.attempt("tester", self._rig.tester.measure)
        sample = make_sample(self._rig.channels, time_s, scan, self._tester)
        if scan and scan.invalid:
            why = "; ".join(invalid_channels(self._rig.channels, scan))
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
