"""An EA PSB 10000. Its replies have the digits of its display: four for the rated value."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import OFF, Trips
from drivers.emulators.scpi import Refusal, quantity, short_form, switch
from drivers.emulators.tester import TesterEmulator, bits

_TOO_MANY, _TOO_LONG, _IN_LOCAL = -223, -225, -201
_UNITS = {"VOLTage": "V", "CURRent": "A", "POWer": "W"}


class EaPsb10000(TesterEmulator):
    """Emulates an EA PSB 10000."""

    SECOND_CLIENT = "served"
    _QUEUE_LENGTH = 5
    _TRIP_BITS = (0, 1, 1, 2, 2, 5)

    def __init__(
        self,
        plant: Terminals,
        clock: Clock,
        *,
        max_v: float = 80,
        max_a: float = 120,
        max_w: float = 3000,
        local: bool = False,
    ) -> None:
        """With `local`, the panel forbids remote control."""
        super().__init__(plant, clock)
        self._local, self._remote, self._expired = local, False, False
        self.idle_s = 5.0
        self._show: dict[str, Callable[[float], str]] = {}
        identity = (
            f"EA Elektro-Automatik GmbH&Co.KG, PSB 10{max_v:03.0f}-{max_a:.0f}, 0000000001, "
            "V3.02 V3.02 V1.0.2, emulator"
        )
        self._on_bare("*IDN?", lambda: identity)
        for name, rating in zip(_UNITS, (max_v, max_a, max_w), strict=True):
            self._add_quantity(name, rating)
        self._add_system(max_v)
        self._add_status()

    def _add_quantity(self, name: str, rating: float) -> None:
        decimals = max(0, 4 - len(str(int(rating))))
        show = self._show[name] = f"{{:.{decimals}f}}{_UNITS[name]}".format
        self._on_bare(f"SYSTem:NOMinal:{name}?", lambda: show(rating))
        self._on_bare(f"MEASure[:SCALar]:{name}[:DC]?", lambda: show(self._measured()[name]))
        most = partial(quantity, low=0, high=1.02 * rating)
        for side in ("[SOURce:]",) if name == "VOLTage" else ("[SOURce:]", "SINK:"):
            header = side + name
            at_first = rating if name == "POWer" else 0.0
            self._setting(header, at_first, partial(self._setpoint, short_form(header)), show)
            self._setting(f"{header}:LIMit:HIGH", 1.02 * rating, most, show)
            if name != "POWer":
                self._setting(f"{header}:LIMit:LOW", 0.0, most, show)
            highest_trip = partial(quantity, low=0, high=1.1 * rating)
            self._setting(f"{header}:PROTection[:LEVel]", 1.1 * rating, highest_trip, show)

    def _add_system(self, max_v: float) -> None:
        for header in ("OUTPut[:STATe]", "SYSTem:COMMunicate:MONitoring:ACTion"):
            self._setting(header, False, switch, lambda on: "ON" if on else "OFF")
        self._number_setting("SYSTem:COMMunicate:MONitoring:TIMeout", 5, 1, 36000)
        self._number_setting("SYSTem:COMMunicate:LAN:TIMeout", 5, 0, 65535)
        self._number_setting("SYSTem:CONFig:UVD", 0, 0, 1.02 * max_v)
        # Of these, only UVD acts here.
        self._choice_setting("SYSTem:CONFig:MODE", "UIP", "UIR")
        for side, events in (("", "UVD OVD UCD OCD OPD"), (":SINK", "UCD OCD OPD")):
            for event in events.split():
                header = f"SYSTem{side}:CONFig:{event}:ACTion"
                self._choice_setting(header, "NONE", "SIGNAL", "WARNING", "ALARM")
        self._choice_setting("POWer:STAGe:AFTer:REMote", "OFF", "AUTO")
        self._choice_setting("SYSTem:ALARm:ACTion:OTEMperature", "AUTO", "OFF")
        self._choice_setting("SYSTem:ALARm:ACTion:PFAil", "OFF", "AUTO")
        self._on("SYSTem:LOCK", lambda text: self._lock(switch(text)))
        self._on_bare("*RST", self._reset)

    def _add_status(self) -> None:
        owners = {(True, False): "LOCAL", (False, True): "REMOTE", (False, False): "NONE"}
        self._on_bare("SYSTem:LOCK:OWNer?", lambda: owners[self._local, self._remote])
        self._on_bare("MEASure[:SCALar]:ARRay?", self._array)
        self._on_bare("STATus:QUEStionable:CONDition?", self._questionable)
        self._on_bare("STATus:OPERation:CONDition?", self._operation)
        self._on_bare("SYSTem:ERRor[:NEXT]?", partial(self._acknowledge, 1))
        self._on_bare("SYSTem:ERRor:ALL?", lambda: self._acknowledge(len(self._errors) or 1))
        self._on_bare("*CLS", self._errors.clear)

    @property
    def output_on(self) -> bool:
        """Whether the terminals are live."""
        return self._values["OUTP"]

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        if len(commands) > 5:
            self._refuse(_TOO_MANY)
            commands = []
        if len(";".join(replies := super()._run_line(commands))) > 256:
            self._refuse(_TOO_LONG)
            return []
        return replies

    def _setpoint(self, key: str, text: str) -> float:
        low, high = self._values.get(f"{key}:LIM:LOW", 0.0), self._values[f"{key}:LIM:HIGH"]
        return quantity(text, low, high)

    def _store(self, key: str, value: Any) -> None:
        if not self._remote:
            raise Refusal(_IN_LOCAL if self._local else scpi.CONFLICT)
        setpoint, _, edge = key.partition(":LIM:")
        if edge and (self._values[setpoint] - value) * (1 if edge == "HIGH" else -1) > 0:
            raise Refusal(scpi.CONFLICT)
        if key == "OUTP" and value and self._alarms:
            raise Refusal(scpi.EXECUTION)
        if key == "SYST:COMM:LAN:TIM":
            if 0 < value < 5:
                raise Refusal(scpi.OUT_OF_RANGE)
            self.idle_s = value or math.inf
        super()._store(key, value)

    def _lock(self, remote: bool) -> None:
        if self._local:
            raise Refusal(_IN_LOCAL)
        if self._remote and not remote and self._values["POW:STAG:AFT:REM"] == "OFF":
            self._values["OUTP"] = False
        self._remote, self._expired = remote, False

    def _reset(self) -> None:
        self._lock(True)
        self._values["OUTP"], self._alarms = False, 0

    def _acknowledge(self, errors: int) -> str:
        self._alarms = 0
        return ", ".join(self._next_error() for _ in range(errors))

    def _measured(self) -> dict[str, float]:
        volts, amps = self._terminals()
        return dict(zip(_UNITS, (volts, amps, volts * amps), strict=True))

    def _array(self) -> str:
        return ", ".join(self._show[name](value) for name, value in self._measured().items())

    def _questionable(self) -> int:
        self._terminals()
        return self._alarms | bits(self._local, self._remote, self.output_on) << 9

    def _operation(self) -> int:
        limited, on = self._is_voltage_limited(), self.output_on
        return (
            bits(self._expired, limited, on and not limited, 0, 0, self._stage.demand[0] < 0) << 7
        )

    def _demand(self) -> tuple[float, float, float]:
        values = self._values
        volts, source_a, sink_a = values["VOLT"], values["CURR"], values["SINK:CURR"]
        if source_a and (not sink_a or volts > self._volts):
            return self._within_power(source_a, values["POW"]), -math.inf, volts
        if sink_a:
            return -self._within_power(sink_a, values["SINK:POW"]), volts, math.inf
        return OFF

    def _trips(self) -> Trips:
        values, levels = self._values, ("VOLT", "CURR", "SINK:CURR", "POW", "SINK:POW")
        under_v = values["SYST:CONF:UVD"] if values["SYST:CONF:UVD:ACT"] == "ALARM" else -math.inf
        return Trips._make([*(values[f"{name}:PROT"] for name in levels), under_v])

    def _trip(self, alarms: int) -> None:
        self._alarms |= alarms
        self._values["OUTP"] = False

    def _watchdog_s(self) -> float:
        running = self._remote and self._values["SYST:COMM:MON:ACT"]
        return self._values["SYST:COMM:MON:TIM"] if running else math.inf

    def _expire(self) -> None:
        self._lock(False)
        self._expired = True
