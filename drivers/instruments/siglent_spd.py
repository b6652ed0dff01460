"""Siglent SPD1000X and SPD3303X supplies. From public drivers; it has not met hardware."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import Field

from drivers.clock import Clock
from drivers.envelope import trip_current_a
from drivers.errors import InstrumentError
from drivers.instruments.dc_unit import DcUnitSettings, SupplyDriver, over_voltage_v
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import measurement, number

_STATUS = "SYST:STAT?"
# Channel 1's bits. Channel 2's are one higher.
_CONSTANT_CURRENT, _ON, _TIMER = 0, 4, 6
_FOUR_WIRE = 1 << 5
_TRACKING, _INDEPENDENT = 0b1100, 0b0100
_READ_BACK_S = 0.01


class SiglentSpd(SupplyDriver):
    """Drives one channel. It gives no reason for a trip: the output just goes off."""

    MODEL = "Siglent SPD1000X or SPD3303X"
    IDENTITY = r"Siglent[^,]*,(SPD(?:1168|1305|3303)X)"
    _SOURCE = "CH"

    class Settings(DcUnitSettings):
        """The keys of its table in a bench file."""

        channel: int = Field(1, ge=1, le=2)
        setting_pause_s: float = Field(0.1, ge=0, le=2)

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self.setting_s = self.settings.setting_pause_s + _READ_BACK_S

    def open(self) -> str:
        """Connect, check the identity and that the model has the channel, and return it."""
        identity = super().open()
        if self.settings.channel == 2 and self._model != "SPD3303X":
            raise InstrumentError(f"an {self._model} has one channel. Set channel = 1.")
        return identity

    def measure(self) -> TesterReading:
        """Read its state and, if it is on, its terminals."""
        if not self._bit(status := self.query(_STATUS, _hexadecimal), _ON):
            return TesterReading(0.0, 0.0, False)
        output = f"CH{self.settings.channel}"
        volts, amps = (self.query(f"MEAS:{q}? {output}", measurement) for q in ("VOLT", "CURR"))
        return TesterReading(volts, amps, True, None, not self._bit(status, _CONSTANT_CURRENT))

    def _set_up(self, limits: TesterLimits) -> None:
        status, sense = self.query(_STATUS, _hexadecimal), self.settings.sense
        if self._bit(status, _TIMER):
            raise InstrumentError("its timer is running, and locks the setpoints. Stop it.")
        if self._model != "SPD3303X":
            wires = f"MODE:SET {4 if sense else 2}W"
            self._set_status(wires, lambda found: bool(found & _FOUR_WIRE) == sense)
            # Their ranges are not documented, so any level that is out of the way will do.
            for trip, level, least in (
                ("OVP", over_voltage_v(limits), limits.trip_max_v),
                ("OCP", trip_current_a(limits.max_charge_a), limits.max_charge_a),
            ):
                self._set_at_least(trip, level, least)
        elif sense:
            raise InstrumentError("an SPD3303X has no sense terminals. Set sense = false.")
        elif status & _TRACKING != _INDEPENDENT:
            raise InstrumentError("its channels are in series or parallel. Part them at the panel.")
        self._check_levels(limits)

    def _set_at_least(self, header: str, level: float, least: float) -> None:
        self._set(f"{header} {level:.3f}", f"{header}?", number, lambda found: found >= least)

    def _switch(self, position: str) -> None:
        command = f"OUTP CH{self.settings.channel},{position}"
        self._set_status(command, lambda found: self._bit(found, _ON) == (position == "ON"))

    def _set_status(self, command: str, agrees: Callable[[int], bool]) -> None:
        self._set(command, _STATUS, _hexadecimal, agrees)

    def _finish_setting(self) -> None:
        self.link.rest(self.settings.setting_pause_s)

    def _bit(self, status: int, bit: int) -> bool:
        return bool(status >> (bit + self.settings.channel - 1) & 1)


def _hexadecimal(text: str) -> int:
    """The 0x is required, so that a late reading is never taken for the status."""
    if not re.fullmatch(r"0[xX][0-9a-fA-F]+", text):
        raise ValueError(f"{text!r} is not a status")
    return int(text, 16)
