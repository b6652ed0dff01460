"""What the pytest fixtures hand to a test."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import diagnosis
import recordings
from bench.api import run
from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.config.loading import Source
from bench.connection import Connection, connect
from bench.errors import RunAborted, RunInterrupted
from bench.expectations import judge_expectations
from bench.paths import unused_path
from bench.reports.comparison import comparison
from bench.rig.rig import hardware_rig
from bench.safety.lock import BenchBusy, BenchLock
from bench.safety.safe_command import secure_and_describe
from bench.session.client import Session
from diagnosis import Diagnosis, Verdict
from diagnosis.registry import Choice
from recordings import Recording
from recordings.faults import not_injected


@dataclass(frozen=True)
class Trial:
    """A recording, and what a diagnoser made of it."""

    recording: Recording
    diagnosis: Diagnosis

    def assert_diagnosed(
        self, kind: str, location: int, *, within_s: float, size_within: float | None = None
    ) -> Verdict:
        """Each such injected fault is found this soon after it can show, and sized this closely
        (as a fraction). Returns the first one's verdict."""
        __tracebackhide__ = True
        outcomes = self.diagnosis.score.outcomes if self.diagnosis.score else ()
        planned = (
            f for f in self.recording.faults or () if (f.kind, f.location) == (kind, location)
        )
        if missing := not_injected(planned):
            raise AssertionError(f"The test proves nothing: {missing[0]}.")
        verdicts = []
        for outcome in outcomes:
            if (outcome.fault.kind, outcome.fault.location) != (kind, location):
                continue
            what, error = f"The {kind} at {location}", outcome.size_error
            if outcome.verdict is None or outcome.visible_delay_s is None:
                raise AssertionError(f"{what} was not found: {outcome.result.replace('_', ' ')}.")
            if outcome.visible_delay_s > within_s:
                raise AssertionError(
                    f"{what} took {outcome.visible_delay_s:g} s, not {within_s:g}."
                )
            if size_within is not None and (error is None or error > size_within):
                sizes = f"{outcome.verdict.size}, and is {outcome.fault.size}"
                raise AssertionError(f"{what} was sized at {sizes}.")
            verdicts.append(outcome.verdict)
        if not verdicts:
            raise AssertionError(f"No {kind} at {location} is known to have been injected.")
        return verdicts[0]

    def assert_expectations(self) -> None:
        """The experiment has at least one `[[expect]]`, and the BMS passed them all."""
        __tracebackhide__ = True
        if not (judgements := judge_expectations(self.recording)):
            raise AssertionError("The test proves nothing: the experiment has no [[expect]].")
        if unmet := [str(each) for each in judgements if each.result != "passed"]:
            raise AssertionError("\n".join(unmet))

    def assert_no_false_alarm(self) -> None:
        """Where the truth is unknown, any verdict counts as one."""
        __tracebackhide__ = True
        score = self.diagnosis.score
        for verdict in score.unmatched if score else self.diagnosis.verdicts:
            raise AssertionError(
                f"False alarm: {verdict.kind} at {verdict.location}, at {verdict.time_s:g} s."
            )


class Trials:
    """One test's recordings, to be kept and shown if it fails."""

    def __init__(self, folder: Path, name: str) -> None:
        self._path = folder / f"{name}.h5"
        self._made: list[tuple[Recording, Diagnosis | None]] = []
        self.connections: list[Connection] = []

    def new_path(self) -> Path:
        return unused_path(self._path)

    def add(self, recording: Recording) -> None:
        self._made.append((recording, None))

    def diagnose(self, recording: Recording, diagnoser: Choice, **options: Any) -> Trial:
        self.add(recording)
        result = diagnosis.replay(recording, diagnoser, **options)
        self._made[-1] = recording, result
        return Trial(recording, result)

    def keep(self) -> str:
        """Write out what is only in memory. Return where it is, and injected against diagnosed."""
        for connection in self.connections:
            with suppress(RunAborted):
                connection.close()
            if not any(made is connection.recording for made, _ in self._made):
                self.add(connection.recording)
        self.connections.clear()
        lines = []
        for recording, result in self._made:
            if recording.path is None:
                recording = replace(recording, path=str(self.new_path()))
                recordings.write(recording, str(recording.path))
            lines.append(f"Recording: {recording.path}")
            if result:
                headings, rows = comparison(result)
                for row in (headings, *rows):
                    lines.append(" | ".join(f"{', '.join(cell.splitlines()):<44}" for cell in row))
        self._made.clear()
        return "\n".join(line.rstrip() for line in lines)


class TrialBench:
    """The `bench` fixture."""

    def __init__(self, bench: Bench, trials: Trials, session: Session | None = None) -> None:
        self.bench, self._session = bench, session
        self._trials = trials

    def run(
        self,
        experiment: Source | Experiment,
        diagnoser: Choice = None,
        *,
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> Trial:
        """Run an experiment (a file, or a mapping with its keys) and diagnose it."""
        __tracebackhide__ = True
        out = None if self.bench.virtual else self._trials.new_path()
        try:
            recording = run(experiment, self.bench, out, seed=seed)
        except RunAborted as aborted:
            if aborted.recording:
                self._trials.add(aborted.recording)
            raise
        return self._trials.diagnose(recording, diagnoser, options=options)

    def connect(self, **options: Any) -> Connection:
        """Begin a run that the test steers. It takes the keywords of `packbench.connect`."""
        out = None if self.bench.virtual else self._trials.new_path()
        self._trials.connections.append(connection := connect(self.bench, out, **options))
        return connection

    def make_safe(self) -> None:
        """Close the test's connections, and undo whatever else it did to the rig."""
        try:
            for connection in self._trials.connections:
                connection.close()
        finally:
            self._make_rig_safe()

    def _make_rig_safe(self) -> None:
        if self._session is None:
            return
        try:
            self._session.make_safe()
        except (RunAborted, RunInterrupted):  # The hold is over: the bench may be someone else's.
            with suppress(BenchBusy), BenchLock(self.bench).held():
                secure_and_describe(hardware_rig(self.bench))


class Replayer:
    """The `replay` fixture."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials

    def __call__(
        self, recording: Recording | str | PathLike[str], diagnoser: Choice = None, **options: Any
    ) -> Trial:
        """Takes the arguments of `diagnosis.replay`."""
        loaded = recording if isinstance(recording, Recording) else recordings.read(Path(recording))
        return self._trials.diagnose(loaded, diagnoser, **options)
