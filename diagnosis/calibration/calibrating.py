"""Calibrate a diagnoser on healthy runs, and check the runs and the result."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from diagnosis.calibration.file import Calibration, describe_layout
from diagnosis.calibration.pcc import tune_pcc
from diagnosis.calibration.residual import tune_residual
from diagnosis.calibration.sensitivity import smallest_step_v
from diagnosis.cell import Cell
from diagnosis.layouts import with_layout
from diagnosis.replaying import Diagnosis, File, cell_of, replay
from diagnosis.verdicts import Pack
from packbench.errors import InputError, did_you_mean
from recordings import Recording
from recordings.model import Array
from recordings.reading import stream
from recordings.streams import Stream, as_stream, collect

FEWEST_ROWS, MOST_ROWS, MOST_READINGS = 20, 200_000, 5_000_000
MARGIN = 1.2
TUNERS = {"pcc": tune_pcc, "residual": tune_residual}
_ENOUGH_ROWS = {"pcc": 1000, "residual": 300}
_FLAWS = ("standing_leak", "bad_joint", "weak_cell", "unexplained")
_MOST_LISTED = 3


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """A calibration, and how good it is."""

    calibration: Calibration
    margin: float
    """The threshold over the largest healthy value of its statistic."""
    smallest_step_v: float | None
    """On one voltage, found eight times in ten. None if that could not be measured."""
    warnings: tuple[str, ...]
    replays: tuple[tuple[Recording, Diagnosis], ...]
    """Each healthy run, replayed with the calibration."""
    envelope: Array | None = None
    """For `pcc`: rows of SU, the lowest healthy coefficient there, and Th."""

    def to_json(self) -> dict[str, Any]:
        """What `packbench calibrate --json` prints."""
        return {
            "diagnoser": self.calibration.diagnoser,
            "samples": sum(diagnosis.samples for _, diagnosis in self.replays),
            "margin": round(self.margin, 2),
            "smallest_step_v": self.smallest_step_v,
            "warnings": list(self.warnings),
        }


def calibrate(
    recordings: Recording | File | Iterable[Recording | File],
    diagnoser: str,
    *,
    cell: Cell | File | None = None,
    until_s: float | None = None,
    margin: float = MARGIN,
) -> CalibrationResult:
    """Calibrate `pcc` or `residual` on healthy runs of one rig, using their rows before `until_s`.

    Thresholds are put at least `margin` times as far out as the healthy rows went.
    """
    if (name := diagnoser.strip().lower()) not in TUNERS:
        raise InputError(f"{diagnoser} takes no calibration. {did_you_mean(name, TUNERS)}")
    if not 1 <= margin <= 10:
        raise InputError(f"margin should be from 1 to 10, not {margin}.")
    sources = [recordings] if isinstance(recordings, Recording | str | PathLike) else recordings
    runs = [_read(source, name, until_s) for source in sources]
    if not runs:
        raise InputError("calibration needs a healthy run. Give one or more recordings.")
    names = tuple(Path(run.path or f"run {n}").name for n, run in enumerate(runs, 1))
    pack = _one_pack(runs, names, cell)
    signals = [run.signals for run in runs]
    _check_size(rows := sum(map(len, signals)), pack.layout.voltage_sensors, ", ".join(names))
    try:
        tuning = TUNERS[name](pack, signals, margin)
    except InputError as error:
        raise InputError(f"{', '.join(names)}: {error}") from None
    calibration = Calibration.of(pack, names, tuning.options)
    replays = [
        (run, replay(run, cell=pack.cell, calibration=calibration, evidence=True)) for run in runs
    ]

    warnings = [
        f"{title} may not be healthy: {'; '.join(flaws[:_MOST_LISTED])}. A calibration takes that "
        "as normal; leave the run out, or end it sooner with --until."
        for title, (run, again) in zip(names, replays, strict=True)
        if (flaws := list(dict.fromkeys(_flaws(run, pack, again))))
    ]
    if rows < _ENOUGH_ROWS[name]:
        warnings.append(
            f"too short: {rows} rows, where {name} should have {_ENOUGH_ROWS[name]} or more, under "
            "the loads that it will meet. Expect false verdicts in longer runs."
        )
    step_v = smallest_step_v(pack, calibration, max(signals, key=len))
    return CalibrationResult(
        calibration,
        tuning.margin,
        step_v,
        (*warnings, *tuning.warnings),
        tuple(replays),
        tuning.envelope,
    )


def first_rows(run: Stream, until_s: float | None) -> Recording:
    """Read the rows before `until_s`, and refuse as soon as they are too many."""
    blocks, rows, origin = [], 0, run.recording.path or "the recording"
    for block in run.blocks:
        kept = block["time_s"] < (np.inf if until_s is None else until_s)
        blocks.append({name: values[kept] for name, values in block.items()})
        _check_size(rows := rows + int(kept.sum()), run.recording.layout.voltage_sensors, origin)
    if rows < FEWEST_ROWS:
        raise InputError(
            f"{origin} is too short: {rows} rows to calibrate on, and the least is {FEWEST_ROWS}. "
            "Give a longer run, or a later --until."
        )
    return collect(Stream(run.recording, blocks))


def _read(source: Recording | File, diagnoser: str, until_s: float | None) -> Recording:
    opened = (
        nullcontext(as_stream(source)) if isinstance(source, Recording) else stream(Path(source))
    )
    with opened as run:
        return first_rows(with_layout(run, None, infer=diagnoser == "residual"), until_s)


def _check_size(rows: int, sensors: int, origin: str) -> None:
    if rows > (most := min(MOST_ROWS, MOST_READINGS // max(sensors, 1))):
        raise InputError(
            f"{origin}: a calibration of this pack takes at most {most:,} rows. Give fewer runs, "
            "or end them sooner with --until."
        )


def _one_pack(runs: list[Recording], names: tuple[str, ...], cell: Cell | File | None) -> Pack:
    packs = [Pack(run.layout, cell_of(run, cell)) for run in runs]
    for name, pack in zip(names, packs, strict=True):
        if pack != packs[0]:
            raise InputError(
                f"{name} is not of the same pack and cell as {names[0]}, which is "
                f"{describe_layout(packs[0].layout)}. Calibrate each rig on its own runs."
            )
    return packs[0]


def _flaws(run: Recording, pack: Pack, calibrated: Diagnosis) -> Iterator[str]:
    """What the recording itself says, and what diagnosers do with and without the calibration."""
    for fault in run.faults or ():
        if fault.start_s <= run.signals.time_s.max():
            yield f"a {fault.kind} was injected at {fault.location} from {fault.start_s:g} s"
    # Uncalibrated, pcc is no judge of health.
    judge = "residual" if calibrated.diagnoser == "residual" else None
    uncalibrated = replay(replace(run, faults=None), judge, cell=pack.cell)
    for verdict in uncalibrated.verdicts or calibrated.verdicts:
        yield f"a {verdict.kind} is diagnosed at {verdict.location} at {verdict.time_s:g} s"
    for observation in uncalibrated.observations:
        if observation.kind in _FLAWS:
            yield observation.message.rstrip(".")
