"""Whether the steps that an inquiry found are large, lasting and plain enough to speak of."""

import numpy as np

from diagnosis.signature.changes import SMALLEST_V, Scales
from diagnosis.signature.comparing import LAG_DISTRUST
from diagnosis.signature.fitting import Step
from diagnosis.signature.inquiry import DETECTION, Finding
from diagnosis.signature.kalman import DISCHARGE_V_S
from diagnosis.signature.state import CHECKPOINT_ROWS
from diagnosis.signature.tracker import Tracker

GLITCH_ROWS, GLITCH_S = 2, 1.5
"""A change must outlast both."""
DEAD_BAND_STEPS = 3.5
"""An instrument with less noise than its resolution may stick, then jump a few steps."""
SKEW_LEFT, SKEW_ROWS = 0.3, 48
"""The share of the typical skew, over so many rows, that may be left in a reading."""
LEAST_SKEW_V = 0.01
"""The typical skew is taken to be at least this while the scan lags."""
KNEE_V, KNEE_SHARE = 3.5, 0.3
"""Under this, cells are nearly empty, and each does things of its own under load: as much as this
share of the furthest that any has lately stood from the rest."""
FAINT, FAINT_DETECTION = 2.5, 50.0
"""Log odds a row. A step that shows less in each is more like drift, and needs more in all."""
STEEPEST_DRIFT_V = 1.2
"""Per whole discharge. A faint step must outrun what a bend in the voltage curve could do."""
STALE_S = 8.0
"""Loggers may write one scan several times over, for up to this long."""
SLIGHT_V, SLIGHT_ROWS, SLIGHT_S = 1.8e-3, 10, 8.0
"""A smaller step must last longer, to be told from a kink in the open-circuit voltage."""
PATIENCE_S, PATIENCE_ROWS = 30.0, 6
"""How long to wait for the rows that would tell two faults apart, before naming both."""
LONGEST_WAIT_ROWS = CHECKPOINT_ROWS // 2 - 4
"""An onset any older may have left the window."""


def smallest_v(tracker: Tracker) -> float:
    """Below this a step is no fault: coarse readings, skewed scans and the knee leave such."""
    slots = tracker.slots(max(tracker.rows - SKEW_ROWS, 0), tracker.rows)
    rows, apart_v = tracker.history.rows[slots], 0.0
    if tracker.now["slow_v"] < KNEE_V:
        expected_v = tracker.history.values[slots] - tracker.history.errors[slots]
        apart_v = (abs(expected_v) * tracker.filters.trusted).max()
    skews_v = np.maximum(rows["skew_v"], rows["distrust_v"] / LAG_DISTRUST)
    skew_v = np.median(skews_v[skews_v > 0]) if np.count_nonzero(skews_v) > 2 else 0.0
    skew_v = max(skew_v, LEAST_SKEW_V * tracker.lagging)
    dithered = tracker.filters.noise[:-1].min() > tracker.step_v**2 / 4
    steps = 2.0 if dithered else DEAD_BAND_STEPS
    return float(max(SMALLEST_V, steps * tracker.step_v, SKEW_LEFT * skew_v, KNEE_SHARE * apart_v))


def convincing(step: Step, finding: Finding, scales: Scales) -> bool:
    if step.evidence < DETECTION or step.rows <= GLITCH_ROWS or step.height_v < scales.smallest_v:
        return False
    since = finding.window.past.rows[step.onset :]
    if step.evidence < FAINT * step.rows:
        discharged = abs(since["charge"].sum()) * since["ohm"][-1] / DISCHARGE_V_S
        if step.evidence < FAINT_DETECTION or step.height_v < STEEPEST_DRIFT_V * discharged:
            return False
    lasted_s = since["time_s"][-1] - since["time_s"][0]
    if step.height_v < max(SLIGHT_V, 1.3 * scales.smallest_v):
        return len(since) >= LONGEST_WAIT_ROWS - 4 or (
            len(since) > SLIGHT_ROWS and lasted_s > SLIGHT_S
        )
    fresh = np.count_nonzero(~since["repeated"])
    return bool(lasted_s > (GLITCH_S if fresh > GLITCH_ROWS else STALE_S))


def worth_waiting(finding: Finding, convinced: list[Step]) -> bool:
    """Might a few more rows settle what the convincing steps are, or a step beside them?"""
    window, onset = finding.window, min(step.onset for step in convinced)
    waited_s, rows = window.time_s[-1] - window.time_s[onset], len(window) - onset
    doubtful = any(step.named != (step in convinced) for step in finding.steps)
    if doubtful and rows < 2 * PATIENCE_ROWS:
        return True
    patient = rows < PATIENCE_ROWS or (waited_s < PATIENCE_S and rows < LONGEST_WAIT_ROWS)
    # The filters soon learn a weak step, and its evidence fades: name it now and refine it later.
    fading = rows >= PATIENCE_ROWS and min(step.evidence for step in convinced) < 2 * DETECTION
    return finding.separable and patient and not fading
