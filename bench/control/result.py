"""How a run ended. The exit code, the JSON and the recording's status all come from this."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from bench.errors import RunAborted, RunInterrupted
from bench.safety.stopping import Stop
from recordings import Recording, read
from recordings.model import Status


@dataclass(frozen=True)
class RunResult:
    """How a run ended."""

    status: Status
    reason: str | None = None
    """Why it was aborted or, if it is complete, why it ended early."""
    path: Path | None = None
    """None if it was recorded in memory, or was stopped before it had a recording."""
    samples: int = 0
    missed_samples: int = 0
    not_injected: tuple[str, ...] = ()
    made_safe: bool = False
    """The safe state was read back, and no fault was seen to outlive it."""
    saving: str | None = None
    """What the user must know if the recording is not a finished file where it was asked for."""
    stop: Stop | None = None
    """A request to stop, even one that came too late to end the run."""
    error: BaseException | None = None
    """The script's own exception, or one that packbench did not foresee."""
    load: Callable[[], Recording] | None = field(default=None, repr=False)
    step: int | None = None
    """The number of the step that was being played, if the run could start again from it."""

    def recording(self) -> Recording:
        """Load every sample, which a long run's caller may not want."""
        return self.load() if self.load else read(str(self.path))

    def message(self) -> str:
        """How it ended, in a sentence or two."""
        if self.status == "complete":
            return f"The run was complete{f' ({self.reason})' if self.reason else ''}."
        safety = " The rig is in the safe state." if self.made_safe else ""
        return f"The run was {self.status}: {str(self.reason).rstrip('.')}.{safety}"

    def tally(self) -> str:
        """The samples that were taken, and those that were not."""
        if not self.missed_samples:
            return f"{self.samples:,} samples"
        due = self.samples + self.missed_samples
        return f"{self.samples:,} samples, and {self.missed_samples:,} of {due:,} missed"

    def to_json(self) -> dict[str, Any]:
        return {
            "file": self.path and str(self.path),
            "status": self.status,
            "reason": self.reason,
            "samples": self.samples,
            "missed_samples": self.missed_samples,
            "faults_not_injected": list(self.not_injected),
            **({"step": self.step} if self.step and self.status != "complete" else {}),
            **({"warning": self.saving} if self.saving else {}),
        }

    def outcome(self) -> dict[str, Any]:
        """What the bench's `[notify]` command is given."""
        return {"what": "run", **self.to_json(), "safe": self.made_safe}

    def checked(self) -> Self:
        """Return it if the caller may go on, and else raise what tells the caller why not."""
        if self.stop and self.stop.by_signal:
            late = f" Then it was {self.stop.reason}." if self.status == "complete" else ""
            raise RunInterrupted(self.message() + late)
        if self.error:
            self.error.add_note(self.message())
            raise self.error
        if self.status != "complete":
            raise RunAborted(self.message(), self.recording if self.load or self.path else None)
        return self


def stopped_before_start(reason: str, stop: Stop | None) -> RunResult:
    return RunResult("aborted", f"{reason}, before anything was energised or recorded", stop=stop)


def script_failure(error: BaseException) -> str:
    """The `reason` of a run that the caller's own code has ended."""
    return f"the script raised {error!r}"
