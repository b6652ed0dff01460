"""Instrument drivers, by role. Written from published documentation; none has met hardware."""

from drivers.clock import Clock, RealClock, VirtualClock
from drivers.errors import InstrumentError, LinkError, SettingsError
from drivers.registry import driver_names, make_driver
from drivers.roles import (
    Chamber,
    Channel,
    Logger,
    PulsingBoard,
    Scan,
    SwitchBoard,
    Tester,
    TesterLimits,
    TesterReading,
)

__all__ = [
    "Chamber",
    "Channel",
    "Clock",
    "InstrumentError",
    "LinkError",
    "Logger",
    "PulsingBoard",
    "RealClock",
    "Scan",
    "SettingsError",
    "SwitchBoard",
    "Tester",
    "TesterLimits",
    "TesterReading",
    "VirtualClock",
    "driver_names",
    "make_driver",
]
