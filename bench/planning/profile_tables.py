"""Find the profile that a user names: a built-in cycle, or a table of their own."""

from pathlib import Path

import profiles
from profiles import built_in_name
from recordings import InputError


def load_profile(name_or_path: str, vehicle: profiles.Vehicle, folder: Path) -> profiles.Profile:
    """A relative path starts from `folder`."""
    path = folder / name_or_path
    try:
        if name_or_path.lower() in profiles.NAMES:
            return profiles.cycle(name_or_path, vehicle)
        if path.is_file():
            from recordings.tables import read_columns

            return profiles.from_columns(name_or_path, read_columns(path), vehicle)
        if built_in_name(name_or_path):
            return profiles.cycle(name_or_path, vehicle)
    except profiles.ProfileError as error:
        raise InputError(str(error)) from None
    raise InputError(
        f"{name_or_path!r} is not a built-in cycle, and there is no file {path}. "
        f"Give the path of a table, or one of {', '.join(profiles.NAMES)}."
    )
