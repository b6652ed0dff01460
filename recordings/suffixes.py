"""A file is not written under a name that promises another kind of file."""

from pathlib import Path

from packbench.errors import InputError

HDF5 = (".h5", ".hdf5", ".hdf")
TEXT = (".csv", ".txt")
PACKED = (".gz", ".parquet", ".pq")
_OTHERS = (".tsv", ".xlsx", ".xls", ".ods", ".json", ".mat", ".toml", ".html", ".zip")


def check_suffix(path: Path, fitting: tuple[str, ...], remedy: str) -> None:
    """A suffix that we do not know promises nothing."""
    suffix = path.suffix.lower()
    if suffix in (*HDF5, *TEXT, *PACKED, *_OTHERS) and suffix not in fitting:
        raise InputError(f"{path}: {remedy}")
