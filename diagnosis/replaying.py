"""Playing a recording through a diagnoser, and scoring what it says."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import recordings
from diagnosis.cell import Cell, load_cell
from diagnosis.episodes import Episodes
from diagnosis.layouts import with_layout
from diagnosis.registry import (
    BUILT_IN,
    Choice,
    failure,
    is_default,
    make_diagnoser,
    name_of,
    with_calibration,
)
from diagnosis.scoring import Score, score
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import FAULT_KINDS, Fault, InputError, Recording, Signals
from recordings.model import split_signals
from recordings.reading import stream
from recordings.streams import Stream, as_stream

if TYPE_CHECKING:
    from diagnosis.calibration.file import Calibration

BLOCK_ROWS = 4096
File = str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What one diagnoser made of one recording."""

    file: str | None
    diagnoser: str
    samples: int
    verdicts: tuple[Verdict, ...]
    observations: tuple[Observation, ...] = ()
    evidence: Mapping[str, Evidence] = field(default_factory=dict, repr=False)
    """For every row of the recording. Empty unless it was asked for."""
    score: Score | None = None
    """None where the truth is unknown."""

    def to_json(self) -> dict[str, Any]:
        """What `packbench replay --json` prints."""
        document = {
            "file": self.file,
            "diagnoser": self.diagnoser,
            "samples": self.samples,
            "verdicts": [_verdict_json(verdict) for verdict in self.verdicts],
            "observations": [dict(vars(observation)) for observation in self.observations],
        }
        return document if self.score is None else document | {"score": self.score.to_json()}


def replay(
    recording: Recording | File,
    diagnoser: Choice = None,
    *,
    cell: Cell | File | None = None,
    faults: Iterable[Fault] | File | None = None,
    options: Mapping[str, Any] | None = None,
    block_rows: int = BLOCK_ROWS,
    evidence: bool = False,
    calibration: Calibration | File | None = None,
) -> Diagnosis:
    """Play a recording through a diagnoser, and score its verdicts where the truth is known.

    `cell` and `faults` take the place of the recording's own. The diagnoser is given the layout,
    the nominal cell and the measurements, and nothing else. A `calibration` chooses its own
    diagnoser, unless one is named.
    """
    if calibration is not None:
        options = {**(options or {}), "calibration": calibration}
    if block_rows < 1:
        raise InputError(f"block_rows should be 1 or more, not {block_rows}.")
    with (
        nullcontext(as_stream(recording))
        if isinstance(recording, Recording)
        else stream(Path(recording))
    ) as run:
        return replay_stream(
            run,
            diagnoser,
            cell=cell,
            faults=faults,
            options=options,
            block_rows=block_rows,
            evidence=evidence,
        )


def replay_stream(
    run: Stream,
    diagnoser: Choice = None,
    *,
    cell: Cell | File | None = None,
    faults: Iterable[Fault] | File | None = None,
    options: Mapping[str, Any] | None = None,
    block_rows: int = BLOCK_ROWS,
    evidence: bool = False,
) -> Diagnosis:
    """As `replay`, with one block of readings in memory at a time."""
    run, assumed = _laid_out(run, diagnoser)
    recording = run.recording
    pack = Pack(recording.layout, cell_of(recording, cell), _parallel_known(recording))
    truth = _truth(recording, faults)
    samples = 0
    episodes = Episodes(pack.layout)
    plots = _EvidenceLog(sum(len(rows["time_s"]) for rows in run.blocks) if evidence else 0)
    origin = f"{recording.path}: " if recording.path else ""
    if name_of(diagnoser, pack.layout) == "bms":  # Its verdicts are in the recording's events.
        options = {**(options or {}), "run": run}
    try:
        diagnoser, pack, options = with_calibration(diagnoser, pack, options or {})
        name = name_of(diagnoser, pack.layout)
        made: Any = make_diagnoser(diagnoser, pack, **options)
    except InputError as error:
        raise InputError(f"{origin}{error}") from error.__cause__
    try:
        for block in _signal_blocks(run, block_rows):
            samples += len(block)
            episodes.add(made.update(block), block)
            if evidence and hasattr(made, "evidence"):
                plots.add(made.evidence(), len(block))
        observed = assumed + tuple(
            map(_checked, made.observations() if hasattr(made, "observations") else ())
        )
    except InputError as error:
        raise InputError(f"{origin}{name}: {str(error).removeprefix(f'{name}: ')}") from None
    except Exception as error:
        if name in BUILT_IN:
            raise
        raise InputError(f"{origin}{failure(name, error)}") from error
    verdicts = tuple(sorted(episodes.verdicts(), key=lambda verdict: verdict.time_s))
    signals = _scored_signals(run) if truth else recording.signals
    scored = None if truth is None else score(verdicts, truth, signals)
    if faults is not None and truth and scored and (outside := len(truth) - scored.faults):
        span = f"{signals.time_s.min():g} to {signals.time_s.max():g} s" if len(signals) else "none"
        message = f"{outside} of the given faults lie outside the rows ({span}), and are not scored"
        observed += (Observation("faults_outside", message),)
    return Diagnosis(recording.path, name, samples, verdicts, observed, plots.by_name, scored)


