"""How a run can end badly, once it has begun."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recordings import Recording


class RunAborted(Exception):
    """The run was stopped into the safe state. `recording` holds every sample taken."""

    def __init__(self, message: str, recording: Recording | None = None) -> None:
        super().__init__(message)
        self.recording = recording


class RunInterrupted(KeyboardInterrupt):
    """A signal stopped the run, safely. Not an `Exception`, so that it ends a script's loop too."""
