"""An Espec chamber that controls temperature only."""

import re

from drivers.clock import Clock
from drivers.emulators.base import LINK_FAULTS, Emulator
from drivers.emulators.plant import Air

_RANGE_C = (-75.0, 185.0)
_LEVEL = r"([SHL])(-?\d+(?:\.\d*)?)"


class Espec(Emulator):
    """Emulates an Espec chamber."""

    FAULTS = (*LINK_FAULTS, "rejected_setting", "trip", "echo_without_action")

    def __init__(
        self, plant: Air, clock: Clock, *, address: int | None = None, serial: bool = False
    ) -> None:
        super().__init__(clock)
        self.is_serial = serial
        self._plant = plant
        self._prefix = f"{address}," if address else ""
        self._levels = {"S": 23.0, "H": _RANGE_C[1], "L": _RANGE_C[0]}
        self._mode = "STANDBY"
        self._alarms: list[int] = []

    def tick(self) -> None:
        """Do what falls due with no traffic."""
        if self.misbehaves("trip"):
            self._alarms, self._mode = [1], "STANDBY"

    def respond(self, message: bytes) -> bytes:
        """Act on one whole message, and return the reply."""
        line = message.decode("latin-1").strip("\r\n")
        command = line.upper().replace(" ", "")
        if not command.startswith(self._prefix):
            return b""
        command = command.removeprefix(self._prefix)
        if "?" in command:
            reply = self._query(command) or "NA:CMD ERR"
        else:
            reply = f"NA:{refusal}" if (refusal := self._set(command)) else f"OK:{line}"
        return f"{reply}\r\n".encode("latin-1")

    def _query(self, command: str) -> str | None:
        if command == "TEMP?":
            return ",".join(f"{c:.1f}" for c in (self._plant.air_c(), *self._levels.values()))
        if command == "MON?":
            return f"{self._plant.air_c():.1f},,{self._mode},{len(self._alarms)}"
        return {
            "ROM?": "GL-ENA 3.4.0",
            "TYPE?": f"T,T,GL,{_RANGE_C[1]}",
            "MODE?": self._mode,
            "ALARM?": ",".join(map(str, [len(self._alarms), *self._alarms])),
            "HUMI?": "NA:INVALID REQ",
        }.get(command)

    def _set(self, command: str) -> str | None:
        """Return why not, if it is refused."""
        name, _, value = command.partition(",")
        levels, mode = self._levels, self._mode
        if name == "TEMP" and re.fullmatch(f"({_LEVEL})+", value):
            levels = levels | {key: float(level) for key, level in re.findall(_LEVEL, value)}
        elif name == "MODE" and value in ("CONSTANT", "STANDBY", "OFF"):
            mode = value
        else:
            return "PARA ERR" if name in ("TEMP", "MODE") else "CMD ERR"
        if self.misbehaves("rejected_setting"):
            return "PROTECT ON"
        if not _RANGE_C[0] <= levels["L"] <= levels["S"] <= levels["H"] <= _RANGE_C[1]:
            return "DATA OUT OF RANGE"
        if self._alarms and mode == "CONSTANT":
            return "CHB NOT READY"
        if not self.misbehaves("echo_without_action"):
            self._levels, self._mode = levels, mode
            if mode == "CONSTANT":
                self._plant.set_air(levels["S"])
        return None
