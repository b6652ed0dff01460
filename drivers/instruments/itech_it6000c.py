"""ITECH IT6000C. From public drivers' logs, with no vendor text; it has not met hardware."""

import re
from contextlib import suppress
from typing import ClassVar

from pydantic import Field

from drivers.base import LinkSettings
from drivers.envelope import trip_current_a
from drivers.errors import InstrumentError, LinkError
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import (
    ScpiTester,
    Setting,
    fields,
    measurement,
    named_bits,
    state,
)

_TRIPS = {
    0: "over-voltage",
    1: "over-current while charging",
    2: "over-current while discharging",
    3: "over-power while charging",
    4: "over-power while discharging",
    5: "under-voltage",
    6: "over-temperature",
    7: "under-current",
    8: "sense fault",
    9: "share bus fault",
    10: "reversed output",
    11: "inhibit input",
    12: "power state",
    13: "protective shutdown, as when its watchdog expires",
    14: "internal fault",
}
_CONSTANT_VOLTAGE = 1 << 8
_TRIP_DELAY_S = 0.1
_MEASUREMENT_S = 0.5
# What an earlier user may have left on, and a run has no use for.
_NOT_WANTED: list[Setting] = [
    ("POW:PROT:STAT", "OFF"),
    ("CURR:UND:PROT:STAT", "OFF"),
    ("SINK:RES:STAT", "OFF"),
    ("OUTP:DEL:RISE", 0),
    ("OUTP:DEL:FALL", 0),
]
_VOLTAGE_ERROR = 0.002


class ItechIt6000c(ScpiTester):
    """Drives an ITECH IT6000C."""

    MODEL = "ITECH IT6000C"
    IDENTITY = r"ITECH[^,]*,"
    DEFAULTS: ClassVar = {"pause_s": 0.02, "baud": 115200}

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        fetch: bool = True
        # Sources disagree on its unit, so no value is safe as a default.
        current_slew: float | None = Field(None, ge=0.001, le=2000)

    def arm(self, limits: TesterLimits) -> None:
        """Switch off, then set and read back limits, trips and watchdog."""
        self._envelope.prepare(limits)
        self._refuse_if_tripped()
        self.output_off()
        self._errors()
        slew = self.settings.current_slew
        charge_a, discharge_a = map(trip_current_a, (limits.max_charge_a, limits.max_discharge_a))
        self._set(
            [
                # A change of priority overwrites the limits, so it comes first.
                ("FUNC:MODE", "FIX"),
                ("FUNC", "CURR"),
                ("CURR", 0),
                ("VOLT:LIM:NEG", 0),
                ("VOLT:LIM", limits.max_v),
                ("VOLT:LIM:NEG", limits.min_v),
                ("POW:LIM", charge_a * limits.trip_max_v),
                ("POW:LIM:NEG", -discharge_a * limits.trip_max_v),
                ("VOLT:PROT", limits.trip_max_v),
                ("VOLT:UND:PROT", limits.trip_min_v),
                ("VOLT:UND:PROT:WARM", 0),
                ("CURR:PROT", max(charge_a, discharge_a)),
                *(
                    (f"{trip}:PROT:{key}", value)
                    for trip in ("VOLT", "VOLT:UND", "CURR")
                    for key, value in (("DEL", _TRIP_DELAY_S), ("STAT", "ON"))
                ),
                *_NOT_WANTED,
                *((f"CURR:SLEW:{slope}", slew) for slope in ("POS", "NEG") if slew),
                ("OUTP:PROT:WDOG:DEL", max(1, int(limits.watchdog_s))),
                ("OUTP:PROT:WDOG:STAT", "ON"),
            ]
        )
        self._envelope.limits = limits

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until the pack reaches `limit_v`, or the armed window's edge."""
        edge_v, limits = self._envelope.edge_v(current_a, limit_v), self._envelope.armed()
        high = ("VOLT:LIM", edge_v if current_a > 0 else limits.max_v)
        low = ("VOLT:LIM:NEG", edge_v if current_a < 0 else limits.min_v)
        # The edge behind the current opens first, so that the two never cross.
        window = [low, high] if current_a > 0 else [high, low]
        self._change([*window, ("CURR", current_a)])

    def output_on(self) -> None:
        """Switch on, unless the pack is outside the window.

        Outside its window, a supply of this kind may pull the pack in at any current.
        """
        limits, reading = self._envelope.armed(), self.measure()
        slack_v = _VOLTAGE_ERROR * limits.max_v
        if not (
            reading.trip or limits.min_v - slack_v <= reading.voltage_v <= limits.max_v + slack_v
        ):
            raise InstrumentError(
                f"the pack is at {reading.voltage_v:.2f} V, outside the window of {limits.min_v:g} "
                f"to {limits.max_v:g} V. Check the power leads, or widen the window."
            )
        super().output_on()

    def output_off(self) -> None:
        """Switch off, and read back."""
        # Each on a line of its own, as a refusal would drop the rest.
        self.send("SYST:REM")
        self.send("OUTP OFF")
        on = self.query("OUTP?", state)
        self._confirm("OUTP", "OFF", "ON" if on else "OFF")

    def measure(self) -> TesterReading:
        """Read voltage, current and state, which also feeds the watchdog."""
        # FETC gives the latest sample at once, while each MEAS takes about 0.4 s.
        root, extra_s = ("FETC", 0.0) if self.settings.fetch else ("MEAS", _MEASUREMENT_S)
        voltage_v, current_a, on, questionable, operation = self.query(
            f"{root}:VOLT?;:FETC:CURR?;:OUTP?;:STAT:QUES:COND?;:STAT:OPER:COND?",
            fields(measurement, measurement, state, int, int),
            extra_s,
        )
        # A trip may leave the programmed state on.
        trip = named_bits(questionable, _TRIPS)
        limited = bool(operation & _CONSTANT_VOLTAGE)
        return TesterReading(voltage_v, current_a, on and not trip, trip, limited)

    def _tolerance(self, header: str, value: float) -> float:
        if "SLEW" in header:
            return 0.01 * value
        return 1.0 if header.startswith("POW") else 0.01 + 1e-4 * abs(value)

    def _refuse_if_cut_short(self, line: str) -> None:
        with suppress(LinkError):
            if re.match(r"[-+]?[1-9]", error := self._errors()):
                raise InstrumentError(
                    f"part of {line!r} was refused ({error}). "
                    "Check the limits, and that the panel allows remote control."
                )

    def _trip(self) -> str | None:
        return named_bits(self.query("STAT:QUES:COND?", int), _TRIPS)

    def _errors(self) -> str:
        return self.query("SYST:ERR?;:SYST:CLE", str)
