"""Learn a rig's wiring, sensors and noise from healthy runs, for the `residual` diagnoser."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from diagnosis.calibration.tuning import Tuning, rounded
from diagnosis.residual.diagnoser import ALARM_LEVEL, LearningDiagnoser, ResidualDiagnoser
from diagnosis.residual.options import HIGHEST_THRESHOLD, ResidualOptions, RigValues
from diagnosis.verdicts import Pack
from recordings import InputError, Signals
from recordings.layout import SwitchState, format_state

_FEWEST_LOADED_ROWS, _FEWEST_IN_A_STATE = 100, 3
_USUAL_THRESHOLD = ResidualOptions().threshold


def tune_residual(pack: Pack, runs: Sequence[Signals], margin: float) -> Tuning:
    """Run the filter over each run in turn, the longest first, and keep where it ends."""
    rig: RigValues | None = None
    loaded_rows: Counter[SwitchState] = Counter()
    for run in sorted(runs, key=len, reverse=True):
        learner = LearningDiagnoser(pack, rig)
        learner.update(run)
        loaded_rows += learner.loaded_rows
        if learnt := learner.learnt():
            learnt["out_of_step"] |= bool(rig and rig.out_of_step)
            if pack.layout.circuit.gated:
                states = [s for s, rows in loaded_rows.items() if rows >= _FEWEST_IN_A_STATE]
                learnt["states"] = [format_state(state, pack.layout) for state in states]
            rig = RigValues.checked(_rounded(learnt), "what was learnt is absurd")
    if rig is None or loaded_rows.total() < _FEWEST_IN_A_STATE:
        raise InputError(
            "no row shows the pack under load, so its wiring cannot be measured. Give a run with "
            "a drive cycle, and check the cell."
        )
    warnings = []
    if loaded_rows.total() < _FEWEST_LOADED_ROWS:
        warnings.append(
            f"too short: only {loaded_rows.total()} rows are under load, and the wiring needs "
            f"{_FEWEST_LOADED_ROWS}. Expect false verdicts under a heavier load."
        )
    level = max(_healthy_level(pack, rig, run) for run in runs)
    (threshold,) = rounded([np.clip(margin * level, _USUAL_THRESHOLD, HIGHEST_THRESHOLD)])
    options = ResidualOptions(threshold=threshold, calibration_rows=0, rig=rig)
    return Tuning(options, threshold / max(level, 1.0), warnings)


def _healthy_level(pack: Pack, rig: RigValues, run: Signals) -> float:
    """The highest level kept for two rows. Alarms are left out: they are splits, or warned of."""
    diagnoser = ResidualDiagnoser(pack, rig=rig)
    diagnoser.update(run)
    levels = diagnoser.evidence()[ALARM_LEVEL].values
    kept = np.minimum(levels[:-1], levels[1:])
    return float(kept[kept < _USUAL_THRESHOLD].max(initial=0.0))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return rounded(value.round(7) + 0.0)
    return rounded([value])[0] if isinstance(value, float) else value
