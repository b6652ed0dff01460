"""Having charge of a rig: its lock, its guardian, requests to stop, and leaving it safe."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Self

from bench.control.rig import Rig
from bench.safety.guardian import Guardian
from bench.safety.limits import Abort
from bench.safety.lock import BenchLock
from bench.safety.safe_state import make_safe
from drivers.errors import InstrumentError

_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_LONGEST_NAP_S = 0.1


class Custody:
    def __init__(self, rig: Rig, recording: Path | None = None) -> None:
        self._rig = rig
        self._recording = recording
        self._undo = ExitStack()
        self._lock: BenchLock | None = None
        self._guardian: Guardian | None = None
        self._energised = False
        self._failures: list[str] | None = None
        self.signalled: str | None = None

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.enter_context(self._catching_signals())
            if not self._rig.bench.virtual:
                self._lock = BenchLock(self._rig.bench)
                undo.enter_context(self._lock.held())
                self._guardian = Guardian(self._rig.bench, self._recording)
            undo.callback(self.secure)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def before_energising(self) -> None:
        """From here on the guardian ends a controller that falls silent."""
        if self._guardian:
            self._guardian.wait_until_ready()
        self._energised = True
        self.attend()

    def attend(self) -> None:
        """Beat, and raise if the run has been asked to stop.

        Only the control loop calls this: a beating thread would hide a hung one.
        """
        self._beat()
        if self.signalled:
            raise Abort(f"stopped by {self.signalled}")
        if self._guardian and not self._guardian.alive:
            raise Abort("the guardian process has died")
        if self._lock and self._lock.stop_asked():
            raise Abort("stopped by `packbench safe`")

    def wait_until(self, deadline_s: float) -> None:
        clock = self._rig.clock
        while self._lock and deadline_s - clock.now() > 1.5 * _LONGEST_NAP_S:
            self.attend()
            clock.sleep_until(clock.now() + _LONGEST_NAP_S)
        clock.sleep_until(deadline_s)

    def secure(self, isolate_cells: bool = False) -> list[str]:
        """Reach the safe state and free the ports, once. Return the steps that failed."""
        if self._failures is None:
            self._failures = []
            if self._energised:
                self._failures = make_safe(self._rig, self._beat, isolate_cells=isolate_cells)
            if self._guardian and not self._failures:
                self._guardian.stand_down()
            if "logger" in self._rig.identities and not self._failures:
                with suppress(InstrumentError):
                    self._rig.logger.stop()
            self._rig.close()
            if self._guardian and self._failures:
                self._guardian.take_over()
        return self._failures

    def _beat(self) -> None:
        if self._guardian and self._energised:
            self._guardian.beat()

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """Signals only set a flag, so a second Ctrl-C cannot cut the safe state short."""
        previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
                # Under nohup, a closed terminal is no reason to stop.
                if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
                    previous[number] = signal.signal(number, self._note_signal)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note_signal(self, number: int, _: FrameType | None) -> None:
        if self.signalled and self._rig.bench.virtual:
            raise KeyboardInterrupt  # Nothing can burn, and no guardian would end a stuck script.
        name = signal.Signals(number).name
        self.signalled = "Ctrl-C (SIGINT)" if name == "SIGINT" else name
