"""Differences that were there from the first row, which calibration takes as normal."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from diagnosis.residual.bank import Bank
from diagnosis.residual.cells import Cells
from diagnosis.residual.kalman import Innovations
from diagnosis.verdicts import Candidate, Observation

_LEAKS = ("bypass_leak", "active_leak", "short")
_JOINTS = ("contact_resistance", "connection")
_BUSBARS = ("positive_busbar", "negative_busbar")
_KINDS = (*_LEAKS, *_JOINTS, "cell_resistance", "cell_ocv")

# The least that is worth saying.
_LEAK_C = 0.03
_JOINT_OHM, _JOINT_SHARE = 5e-3, 0.3
"""The larger of this, and this share of a cell's resistance."""
_CELL_SHARE = 0.45
_OCV_V = 0.08
_LEAST_SCORE = 1.3
"""Against the tolerances, which are wide: it keeps out only what the rows have not measured."""
_LEAK_SCORE = 2.0
"""A leak's only rival is the offset of the current sensors."""
_FEWEST_ROWS, _MOST_NAMED = 30, 5
_LOADED_ROWS = 200
"""The test ends after so many rows under load, lest a later change pass for a standing one."""


class StandingDifferences:
    """A likelihood ratio test of each fault with its onset before the first row.

    A common error is within the filter's tolerances, so what it finds is relative to the others.
    """

    def __init__(self, bank: Bank, cells: Cells) -> None:
        # The busbars that carry the whole current are in series with the pack's own leads.
        parallel = bank.layout.parallel
        positive, negative = (bank.of(kind).reshape(-1, parallel) for kind in _BUSBARS)
        tested = np.r_[bank.of(*_KINDS), positive[:, 1:].ravel(), negative[:, :-1].ravel()]
        self._sites = [bank.sites[index] for index in tested]
        self._slopes = np.eye(bank.size)[:, tested]
        self._correlation, self._gram = np.zeros(len(tested)), np.zeros((len(tested),) * 2)
        self._cells, self._layout, self._rows = cells, bank.layout, 0
        self._loaded_rows, self._time_s = 0, -np.inf
        self._start = self._time_s, 0, self._correlation, self._gram
        self._earlier = deque([self._start], maxlen=5)

    def update(self, row: Innovations, is_loaded: bool) -> None:
        """Add a row's evidence."""
        if self._loaded_rows >= _LOADED_ROWS:
            return
        self._loaded_rows, self._time_s = self._loaded_rows + is_loaded, row.time_s
        self._slopes[: len(row.transition)] += row.transition @ self._slopes
        if row.gain is not None:
            signatures = row.signatures @ self._slopes
            self._slopes -= row.gain @ signatures
            self._correlation = self._correlation + row.residuals @ signatures
            self._gram = self._gram + signatures.T @ signatures
            self._rows += 1
            if self._rows % _FEWEST_ROWS == 0:
                self._earlier.append((row.time_s, self._rows, self._correlation, self._gram))

    def end_before(self, onset_s: float) -> None:
        """End the test, and forget the rows since a fault began."""
        self._loaded_rows = _LOADED_ROWS
        if self._earlier and onset_s <= self._time_s:
            before = [each for each in self._earlier if each[0] < onset_s]
            _, self._rows, self._correlation, self._gram = before[-1] if before else self._start
        self._earlier.clear()

    def observations(self) -> Iterator[Observation]:
        """The clearest first. Each is taken out before the next is sought."""
        correlation, gram = self._correlation.copy(), self._gram.copy()
        least_size, least_score = np.array([self._least(site.kind) for site in self._sites]).T
        signed = np.array([site.kind == "cell_ocv" for site in self._sites])
        contacts = [site.kind == "contact_resistance" for site in self._sites]
        for _ in range(_MOST_NAMED * (self._rows >= _FEWEST_ROWS)):
            weights = np.maximum(gram.diagonal(), 1e-30)
            sizes = correlation / weights
            magnitudes = np.where(signed, abs(sizes), sizes)
            # Too little wiring in the other rows would show as too much in every cell of one.
            rows = sizes[contacts].reshape(-1, self._layout.parallel)
            if rows.shape[1] > 1:
                magnitudes[contacts] = (rows - np.sort(rows)[:, -2:-1].clip(0)).ravel()
            scores = magnitudes * np.sqrt(weights)
            scores[(magnitudes < least_size) | (scores < least_score)] = 0
            if not scores[best := int(scores.argmax())]:
                return
            least_score[[site.location == self._sites[best].location for site in self._sites]] = (
                np.inf
            )
            yield self._describe(self._sites[best], float(sizes[best]))
            correlation -= gram[best] * sizes[best]
            gram -= np.outer(gram[best], gram[best]) / weights[best]

    def _least(self, kind: str) -> tuple[float, float]:
        cells = self._cells
        cell_ohm = float(np.median(cells.calibrated_r0_ohm))
        if kind in _LEAKS:
            return _LEAK_C * cells.capacity_ah / float(np.median(cells.source_v)), _LEAK_SCORE
        if kind in (*_JOINTS, *_BUSBARS):
            return max(_JOINT_OHM, _JOINT_SHARE * cell_ohm), _LEAST_SCORE
        return (_OCV_V, 0.5) if kind == "cell_ocv" else (_CELL_SHARE * cell_ohm, _LEAST_SCORE)

    def _describe(self, site: Candidate, size: float) -> Observation:
        kind, at = site
        cell = f"{'cell' if self._layout.circuit.switched else 'module'} {at}"
        if kind in _LEAKS:
            first = at - (at - 1) % self._layout.parallel
            where = {
                "bypass_leak": f"a bypass switch of cells {first} to "
                f"{first + self._layout.parallel - 1}",
                "active_leak": f"the active switch of {cell}",
                "short": cell,
            }[kind]
            at = first if kind == "bypass_leak" else at
            name, what = "standing_leak", f"about {1 / size:.2g} ohm leaks across {where}"
        elif kind in (*_JOINTS, *_BUSBARS):
            where = {
                "connection": f"wire {at}",
                "contact_resistance": f"the contact or switch of {cell}",
            }.get(kind, f"the {kind.replace('_', ' ')} at {cell}")
            name, what = (
                "bad_joint",
                f"{where} has about {1e3 * size:.0f} mohm more than the others",
            )
        elif kind == "cell_resistance":
            name, what = "weak_cell", f"{cell} has about {1e3 * size:.2g} mohm more than the others"
        else:
            name, side = ("low_cell", "below") if size < 0 else ("high_cell", "above")
            what = f"{cell} rests about {1e3 * abs(size):.0f} mV {side} the others"
        return Observation(name, f"{what}, from the start.", at)
