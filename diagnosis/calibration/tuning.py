"""What the calibration of each diagnoser has in common."""

from collections.abc import Iterable
from typing import NamedTuple

from diagnosis.pcc.options import Options
from diagnosis.residual.options import ResidualOptions
from recordings.model import Array


class Tuning(NamedTuple):
    """A diagnoser's options for a rig, and what was noticed on the way."""

    options: Options | ResidualOptions
    margin: float
    """The threshold over the largest healthy value of its statistic."""
    warnings: list[str]
    envelope: Array | None = None
    """For `pcc`: rows of SU, the lowest healthy coefficient there, and Th."""


def rounded(values: Iterable[float]) -> tuple[float, ...]:
    """To four digits, so that the file is easy to read."""
    return tuple(float(f"{value:.4g}") for value in values)
