"""Drivers by name: ours, and other packages' by the entry point group `packbench.drivers`."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from drivers.clock import Clock, RealClock
from drivers.errors import SettingsError
from drivers.roles import Chamber, Load, Logger, Supply, SwitchBoard, Tester, lacking
from packbench.errors import describe_bug

ROLES: dict[str, type] = {
    "tester": Tester,
    "load": Load,
    "supply": Supply,
    "logger": Logger,
    "board": SwitchBoard,
    "chamber": Chamber,
}
# Each is a module of drivers.instruments, imported only when it is asked for.
_BUILT_IN = {
    "ea_psb10000": ("tester", "EaPsb10000"),
    "itech_it6000c": ("tester", "ItechIt6000c"),
    "profile_tester": ("tester", "ProfileTester"),
    "rigol_dl3000": ("load", "RigolDl3000"),
    "siglent_sdl1000x": ("load", "SiglentSdl1000x"),
    "rigol_dp800": ("supply", "RigolDp800"),
    "siglent_spd": ("supply", "SiglentSpd"),
    "hioki_lr8450": ("logger", "HiokiLr8450"),
    "keysight_34970a": ("logger", "Keysight34970a"),
    "keysight_daq970a": ("logger", "KeysightDaq970a"),
    "profile_logger": ("logger", "ProfileLogger"),
    "waveshare_relay": ("board", "WaveshareRelay"),
    "numato_relay": ("board", "NumatoRelay"),
    "numato_gpio": ("board", "NumatoGpio"),
    "labjack_t7": ("board", "LabjackT7"),
    "espec": ("chamber", "Espec"),
    "watlow_f4t": ("chamber", "WatlowF4t"),
}


def driver_names(role: str | None = None) -> list[str]:
    """List our drivers of this role, then every plug-in, whose role is not known until built."""
    ours = [name for name, (its_role, _) in _BUILT_IN.items() if role in (None, its_role)]
    return ours + sorted(_plug_ins().keys() - _BUILT_IN.keys())


def make_driver(
    name: str, role: str, settings: Mapping[str, Any], clock: Clock | None = None
) -> Any:
    """Build the driver of this name and role, with its settings checked and no port open."""
    if role not in ROLES:
        raise SettingsError(f"there is no role {role!r}; choose from {', '.join(ROLES)}.")
    if name in _BUILT_IN and _BUILT_IN[name][0] == role:
        factory = resolve_name(f"drivers.instruments.{name}:{_BUILT_IN[name][1]}")
    else:
        factory = _load_plug_in(name, role)
    try:
        driver = factory(settings, clock or RealClock())
    except SettingsError:
        raise
    except Exception as error:
        raise SettingsError(
            f"driver: {name!r} could not be built: {describe_bug(error)}"
        ) from error
    if missing := lacking(driver, ROLES[role]):
        raise SettingsError(f"driver: {name!r} lacks what a {role} needs: {missing}. Add that.")
    return driver


def _plug_ins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group="packbench.drivers")}


def _load_plug_in(name: str, role: str) -> Any:
    if name in _BUILT_IN or (point := _plug_ins().get(name)) is None:
        choices = ", ".join(driver_names(role))
        raise SettingsError(
            f"driver: there is no {role} called {name!r}; choose from {choices}. One of your own "
            "needs an entry point in the group packbench.drivers."
        )
    try:
        return point.load()
    except Exception as error:
        raise SettingsError(
            f"driver: the plug-in {name!r} did not load ({error!r}). Reinstall its package."
        ) from error