def _parallel_known(recording: Recording) -> bool:
    """Whether a bench file or the user has said how many cells are in parallel."""
    return recording.layout.parallel > 1 or recording.metadata.get("parallel") == 1


def needs_layout(diagnoser: Choice) -> bool:
    """Whether this diagnoser, or the choice of one, turns on how a table's cells are joined."""
    return is_default(diagnoser) or str(diagnoser).strip().lower() == "residual"


def _laid_out(run: Stream, diagnoser: Choice) -> tuple[Stream, tuple[Observation, ...]]:
    """The run with its layout settled, and what had to be assumed for that."""
    laid_out = with_layout(run, None, infer=needs_layout(diagnoser))
    notes = laid_out.recording.notes[len(run.recording.notes) :]
    return laid_out, tuple(Observation("assumed", note) for note in notes)


def cell_of(recording: Recording, cell: Cell | File | None) -> Cell | None:
    """The given cell, or else the recording's own."""
    if cell is None:
        own = recording.cell
        return (
            None if own is None else Cell.from_dict(own, f"{recording.path or 'recording'}, cell")
        )
    if isinstance(cell, Cell):
        return cell
    return load_cell(cell if isinstance(cell, str) else Path(cell))


def _truth(recording: Recording, faults: Iterable[Fault] | File | None) -> tuple[Fault, ...] | None:
    if faults is None:
        return recording.faults
    origin = "faults"
    if isinstance(faults, str | PathLike):
        origin, faults = str(faults), recordings.read_faults(Path(faults))
    faults = tuple(faults)
    for number, fault in enumerate(faults, 1):
        if (kind := FAULT_KINDS.get(fault.kind)) is None:
            raise InputError(f"{origin}: fault {number}: the kinds are {', '.join(FAULT_KINDS)}.")
        if not 1 <= fault.location <= (places := kind.locations(recording.layout)):
            raise InputError(
                f"{origin}: fault {number} is at {kind.place} {fault.location}, but "
                f"{recording.path or 'the recording'} has {places}. Locations count from 1."
            )
    return faults


def _signal_blocks(run: Stream, block_rows: int) -> Iterator[Signals]:
    for rows in run.blocks:
        yield from _read_only(split_signals(rows)[0]).blocks(block_rows)


def _scored_signals(run: Stream) -> Signals:
    """Every row of the few signals that say when a fault could show."""
    names = run.recording.signals.arrays().keys() & {"time_s", "current_a", "switches"}
    kept = [{name: rows[name] for name in names} for rows in run.blocks]
    joined = {name: np.concatenate([rows[name] for rows in kept]) for name in names}
    return Signals(voltage_v=np.empty((len(joined["time_s"]), 0)), **joined)


def _read_only(signals: Signals) -> Signals:
    views = {name: values.view() for name, values in signals.arrays().items()}
    for view in views.values():
        view.flags.writeable = False
    return Signals(**views)


def _checked(observation: Any) -> Observation:
    if not isinstance(observation, Observation):
        raise InputError(f"observations() gave {observation!r:.60} in place of an Observation.")
    location, time_s = observation.location, observation.time_s
    return Observation(
        str(observation.kind),
        str(observation.message),
        None if location is None else int(location),
        None if time_s is None or not np.isfinite(time_s) else float(time_s),
    )


def _verdict_json(verdict: Verdict) -> dict[str, Any]:
    keys = ("kind", "location", "size", "onset_s", "time_s", "cleared_s")
    document = {key: getattr(verdict, key) for key in keys}
    if verdict.candidates:
        document["candidates"] = [candidate._asdict() for candidate in verdict.candidates]
    return document


class _EvidenceLog:
    """Joins the blocks' statistics. Rows for which one was not given are NaN."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._done = 0
        self.by_name: dict[str, Evidence] = {}

    def add(self, latest: Mapping[str, Evidence], rows: int) -> None:
        span = slice(self._done, self._done + rows)
        self._done += rows
        for name, given in latest.items():
            if not isinstance(given, Evidence) or np.shape(given.values) != (rows,):
                raise InputError(
                    f"evidence()[{name!r}] should be an Evidence with one value for each of "
                    f"the latest block's {rows} rows."
                )
            if name not in self.by_name:
                values, threshold = np.full((2, self._rows), np.nan)
                self.by_name[name] = Evidence(values, threshold, given.alarm_below)
            self.by_name[name].values[span] = given.values
            self.by_name[name].threshold[span] = given.threshold
