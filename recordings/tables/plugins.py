"""Readers that other packages provide, each for the files with one extension."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from packbench.errors import InputError
from recordings.tables.columnar import ArraySheet
from recordings.tables.sheets import Sheet

ENTRY_POINTS = "packbench.readers"


@cache
def installed_readers() -> dict[str, Any]:
    """The entry points, by the extension that each reads."""
    from importlib.metadata import entry_points

    return {point.name.lower(): point for point in entry_points(group=ENTRY_POINTS)}


def plugin_sheet(path: Path) -> Sheet | None:
    """The columns that an installed reader makes of a file. None if there is no such reader."""
    extension = path.suffix.lower().removeprefix(".")
    if extension in ("csv", "gz") or not (point := installed_readers().get(extension)):
        return None
    try:
        columns = {str(name): np.asarray(values) for name, values in point.load()(path).items()}
    except (InputError, OSError, MemoryError):
        raise
    except Exception as error:  # Other people's code may raise anything.
        raise InputError(
            f"{path}: the reader {point.value} failed ({error!r:.200}). Check the file, or export "
            "it as text."
        ) from error
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(
            f"{path}: the reader {point.value} gave no rows, or columns of unequal lengths. It "
            "must return one value a row under each heading."
        )
    return ArraySheet(extension, list(columns), list(columns.values()))
