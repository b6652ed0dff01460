"""One run of a campaign, as a worker does it: play it if need be, then diagnose it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.api import RunOptions, plan_run, record
from bench.campaigns.cases import Case
from bench.campaigns.diagnosers import NamedDiagnoser
from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.errors import RunAborted
from bench.expectations import judge_expectations
from bench.session.client import Session
from diagnosis import Diagnosis, replay
from diagnosis.registry import BUILT_IN
from recordings import InputError, Recording, read
from recordings.faults import not_injected
from recordings.summary import missed_samples


@dataclass(frozen=True)
class Job:
    recording: Path
    diagnosers: Mapping[str, NamedDiagnoser]
    """Each diagnoser, by the key under which its findings are kept."""
    case: Case | None = None
    """None where the recording is there already."""
    experiment: Experiment | None = None
    bench: Bench | None = None

    def __call__(self, session: Session | None = None) -> dict[str, Any]:
        """The run's record: plain data, the same wherever it was made."""
        recording = self._played(session) if self.case else read(self.recording)
        time_s, charge_ah = recording.signals.time_s, recording.extras.get("charge_ah", np.empty(0))
        status, reason = str(recording.status or "complete"), recording.reason
        if status == "complete" and (missing := not_injected(recording.faults or ())):
            status, reason = "failed", "; ".join(missing)
        return {
            "status": status,
            "reason": reason,
            "hours": float(np.ptp(time_s)) / 3600 if len(time_s) else 0.0,
            "missed_samples": missed_samples(recording),
            "charge_ah": float(charge_ah[-1]) if len(charge_ah) else 0.0,
            "expectations": [
                j for j in judge_expectations(recording) if j.result != "no such fault"
            ],
            "findings": {key: _findings(recording, e) for key, e in self.diagnosers.items()},
        }

    def _played(self, session: Session | None) -> Recording:
        assert self.case and self.experiment and self.bench
        experiment, bench = self.case.experiment(self.experiment), self.case.bench(self.bench)
        real = not bench.virtual
        options = RunOptions(
            self.recording, self.case.seed, force=not real, progress=real, notifies=False
        )
        try:
            return record(plan_run(experiment, bench, options), options, session)
        except RunAborted as aborted:
            if real or aborted.recording is None:
                raise
            return aborted.recording


def _findings(recording: Recording, diagnoser: NamedDiagnoser) -> dict[str, Any]:
    try:
        diagnosis = replay(recording, diagnoser.name, options=diagnoser.options)
        _refuse_foresight(recording, diagnoser, diagnosis)
    except InputError as error:
        return {"error": str(error).removeprefix(f"{recording.path}: ")}
    score = diagnosis.score
    outcomes: Sequence[Any] = score.outcomes if score else ()
    return {
        "chosen": diagnosis.diagnoser if diagnoser.name == "default" else None,
        "scored": score is not None,
        "outcomes": [o.to_json() | {"verdict": o.verdict and asdict(o.verdict)} for o in outcomes],
        "unmatched": [asdict(v) for v in (score.unmatched if score else diagnosis.verdicts)],
    }


def _refuse_foresight(
    recording: Recording, diagnoser: NamedDiagnoser, diagnosis: Diagnosis
) -> None:
    """Rows come in blocks, so a user's diagnoser could date a verdict before it knew of it."""
    if diagnosis.diagnoser in BUILT_IN or not diagnosis.verdicts:
        return
    said_s, signals = diagnosis.verdicts[0].time_s, recording.signals
    so_far = replace(recording, signals=signals[signals.time_s <= said_s], faults=None)
    if not replay(so_far, diagnoser.name, options=diagnoser.options).verdicts:
        raise InputError(
            f"it looks ahead: it dates a verdict at {said_s:g} s, but gives none from the rows up "
            "to then. Set time_s to the last row that the verdict rests on."
        )
