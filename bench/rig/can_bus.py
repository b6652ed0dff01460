"""A CAN bus through python-can, served by a thread of its own so that nothing waits for it."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

from bench.config.bms import BmsTable
from drivers import Clock
from recordings.can import EXTENDED, FD, CanFrame

Hear = Callable[[CanFrame], None]
Sends = Sequence[tuple[CanFrame, float]]
"""Each frame to send, with its period."""

# Polling wakes the thread once for several frames, and cannot spin on a link that has dropped.
_POLL_S = 0.002
_RETRY_S, _SEND_TIMEOUT_S, _STOP_S = 0.5, 0.05, 1.0
_FRAMES_BETWEEN_PAUSES, _PAUSE_S = 32, 0.0001


class FrameSource(Protocol):
    """Where a BMS's frames come from."""

    identity: str
    problem: str | None
    """Why it is down, or last could not send."""

    def start(self, hear: Hear, sends: Sends) -> None:
        """Return at once. `hear` gets every frame, stamped by the rig's clock, from any thread."""

    def stop(self) -> None:
        """Never raises, and may be called twice."""


class CanBus:
    """A `FrameSource` that connects again whenever its link fails. It has not met an adapter."""

    def __init__(self, table: BmsTable, clock: Clock) -> None:
        self._table, self._clock = table, clock
        self.identity = f"{table.interface}, {table.channel}"
        self.problem: str | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, hear: Hear, sends: Sends) -> None:
        self.problem, self._stopping = "it has not connected", threading.Event()
        arguments = hear, sends, self._stopping
        self._thread = threading.Thread(target=self._run, args=arguments, name="CAN", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread:
            self._thread.join(_STOP_S)

    def _run(self, hear: Hear, sends: Sends, stopping: threading.Event) -> None:
        import can

        table = self._table
        named: dict[str, Any] = {"interface": table.interface, "channel": table.channel}
        # A settings file of python-can's must not redirect a test.
        named["ignore_config"] = True
        while not stopping.is_set():
            bus = None
            try:
                bus = can.Bus(**table.options | named)
                self.problem = None
                self._serve(bus, hear, sends, stopping)
            except Exception as error:  # Each interface raises what its maker's library does.
                self.problem = str(error).partition("\n")[0][:200] or repr(error)
            with suppress(Exception):
                if bus:
                    bus.shutdown()
            stopping.wait(_RETRY_S)

    def _serve(self, bus: Any, hear: Hear, sends: Sends, stopping: threading.Event) -> None:
        now = self._clock.now
        due_s = [now()] * len(sends)
        while not stopping.is_set():
            for index, (frame, period_s) in enumerate(sends):
                if (now_s := now()) >= due_s[index]:
                    due_s[index] += period_s * (1 + (now_s - due_s[index]) // period_s)
                    self._send(bus, frame, hear)
            for _ in range(_FRAMES_BETWEEN_PAUSES):
                if (message := bus.recv(0)) is None:
                    time.sleep(_POLL_S)
                    break
                hear(CanFrame.of(message, now()))
            else:
                time.sleep(_PAUSE_S)  # In a flood, this hands the interpreter to the control loop.

    def _send(self, bus: Any, frame: CanFrame, hear: Hear) -> None:
        import can

        message = can.Message(
            arbitration_id=frame.id,
            is_extended_id=bool(frame.flags & EXTENDED),
            is_fd=bool(frame.flags & FD),
            data=frame.data,
        )
        try:
            bus.send(message, _SEND_TIMEOUT_S)
        except can.CanError as error:  # As when nobody acknowledges. Listening goes on.
            self.problem = f"a frame could not be sent ({error})"
        else:
            self.problem = None
            hear(CanFrame.of(message, self._clock.now(), sent=True))
