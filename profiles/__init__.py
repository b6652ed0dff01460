"""Drive cycles and users' own tables, as loads against time."""

from typing import TYPE_CHECKING

from packbench.lazy import lazy_names
from profiles.columns import from_columns
from profiles.cycles import NAMES, built_in_name, cycle, speed_table
from profiles.profile import Profile, ProfileError

if TYPE_CHECKING:
    from profiles.road_load import Vehicle
    from profiles.steps import Step

__all__ = [
    "NAMES",
    "Profile",
    "ProfileError",
    "Step",
    "Vehicle",
    "built_in_name",
    "cycle",
    "from_columns",
    "speed_table",
]

__getattr__ = lazy_names(__name__, {"Step": "profiles.steps", "Vehicle": "profiles.road_load"})
