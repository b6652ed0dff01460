"""One run of a campaign, as a worker does it: play it if need be, then diagnose it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench.campaigns.cases import Case
from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.errors import RunAborted
from bench.running import run
from diagnosis import replay
from recordings import InputError, Recording, read


@dataclass(frozen=True)
class Job:
    recording: Path
    diagnosers: Mapping[str, str]
    """Each diagnoser, by the key under which its findings are kept."""
    case: Case | None = None
    """None where the recording is there already."""
    experiment: Experiment | None = None
    bench: Bench | None = None

    def __call__(self) -> dict[str, Any]:
        """The run's record: plain data, the same wherever it was made."""
        recording = self._played() if self.case else read(self.recording)
        time_s, charge_ah = recording.signals.time_s, recording.extras.get("charge_ah", np.empty(0))
        return {
            "status": recording.status or "complete",
            "reason": recording.reason,
            "hours": float(np.ptp(time_s)) / 3600 if len(time_s) else 0.0,
            "charge_ah": float(charge_ah[-1]) if len(charge_ah) else 0.0,
            "findings": {key: _findings(recording, name) for key, name in self.diagnosers.items()},
        }

    def _played(self) -> Recording:
        assert self.case and self.experiment and self.bench
        experiment, bench = self.case.experiment(self.experiment), self.case.bench(self.bench)
        real = not bench.virtual
        try:
            return run(
                experiment,
                bench,
                self.recording,
                seed=self.case.seed,
                force=not real,
                progress=real,
            )
        except RunAborted as aborted:
            if real or aborted.recording is None:
                raise
            return aborted.recording


def _findings(recording: Recording, diagnoser: str) -> dict[str, Any]:
    try:
        diagnosis = replay(recording, diagnoser)
    except InputError as error:
        return {"error": str(error).removeprefix(f"{recording.path}: ")}
    score = diagnosis.score
    outcomes: Sequence[Any] = score.outcomes if score else ()
    return {
        "scored": score is not None,
        "outcomes": [o.to_json() | {"verdict": o.verdict and asdict(o.verdict)} for o in outcomes],
        "unmatched": [asdict(v) for v in (score.unmatched if score else diagnosis.verdicts)],
    }
