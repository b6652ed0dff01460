"""The report of a run: what was found, the signals, the evidence, and how the run went."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from os import PathLike
from pathlib import Path

import numpy as np

from bench.reports.bms import bms_blocks
from bench.reports.comparison import comparison
from bench.reports.evidence import evidence_panels
from bench.reports.outcome import date_of, extremes, outcome
from bench.reports.page import (
    MOST_ROWS,
    Block,
    Facts,
    Headlines,
    Listing,
    Mark,
    Section,
    Table,
    limited_table,
    write_page,
)
from bench.reports.plots import timeline
from bench.reports.signals import marks, named_panels, signal_panels
from bench.reports.throughput import throughput
from diagnosis import Diagnosis
from recordings import Fault, Recording, Signals
from recordings.faults import describe
from recordings.summary import missed_samples

_SIGNALS_KEY = (
    "Shaded: injected faults. Dashed: verdicts. Dotted: limits. Drag to zoom; double-click to go "
    "back."
)
_EVIDENCE_KEY = (
    "A statistic that passes its dotted threshold is looked into. It leads to a verdict only if it "
    "lasts, and a fault explains it better than the load or the logger does."
)
_ROUTINE_EVENTS = ("step", "fault_on", "fault_off", "verdict")


def write_report(
    path: str | PathLike[str], recording: Recording, diagnoses: Sequence[Diagnosis] = ()
) -> None:
    """Write one offline HTML page. Replay with `evidence=True` to have the evidence plotted."""
    write_page(path, _title(recording), list(_sections(recording, diagnoses)), _lead(recording))


def write_reports(path: Path, results: Sequence[tuple[Recording, Sequence[Diagnosis]]]) -> None:
    """Several runs on one page."""
    if len(results) == 1:
        write_report(path, *results[0])
        return
    sections = []
    for recording, diagnoses in results:
        blocks = [block for part in _sections(recording, diagnoses) for block in part.blocks]
        name = Path(recording.path).name if recording.path else _title(recording)
        sections.append(Section(name, [_lead(recording), *blocks]))
    write_page(path, f"{len(results)} recordings", sections)


def _title(recording: Recording) -> str:
    return str(recording.metadata.get("title") or Path(recording.path or "Run").name)


def _lead(recording: Recording) -> str:
    time_s, layout = recording.signals.time_s, recording.layout
    span_s = float(np.ptp(time_s)) if len(time_s) else 0.0
    length = f"{span_s:.3g} s" if span_s < 60 else timedelta(seconds=round(span_s))
    pack = f"{layout.series}s{layout.parallel}p {layout.topology} pack"
    simulated = "simulated " if "simulation" in recording.metadata else ""
    return f"{len(time_s):,} samples over {length}, from a {simulated}{pack}."


def _sections(recording: Recording, diagnoses: Sequence[Diagnosis]) -> Iterator[Section]:
    time_s = recording.signals.time_s
    results = (block for diagnosis in diagnoses for block in _result(diagnosis))
    yield Section("Result", [*outcome(recording), *results, *extremes(recording)])
    yield Section("BMS", list(bms_blocks(recording)))
    if len(time_s):
        faults, end_s = _truth(recording, diagnoses), float(time_s.max())
        verdicts = diagnoses[0].verdicts if diagnoses else ()
        since = date_of(recording.metadata.get("started"))
        limits = recording.metadata.get("limits")
        panels = signal_panels(_with_holes(recording), limits, [*faults, *verdicts])
        panels += named_panels(recording)
        plot = timeline(panels, end_s, marks(faults, verdicts, end_s), since)
        yield Section("Signals", [_SIGNALS_KEY, plot])
        for diagnosis in diagnoses:
            if panels := list(evidence_panels(recording.signals.time_s, diagnosis.evidence)):
                plot = timeline(panels, end_s, marks(faults, diagnosis.verdicts, end_s), since)
                yield Section(f"Evidence of {diagnosis.diagnoser}", [_EVIDENCE_KEY, plot])
    yield Section("Charge and energy", list(throughput(recording)))
    yield Section("Timing and safety", list(_timing(recording)))
    yield Section("Set-up", list(_set_up(recording)))


def _with_holes(recording: Recording) -> Signals:
    """An empty row wherever samples were missed, so that no line is drawn across them."""
    signals = recording.signals
    if not missed_samples(recording):
        return signals
    period_s = recording.metadata["sample_period_s"]
    holes = np.flatnonzero(np.diff(signals.time_s) > 1.5 * period_s) + 1
    arrays = {n: np.insert(values, holes, np.nan, axis=0) for n, values in signals.arrays().items()}
    time_s = np.insert(signals.time_s, holes, signals.time_s[holes - 1] + period_s)
    return Signals(**arrays | {"time_s": time_s})


def _truth(recording: Recording, diagnoses: Sequence[Diagnosis]) -> Sequence[Fault]:
    if diagnoses and diagnoses[0].score:
        return [outcome.fault for outcome in diagnoses[0].score.outcomes]
    return [fault for fault in recording.faults or () if not fault.not_injected]


def _result(diagnosis: Diagnosis) -> Iterator[Block]:
    figures: dict[str, object] = {"Diagnoser": diagnosis.diagnoser}
    if score := diagnosis.score:
        found = f"{score.found} of {score.faults}"
        figures["Faults found"] = Mark(found, "good" if score.found == score.faults else "bad")
        figures["False alarms"] = Mark(
            str(score.false_alarms), "bad" if score.unmatched else "good"
        )
    else:
        figures["Verdicts"] = len(diagnosis.verdicts)
    yield Headlines(figures)
    headings, rows = comparison(diagnosis)
    if score:
        marked = [
            [*r[:-1], Mark(r[-1], "good" if r[-1].startswith("found") else "bad")] for r in rows
        ]
        yield from _table(headings, marked)
    else:
        yield from _table(headings, rows)
    observed = [[o.kind, o.message] for o in diagnosis.observations]
    yield from _table(["Kind", "Observation"], observed, "Worth knowing, but not faults")


def _timing(recording: Recording) -> Iterator[Block]:
    extras, facts = recording.extras, dict[str, object]()
    if (lateness_s := extras.get("lateness_s", np.empty(0))).any():
        median, p99, worst = 1000 * np.percentile(lateness_s, [50, 99, 100])
        facts["Lateness"] = f"median {median:.2f} ms, p99 {p99:.2f} ms, worst {worst:.2f} ms"
    if "clipped" in extras:
        facts["Current clipped"] = f"{int(np.nansum(extras['clipped'])):,} samples"
    if any(facts.values()):
        yield Facts(dict(facts))
    switchings = [
        [
            describe(f),
            *map(_seconds, (f.commanded_s, f.confirmed_s, f.released_s, f.release_confirmed_s)),
        ]
        for f in recording.faults or ()
        if f.commanded_s is not None
    ]
    yield from _table(["Fault", "Commanded", "Confirmed", "Released", "Confirmed"], switchings)
    events = recording.events
    if len(events) > MOST_ROWS:
        events = tuple(event for event in events if event.kind not in _ROUTINE_EVENTS)
    rows = [[_seconds(e.time_s), e.kind.replace("_", " "), e.message] for e in events]
    yield from _table(["Time", "Event", ""], rows)


def _set_up(recording: Recording) -> Iterator[Block]:
    metadata, simulation = recording.metadata, recording.metadata.get("simulation")
    facts = {
        "File": recording.path and f"{Path(recording.path).name} ({recording.format})",
        "Started": metadata.get("started"),
        "Cell": recording.cell and recording.cell.get("name"),
        "Sensing": recording.layout.sensing,
        **{role.capitalize(): name for role, name in metadata.get("instruments", {}).items()},
        "Simulation": simulation
        and f"seed {metadata.get('seed')}, noise {1000 * simulation['noise_v']:g} mV",
        "Versions": ", ".join(f"{k} {v}" for k, v in metadata.get("versions", {}).items()) or None,
    }
    yield Facts(facts)
    yield from recording.notes
    for name, key in (("Experiment file", "experiment_toml"), ("Bench file", "bench_toml")):
        if key in metadata:
            yield Listing(name, metadata[key])


def _table(
    headings: Sequence[str], rows: Sequence[Sequence[object]], caption: str = ""
) -> Iterator[Block]:
    return limited_table(Table(headings, rows, caption))


def _seconds(time_s: float | None) -> str | None:
    return None if time_s is None else f"{time_s:.2f} s"
