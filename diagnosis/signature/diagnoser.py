"""The diagnoser itself: passes each block through the layers, in the order of its rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from diagnosis.readings import Readings
from diagnosis.readings.marking import as_floats
from diagnosis.signature.abrupt import SEARCH_ROWS, AbruptFaults
from diagnosis.signature.averages import Averages
from diagnosis.signature.fault_log import FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.gradual import GradualFaults
from diagnosis.signature.gross import GrossEvents
from diagnosis.signature.joints import find_bad_joint
from diagnosis.signature.jumps import clear_returned, on_jump
from diagnosis.signature.leaks import Leaks
from diagnosis.signature.limits import FEWEST_MODULES, SURE
from diagnosis.signature.model import WINDOW_ROWS, MarkedRows
from diagnosis.signature.rivals import Rivals
from diagnosis.signature.standing import standing_differences
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import InputError, Signals

STATISTICS = "step in a voltage", "step in a resistance", "slow drift"
REVIEW_ROWS = 3 * WINDOW_ROWS // 4
"""The slower layers look at the filters this often."""


class SignatureDiagnoser:
    """Finds shorts, bad connections, open cells and sensor faults in a series pack."""

    def __init__(self, pack: Pack) -> None:
        layout = pack.layout
        if layout.circuit.switched:
            raise InputError(
                f"the signature diagnoser is for series-parallel packs, and this is a "
                f"{layout.topology}. Use --diagnoser residual."
            )
        if layout.series < FEWEST_MODULES:
            raise InputError(
                f"the signature diagnoser compares modules with one another, so it needs the "
                f"voltages of at least {FEWEST_MODULES}, and there are {layout.series}."
            )
        self._readings = Readings(layout.series, FEWEST_MODULES)
        self._log = log = FaultLog(layout)
        self._bank = bank = FilterBank(layout.series)
        self._rivals = Rivals(bank, log)
        self._averages = Averages(layout.series)
        self._gross = GrossEvents(bank, log)
        self._abrupt = AbruptFaults(pack, bank, log, self._rivals)
        self._gradual = GradualFaults(layout, bank, log, self._rivals)
        self._leaks = Leaks(self._averages, bank, log)
        self._review_rows = REVIEW_ROWS
        self._statistics = np.zeros((0, len(STATISTICS)))

    def update(self, block: Signals) -> Sequence[Verdict]:
        """Take the next rows; return the verdicts that are new or revised."""
        marks = self._readings.mark(block)
        rows = MarkedRows(
            as_floats(block.time_s, len(block)),
            as_floats(block.voltage_v, len(block)),
            as_floats(block.pack_voltage_v, len(block)),
            np.zeros_like(marks.valid),
            *(getattr(marks, name) for name in MarkedRows._fields[4:]),
        )
        self._statistics = np.zeros((len(block), len(STATISTICS)))
        # Each layer runs ahead to its next news, which waits until the filters have caught up.
        row = 0
        while row < len(block):
            scanned = self._gross.scan(rows, marks, row)
            while row < scanned:
                averaged = self._averages.add(rows, range(row, scanned))
                while row < averaged:
                    row = self._filter(rows, range(row, averaged))
                self._leaks.review()
            self._gross.report(rows, row - 1)
        return self._log.news()

    def observations(self) -> Sequence[Observation]:
        """Standing differences, and what could not be judged. With no usable row it refuses."""
        self._readings.require_usable()
        bank, faulty = self._bank, {j for f in self._log.active for j in f.change.channels}
        observed = [*standing_differences(self._averages, faulty), *self._rivals.observations()]
        if bank.rows < SEARCH_ROWS:
            message = f"only {bank.rows} rows with new readings: all but gross faults take about"
            observed.append(Observation("too_short", f"{message} {SEARCH_ROWS}"))
        for kind, count, what in (
            ("glitch", bank["glitches"], "readings that jumped for a row or two, ignored"),
            ("scan_skew", bank["skewed_rows"], "scans that a step of the load fell inside"),
        ):
            if count:
                observed.append(Observation(kind, f"{what}: {count}"))
        return [*observed, *self._readings.observations()]

    def evidence(self) -> Mapping[str, Evidence]:
        """The largest alarm statistics and drift of any channel, for the latest block."""
        return {
            name: Evidence(values, np.full(len(values), SURE))
            for name, values in zip(STATISTICS, self._statistics.T, strict=True)
        }

    def _filter(self, rows: MarkedRows, span: range) -> int:
        """Run the filters until they need a decision, and make it. Return the next row."""
        bank, refinements = self._bank, self._abrupt.refinements
        due_rows = min(refinements.due_rows, self._review_rows)
        row = bank.step(rows, span, due_rows, self._statistics)
        self._statistics[span.start : row, 2] = self._gradual.score
        if (channel := bank["alarm"]) >= 0:
            self._abrupt.on_alarm(channel)
        if (module := bank["jump"]) >= 0:
            on_jump(module, bank, self._log, self._rivals, refinements)
        if bank.rows >= due_rows:
            refinements.review()
        if bank.rows >= self._review_rows:
            self._review_rows += REVIEW_ROWS
            clear_returned(bank, self._log)
            find_bad_joint(bank, self._log)
            self._gradual.review()
        return row
