"""Instrument drivers, by role. Written from published documentation; none has met hardware."""

from typing import TYPE_CHECKING

from drivers.clock import Clock, RealClock, VirtualClock
from drivers.errors import InstrumentError, LinkError, SettingsError
from drivers.registry import driver_names, make_driver
from drivers.roles import (
    Chamber,
    Channel,
    Instrument,
    Load,
    Logger,
    PulsingBoard,
    Scan,
    Supply,
    SwitchBoard,
    Tester,
    TesterLimits,
    TesterReading,
    WatchdogBoard,
)
from drivers.supply_and_load import SupplyAndLoad
from packbench.lazy import lazy_names

if TYPE_CHECKING:
    from drivers.base import Driver, LinkSettings, TextDriver
    from drivers.transport.link import Dialect, Link

__all__ = [
    "Chamber",
    "Channel",
    "Clock",
    "Dialect",
    "Driver",
    "Instrument",
    "InstrumentError",
    "Link",
    "LinkError",
    "LinkSettings",
    "Load",
    "Logger",
    "PulsingBoard",
    "RealClock",
    "Scan",
    "SettingsError",
    "Supply",
    "SupplyAndLoad",
    "SwitchBoard",
    "Tester",
    "TesterLimits",
    "TesterReading",
    "TextDriver",
    "VirtualClock",
    "WatchdogBoard",
    "driver_names",
    "make_driver",
]
_FOR_PLUG_INS = ("Dialect", "Driver", "Link", "LinkSettings", "TextDriver")
__getattr__ = lazy_names(__name__, dict.fromkeys(_FOR_PLUG_INS, "drivers.base"))
