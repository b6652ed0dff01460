"""Drive cycles and users' own tables, as loads against time."""

from typing import TYPE_CHECKING, Any

from profiles.columns import from_columns
from profiles.cycles import NAMES, cycle, speed_table
from profiles.profile import Profile, ProfileError

if TYPE_CHECKING:
    from profiles.road_load import Vehicle

__all__ = ["NAMES", "Profile", "ProfileError", "Vehicle", "cycle", "from_columns", "speed_table"]


def __getattr__(name: str) -> Any:
    if name != "Vehicle":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from profiles.road_load import Vehicle  # pydantic is slow to import

    return Vehicle
