"""The options of the `residual` diagnoser, and what a calibration tells it of the rig."""

from typing import Annotated

from pydantic import Field

from packbench.settings import Settings

LOWEST_THRESHOLD, HIGHEST_THRESHOLD = 4.0, 15.0

_Values = tuple[Annotated[float, Field(gt=-1e3, lt=1e3)], ...]
_Deviation = Annotated[float, Field(gt=0, lt=1e3)]


class RigValues(Settings):
    """What the filter learnt on healthy runs. A description is the comment in the file."""

    out_of_step: bool = Field(False, description="the load steps inside the logger's scan")
    states: tuple[str, ...] = Field((), description="in which the wiring was measured")
    cell_resistance: tuple[Annotated[float, Field(gt=0, lt=1e3)], ...] = Field(
        (), description="of each cell, as a multiple of the model's"
    )
    wiring_ohm: dict[str, _Values] = Field(
        {}, description="only sums round a loop are measured, so one part may be negative"
    )
    offset: dict[str, _Values] = Field({}, description="of each sensor, in V or A")
    gain_error: dict[str, _Values] = Field({}, description="of each sensor, as a fraction")
    noise: dict[str, _Deviation] = Field(
        {}, description="standard deviations in V, A or K; the others are shares of a load step"
    )


class ResidualOptions(Settings):
    """The keywords of `ResidualDiagnoser`."""

    threshold: float = Field(
        7.0, ge=LOWEST_THRESHOLD, le=HIGHEST_THRESHOLD, description="in standard deviations"
    )
    calibration_rows: int = Field(10, description="no verdict is given before this many rows")
    rig: RigValues | None = None
