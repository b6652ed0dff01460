"""Having charge of a rig for one run or check: its guardian, its beat, and leaving it safe."""

import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from bench.errors import Abort
from bench.rig.clock import SupervisedClock
from bench.rig.rig import Rig
from bench.safety.guardian import Guardian
from bench.safety.holder import Holder
from bench.safety.roles import roles_in
from bench.safety.safe_state import SafeState, make_safe
from bench.safety.stopping import StopFlag
from drivers import InstrumentError

# A driver that makes exchanges for longer than this in one call, with the output on, is hung.
_LONGEST_CALL_S = 10.0


class Supervisor:
    """Starts the guardian, sends its heartbeat, and leaves the rig safe.

    A real rig needs its `holder`, and gets a guardian. A virtual one has neither.
    """

    def __init__(
        self, rig: Rig, stop: StopFlag, holder: Holder | None, recording: Path | None = None
    ) -> None:
        self._rig, self._stop, self._holder = rig, stop, holder
        self._recording = recording
        self._in_use = ExitStack()
        self._guardian: Guardian | None = None
        self._thread = threading.current_thread()
        self._heartbeat_s = rig.clock.now()
        self._armed = self._energised = False
        self._secured: SafeState | None = None

    def __enter__(self) -> Self:
        if self._rig.bms:
            self._rig.bms.prepare()
        if self._holder:
            with ExitStack() as in_use:
                in_use.enter_context(self._holder.using_instruments())
                self._guardian = Guardian(self._rig.bench, self._recording)
                self._in_use = in_use.pop_all()
            self._rig.beat = self._guardian.beat
        if isinstance(self._rig.clock, SupervisedClock):
            self._rig.clock.while_waiting = self._while_waiting
        return self

    def __exit__(self, *_: object) -> None:
        self.secure()
        if self._rig.bms:
            self._rig.bms.close()

    def unwatched(self) -> None:
        """Let the controller be silent until its next beat. Only while the output is off."""
        if self._guardian:
            self._guardian.pause()

    def before_arming(self) -> None:
        """From here on, `secure` takes the rig to the safe state."""
        self._armed = True

    def before_energising(self) -> None:
        if self._holder:
            self._holder.hear_safe()
        self.heartbeat()
        self._energised = True

    def heartbeat(self) -> None:
        """Beat, and raise if the run has been asked to stop.

        Only the control loop calls this: a beating thread would hide a hung one.
        """
        if self._stop.request:
            raise Abort(self._stop.request.reason)
        if self._guardian:
            self._heartbeat_s = self._rig.clock.now()
            self._guardian.beat()
            if not self._guardian.alive:
                raise Abort("the guardian process has died")

    def wait_until(self, deadline_s: float) -> None:
        clock = self._rig.clock
        if isinstance(clock, SupervisedClock):
            clock.nap_until(deadline_s, self.heartbeat)
        else:
            clock.sleep_until(deadline_s)

    def secure(self, isolate_cells: bool = False) -> SafeState:
        """Reach the safe state and free the instruments, once."""
        if self._secured is None:
            self._secured = SafeState()
            with self._in_use:
                if self._armed:
                    self._secured = make_safe(self._rig, isolate_cells=isolate_cells)
                self._hand_over(safe=not self._secured.failures)
        return self._secured

    def _hand_over(self, safe: bool) -> None:
        if not safe:
            self._rig.close()
            if self._guardian:
                self._guardian.take_over()
            return
        if self._guardian:
            self._guardian.stand_down()
        for name, role in roles_in(self._rig):
            if role.stop and name in self._rig.identities:
                with suppress(InstrumentError):
                    role.stop(self._rig.instruments[name])
        self._rig.close()

    def _while_waiting(self) -> None:
        """Drivers wait on the clock before each exchange, so this comes between any two."""
        if threading.current_thread() is not self._thread or self._secured is not None:
            return
        if not self._energised:
            self.heartbeat()
        # To raise inside a driver would cost its connection, just when the safe state needs it.
        elif self._rig.clock.now() - self._heartbeat_s < _LONGEST_CALL_S:
            self._rig.beat()
