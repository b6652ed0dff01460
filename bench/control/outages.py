"""A short outage is ridden out and recorded as a gap; a long one ends the run."""

from collections.abc import Callable
from typing import TypeVar

from bench.control.log import RunLog
from bench.errors import Abort
from drivers import Clock, InstrumentError, LinkError

T = TypeVar("T")


class Outages:
    """Times each instrument's outages."""

    def __init__(self, clock: Clock, log: RunLog, heartbeat: Callable[[], None], patience_s: float):
        self._clock = clock
        self._log = log
        self._heartbeat = heartbeat
        self._patience_s = patience_s
        self._since_s: dict[str, float] = {}
        self._exhausted: str | None = None

    def attempt(self, source: str, call: Callable[[], T], asked_s: float | None = None) -> T | None:
        """Return the call's result, or None if its link is down. It began now, or at `asked_s`."""
        self._heartbeat()
        asked_s = self._clock.now() if asked_s is None else asked_s
        try:
            result = call()
        except LinkError as error:
            self.failed(source, str(error), asked_s)
            return None
        except InstrumentError as error:
            raise Abort(f"{source}: {error}") from error
        self.recovered(source)
        return result

    def failed(self, source: str, why: str, asked_s: float) -> None:
        """Note a failure. An outage counts from its first unanswered request."""
        if source not in self._since_s:
            self._since_s[source] = asked_s
            self._log.warn("gap", f"{source}: {why}")
        if (lasted_s := self._clock.now() - self._since_s[source]) >= self._patience_s - 1e-6:
            self._exhausted = f"{source}: {why.rstrip('.')} (for {lasted_s:.1f} s, past outage_s)"

    def recovered(self, source: str) -> None:
        if source in self._since_s:
            lasted_s = self._clock.now() - self._since_s.pop(source)
            self._log.event("gap", f"{source}: back after {lasted_s:.1f} s")

    def check(self) -> None:
        """Raise `Abort` if an outage has passed `outage_s`. Call it after recording the row."""
        if self._exhausted:
            raise Abort(self._exhausted)
