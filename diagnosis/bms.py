"""The alarms that a BMS raised during a recorded run, as verdicts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from diagnosis.verdicts import Candidate, Pack, Verdict
from recordings import FAULT_KINDS, InputError, Layout, Signals
from recordings.can import MappedAlarm, StateChange, state_changes
from recordings.streams import Stream


class BmsDiagnoser:
    """Says what the BMS said, when it said it. It reads no measurement, and none of the truth."""

    def __init__(self, pack: Pack, run: Stream | None = None) -> None:
        if not isinstance(run, Stream):
            raise InputError("bms gives a recording's alarms, so it can only be replayed.")
        recording = run.recording
        alarms = [MappedAlarm(**a) for a in recording.metadata.get("bms", {}).get("alarms", ())]
        if not any(alarm.kinds for alarm in alarms):
            raise InputError(
                "the diagnoser bms needs a run whose bench file has a [[bms.alarm]] with a kind."
            )
        end_s = max((float(r["time_s"][-1]) for r in run.blocks if len(r["time_s"])), default=0.0)
        verdicts = _verdicts(alarms, state_changes(recording.events), pack.layout)
        # A row has its tick's due time, so the last alarms can lie after the last row.
        self._unsaid = [replace(v, time_s=min(v.time_s, end_s)) for v in verdicts]

    def update(self, block: Signals) -> Sequence[Verdict]:
        """Return the verdicts of the alarms that were raised up to this block's end."""
        said = [verdict for verdict in self._unsaid if verdict.time_s <= block.time_s[-1]]
        del self._unsaid[: len(said)]
        return said


def _verdicts(
    alarms: Sequence[MappedAlarm], changes: Iterator[StateChange], layout: Layout
) -> list[Verdict]:
    """Flags that stand at once for the same fault, as a warning and its error, are one verdict."""
    verdicts: list[Verdict] = []
    standing: dict[int, int] = {}
    for change in changes:
        for index, alarm in enumerate(alarms):
            if alarm.signal != change.signal or not alarm.kinds or math.isnan(change.value):
                continue
            if alarm.is_on(change.value) and index not in standing:
                new = _verdict(alarm, change, layout, len(verdicts))
                alike = [n for n in standing.values() if _claim(verdicts[n]) == _claim(new)]
                standing[index] = alike[0] if alike else len(verdicts)
                verdicts += [] if alike else [new]
            elif index in standing and not alarm.is_on(change.value):
                number = standing.pop(index)
                if number not in standing.values():
                    verdicts[number] = replace(verdicts[number], cleared_s=change.time_s)
    return verdicts


def _claim(verdict: Verdict) -> object:
    return verdict.kind, verdict.location, verdict.candidates


def _verdict(alarm: MappedAlarm, change: StateChange, layout: Layout, episode: int) -> Verdict:
    """A flag that names no place that the pack has leaves every place a candidate."""
    told = change.beside.get(alarm.location_signal or "", math.nan) + 1 - alarm.counts_from
    location = alarm.location or told
    sites = [
        Candidate(kind, place)
        for kind in alarm.kinds
        for place in range(1, FAULT_KINDS[kind].locations(layout) + 1)
    ]
    sites = [site for site in sites if site.location == location] or sites
    candidates = tuple(sites) if sites[1:] else ()
    return Verdict(*sites[0], change.time_s, candidates=candidates, episode=episode)
