"""Emulators that speak each instrument's wire protocol. They need only the standard library."""

from pkgutil import resolve_name
from typing import Any

from drivers.clock import Clock
from drivers.emulators.base import Emulator
from drivers.emulators.in_process import InProcessTester
from drivers.emulators.server import Server
from drivers.emulators.shared_terminals import SharedTerminals
from drivers.errors import SettingsError

__all__ = ["Emulator", "InProcessTester", "Server", "SharedTerminals", "make_emulator"]

_CLASSES = {
    "ea_psb10000": "ea_psb10000:EaPsb10000",
    "itech_it6000c": "itech_it6000c:ItechIt6000c",
    "rigol_dl3000": "rigol_dl3000:RigolDl3000",
    "siglent_sdl1000x": "siglent_sdl1000x:SiglentSdl1000x",
    "rigol_dp800": "rigol_dp800:RigolDp800",
    "siglent_spd": "siglent_spd:SiglentSpd",
    "hioki_lr8450": "hioki_lr8450:HiokiLr8450",
    "keysight_34970a": "keysight_34970a:Keysight34970a",
    "keysight_daq970a": "keysight_daq970a:KeysightDaq970a",
    "waveshare_relay": "waveshare_relay:WaveshareRelay",
    "numato_relay": "numato:NumatoRelay",
    "numato_gpio": "numato:NumatoGpio",
    "labjack_t7": "labjack_t7:LabjackT7",
    "espec": "espec:Espec",
    "watlow_f4t": "watlow_f4t:WatlowF4t",
}


def make_emulator(name: str, plant: Any, clock: Clock, **options: Any) -> Emulator:
    """Build the emulator for the driver of this name, in front of a plant of `plant.py`.

    The option `reply_s` replaces its usual reply time; the others are the emulator's own.
    """
    if name not in _CLASSES:
        raise SettingsError(f"there is no emulator of {name!r}; choose from {', '.join(_CLASSES)}.")
    reply_s = options.pop("reply_s", None)
    emulator = resolve_name(f"{__name__}.{_CLASSES[name]}")(plant, clock, **options)
    if reply_s is not None:
        emulator.reply_s = reply_s
    return emulator
