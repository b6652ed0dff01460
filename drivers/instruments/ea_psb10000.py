"""EA Elektro-Automatik PSB 10000. From its programming guide; it has not met hardware."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from drivers.clock import Clock
from drivers.envelope import trip_current_a
from drivers.errors import InstrumentError
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import (
    SECOND_LOOK_S,
    ScpiTester,
    Setting,
    fields,
    measurement,
    named_bits,
    number,
    state,
    word,
)
from drivers.transport.link import Dialect

_ALARMS = {
    0: "over-voltage (OVP)",
    1: "over-current (OCP)",
    2: "over-power (OPP)",
    3: "over-temperature",
    4: "over-voltage (OVD)",
    5: "under-voltage (UVD)",
    6: "over-current (OCD)",
    7: "under-current (UCD)",
    8: "over-power (OPD)",
    13: "power failure",
    14: "master-slave protection",
}
_REMOTE, _OUTPUT_ON = 1 << 10, 1 << 11
_WATCHDOG_EXPIRED, _CONSTANT_VOLTAGE = 1 << 7, 1 << 8
_STATUS = "STAT:QUES:COND?;:STAT:OPER:COND?"
_HIGHEST_TRIP = 1.1
# Values read back to the display's four digits.
_READBACK_SHARE = 5e-4
_FAIL_SAFE: list[Setting] = [
    ("POW:STAG:AFT:REM", "OFF"),
    ("SYST:ALAR:ACT:OTEM", "OFF"),
    ("SYST:ALAR:ACT:PFA", "OFF"),
]
# What an earlier user may have left on: resistance mode, and supervision events.
_NOT_WANTED: list[Setting] = [
    ("SYST:CONF:MODE", "UIP"),
    *((f"SYST:CONF:{event}:ACT", "NONE") for event in ("OVD", "UCD", "OCD", "OPD")),
    *((f"SYST:SINK:CONF:{event}:ACT", "NONE") for event in ("UCD", "OCD", "OPD")),
]


class EaPsb10000(ScpiTester):
    """Drives an EA PSB 10000."""

    MODEL = "EA PSB 10000"
    IDENTITY = r"Elektro-Automatik[^,]*,\s*(EA-)?PSB"
    DEFAULTS: ClassVar = {"pause_s": 0.01}

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._ratings: dict[str, float] = {}
        self._lapse: str | None = None
        self._setpoint_a = 0.0

    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""
        return replace(super().dialect(), idle_s=4.0)

    def arm(self, limits: TesterLimits) -> None:
        """Switch off, then set and read back limits, trips and watchdog."""
        self._envelope.prepare(limits)
        self._lapse = None
        self._refuse_if_tripped()
        self._read_ratings(limits)
        if (owner := self.query("SYST:LOCK ON;:SYST:LOCK:OWN?", word)) != "REMOTE":
            self._wait(SECOND_LOOK_S)
            owner = self.query("SYST:LOCK:OWN?", word)
        if owner != "REMOTE":
            raise InstrumentError(
                f"remote control was refused (the owner is {owner}). Allow it at the panel."
            )
        self._set(
            [
                ("OUTP", "OFF"),
                *_FAIL_SAFE,
                *_NOT_WANTED,
                ("SYST:COMM:MON:TIM", max(1, int(limits.watchdog_s))),
                ("SYST:COMM:MON:ACT", "ON"),
                *self._side("", limits.max_charge_a),
                *self._side("SINK:", limits.max_discharge_a),
                # A limit that would exclude the setpoint is refused, so the setpoint makes way.
                ("VOLT:LIM:LOW", 0),
                ("VOLT", 0),
                ("VOLT:LIM:HIGH", limits.max_v),
                ("VOLT", limits.min_v),
                ("VOLT:LIM:LOW", limits.min_v),
                ("VOLT:PROT", limits.trip_max_v),
                ("SYST:CONF:UVD", limits.trip_min_v),
                ("SYST:CONF:UVD:ACT", "ALARM"),
            ]
        )
        self._envelope.limits, self._setpoint_a = limits, 0.0

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until the pack reaches `limit_v`, or the armed window's edge.

        There is no signed setpoint: the voltage picks the direction, and is the cut-off too.
        """
        edge_v = self._envelope.edge_v(current_a, limit_v)
        if current_a > 0:
            self._change([("SINK:CURR", 0), ("CURR", current_a), ("VOLT", edge_v)])
        elif current_a < 0:
            self._change([("CURR", 0), ("SINK:CURR", -current_a), ("VOLT", edge_v)])
        else:
            self._change([("CURR", 0), ("SINK:CURR", 0)])
        self._setpoint_a = current_a

    def output_off(self) -> None:
        """Switch off, and read back."""
        # The status comes first, since taking the lock back hides a watchdog's expiry.
        questionable, operation, on = self.query(
            f"{_STATUS};:SYST:LOCK ON;:OUTP OFF;:OUTP?", fields(int, int, state)
        )
        self._trip_in(questionable, operation)
        self._confirm("OUTP", "OFF", "ON" if on else "OFF")

    def measure(self) -> TesterReading:
        """Read voltage, current and state, which also feeds the watchdog."""
        (voltage_v, current_a), questionable, operation = self.query(
            f"MEAS:ARR?;:{_STATUS}", fields(_volts_and_amps, int, int)
        )
        return TesterReading(
            voltage_v,
            current_a,
            bool(questionable & _OUTPUT_ON),
            self._trip_in(questionable, operation),
            bool(operation & _CONSTANT_VOLTAGE and self._setpoint_a),
        )

    def _read_ratings(self, limits: TesterLimits) -> None:
        volts, amps, watts = self.query(
            "SYST:NOM:VOLT?;:SYST:NOM:CURR?;:SYST:NOM:POW?", fields(number, number, number)
        )
        self._ratings = {"VOLT": volts, "UVD": volts, "CURR": amps, "POW": watts}
        most_a = max(limits.max_charge_a, limits.max_discharge_a)
        if limits.max_v > volts or most_a > amps or limits.max_v * most_a > watts:
            raise InstrumentError(
                f"{limits.max_v:g} V at {most_a:g} A is past its ratings of {volts:g} V, "
                f"{amps:g} A and {watts:g} W. Lower the current, or use a larger model."
            )

    def _side(self, side: str, limit_a: float) -> list[Setting]:
        """Source or sink: no current yet, and power out of the way."""
        amps, watts = self._ratings["CURR"], self._ratings["POW"]
        return [
            (f"{side}CURR:LIM:LOW", 0),
            (f"{side}CURR", 0),
            (f"{side}CURR:LIM:HIGH", limit_a),
            (f"{side}CURR:PROT", min(trip_current_a(limit_a), _HIGHEST_TRIP * amps)),
            (f"{side}POW", 0),
            (f"{side}POW:LIM:HIGH", watts),
            (f"{side}POW", watts),
            (f"{side}POW:PROT", _HIGHEST_TRIP * watts),
        ]

    def _tolerance(self, header: str, value: float) -> float:
        ratings = (rating for name, rating in self._ratings.items() if name in header)
        return _READBACK_SHARE * next(ratings, 0.0)

    def _trip(self) -> str | None:
        return self._trip_in(*self.query(_STATUS, fields(int, int)))

    def _trip_in(self, questionable: int, operation: int) -> str | None:
        if self._envelope.limits and not questionable & _REMOTE:
            expired = operation & _WATCHDOG_EXPIRED
            self._lapse = "its watchdog expired" if expired else "it left remote control"
        return named_bits(questionable, _ALARMS) or self._lapse

    def _errors(self) -> str:
        """Asked only when there is no alarm, since it also acknowledges them."""
        return self.query("SYST:ERR:ALL?", str)


def _volts_and_amps(text: str) -> tuple[float, float]:
    volts, amps, _ = text.split(",")
    return measurement(volts), measurement(amps)
