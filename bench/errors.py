"""How a run can end badly, once it has begun."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from recordings import Recording


class Abort(Exception):
    """Raised inside the bench when a run cannot go on. The message says why."""


class TesterStopped(Abort):
    """The tester tripped, or its output went off."""

    __test__ = False


class RunAborted(Exception):
    """The run was stopped into the safe state."""

    def __init__(self, message: str, load: Callable[[], Recording] | None = None) -> None:
        super().__init__(message)
        self._load = load

    def __reduce__(self) -> tuple[type[RunAborted], tuple[str]]:
        """Between processes it travels without its recording."""
        return RunAborted, (str(self),)

    @cached_property
    def recording(self) -> Recording | None:
        """Every sample that was taken."""
        return self._load() if self._load else None


class RunInterrupted(KeyboardInterrupt):
    """A signal stopped the run, safely. Not an `Exception`, so that it ends a script's loop too."""
