"""The built-in cycles. tables/README.md says where their figures come from."""

from __future__ import annotations

from dataclasses import replace
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np

from profiles.columns import from_columns
from profiles.profile import Array, Profile, ProfileError

if TYPE_CHECKING:
    from profiles.road_load import Vehicle

_SPEED_TABLES = ("wltc-1", "wltc-2", "wltc-3a", "wltc-3b", "udds", "us06", "hwfet", "nedc")
NAMES = ("wltp", *_SPEED_TABLES, "fuds", "dst")

_ALIASES = {"wltp": "wltc-3b", "wltc": "wltc-3b"}
_FUDS_S = 1372.0
# The Dynamic Stress Test: seconds, and percent of the peak discharge.
_DST = (
    *((16, 0), (28, -12.5), (12, -25), (8, 12.5)),
    *((16, 0), (24, -12.5), (12, -25), (8, 12.5)) * 2,
    *((16, 0), (36, -12.5), (8, -100), (24, -62.5), (8, 25), (32, -25), (8, 50), (44, 0)),
)


def built_in_name(name: str) -> str | None:
    """Find the cycle that a name means, however it is spelt: `WLTC_class3b` is `wltc-3b`."""
    letters = "".join(filter(str.isalnum, name.lower().replace("class", "")))
    spellings = {known.replace("-", ""): known for known in NAMES} | _ALIASES
    return spellings.get(letters) or spellings.get(letters.replace("wltp", "wltc"))


def speed_table(name: str) -> dict[str, Array]:
    """Return a cycle's official `time_s` and `speed_kmh`."""
    known = _known(name)
    if known == "dst":
        raise ProfileError("dst is a table of loads and has no speeds. Ask for its current.")
    table = files("profiles") / "tables" / f"{'udds' if known == 'fuds' else known}.txt"
    speed_kmh = np.array(table.read_text(encoding="ascii").split(), dtype=float)
    return {"time_s": np.arange(float(len(speed_kmh))), "speed_kmh": speed_kmh}


def cycle(name: str, vehicle: Vehicle | None = None) -> Profile:
    """Return a built-in cycle as a current with a peak discharge of 1 A, to be `scaled`."""
    from profiles.road_load import Vehicle

    known = _known(name)
    if known == "dst":
        seconds, percent = np.array(_DST).T
        columns = {"duration_s": seconds, "current_a": percent / 100}
        return replace(from_columns(known, columns), unscaled=True)
    if known == "fuds":
        # FUDS has flat-topped peaks. This car has them too, and a measured FUDS's net charge.
        car = Vehicle(rolling_resistance=0.015, max_power_w=30e3)
        return replace(from_columns(known, speed_table(known), car), duration_s=_FUDS_S)
    return from_columns(known, speed_table(known), vehicle)


def _known(name: str) -> str:
    if known := built_in_name(name):
        return known
    raise ProfileError(f"no cycle is called {name!r}. Choose from {', '.join(NAMES)}.")
