"""Taking one sample, and judging whether the run may go on."""

from collections import Counter
from collections.abc import Sequence
from math import nan

from bench.config.limits import Limits
from bench.control.outages import Outages
from bench.control.shunt_check import ShuntCheck
from bench.errors import Abort, TesterStopped
from bench.rig.rig import Rig
from bench.rig.sample import Sample, input_problems, invalid_channels, make_sample
from drivers import Scan, TesterReading

# A logger is stale if all its voltages stand still while the tester sees each cell move this far.
_STALE_MOVE_V = 0.01


class Sampler:
    """Reads the instruments, and judges what they say."""

    def __init__(self, rig: Rig, limits: Limits, outages: Outages) -> None:
        self._rig = rig
        self._limits = limits
        self._outages = outages
        self._tester: TesterReading | None = TesterReading(nan, nan, output_on=False)
        self._scanners = {name: logger.scan for name, logger in rig.loggers.items()}
        self._scans: dict[str, Scan | None] = {}
        cells = rig.channels.of_signal("voltage_v")
        self._cells_on = Counter(channel.instrument for channel in cells)
        self._unchanged_since: dict[str, tuple[Sequence[float], float]] = {}
        self._shunt = ShuntCheck()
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
        """Scan every logger, side by side, and then read the tester."""
        rig, outages = self._rig, self._outages
        asked_s = rig.clock.now()
        begun = rig.side_by_side(self._scanners)
        self._scans = {name: outages.attempt(name, scan, asked_s) for name, scan in begun.items()}
        self.scanned_s = (asked_s, rig.clock.now()) if any(self._scans.values()) else (nan, nan)
        self._tester = outages.attempt("tester", rig.tester.measure)
        sample = make_sample(rig.channels, time_s, self._scans, self._tester)
        for name, scan in self._scans.items():
            if scan and scan.invalid:
                why = "; ".join(invalid_channels(rig.channels, name, scan))
                outages.failed(f"{name} readings", why, asked_s)
            elif scan and self._is_stale(name, scan, sample.pack_voltage_v):
                why = "stale: they stand still as the pack moves"
                outages.failed(f"{name} readings", why, asked_s)
            elif scan:
                outages.recovered(f"{name} readings")
        return sample

    def check(self, sample: Sample, output_on: bool) -> None:
        if (tester := self._tester) and tester.trip:
            raise TesterStopped(f"tester: it tripped: {tester.trip}")
        if tester and tester.output_on != (output_on and bool(self._rig.tester_parts)):
            if tester.output_on:
                raise Abort("tester: its output went on by itself")
            raise TesterStopped("tester: its output went off by itself")
        self.check_readings(sample)

    def check_readings(self, sample: Sample) -> None:
        """Judge all but the tester's own state."""
        self._limits.check_current(sample.current_a)
        self._limits.check_cells(sample.voltage_v, sample.temperature_c, sample.cell_current_a)
        for problem in input_problems(self._rig.channels, sample, self._scans):
            raise Abort(problem)
        if self._rig.tester_parts and (by_tester := sample.signals.get("tester_a")):
            self._limits.check_current(by_tester[0])
            self._shunt.check(sample.time_s, sample.current_a, by_tester[0])
        self._outages.check()

    def expect_a_step(self) -> None:
        """A switching can move the pack's voltage and no cell's."""
        self._unchanged_since.clear()

    def _is_stale(self, logger: str, scan: Scan, pack_v: float) -> bool:
        volts, since = scan.values[: self._cells_on[logger]], self._unchanged_since.get(logger)
        if since is None or not volts or volts != since[0]:
            self._unchanged_since[logger] = volts, pack_v
            return False
        return abs(pack_v - since[1]) > _STALE_MOVE_V * self._rig.bench.pack.series
