"""Each miss and false alarm of a campaign, as a picture."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bench.campaigns.results import CampaignResult, Row
from bench.reports.page import Block, Facts, Mark, Plot, Table, limited_table
from bench.reports.plots import Panel, timeline
from bench.reports.signals import from_the_median, marks, picked_out, sensors_at
from diagnosis import Verdict
from packbench.errors import InputError
from recordings import read

MOST_PICTURES = 100
_POINTS = 600


def misses(result: CampaignResult, folder: Path) -> Iterator[Block]:
    """Draw the first misses, and list the rest."""
    if not (rows := [row for row in result.rows if row.troubles()]):
        yield "None in the runs that were made."
        return
    yield "For a whole report: packbench replay RECORDING --diagnoser NAME --report miss.html"
    # The first diagnoser is the one that is judged.
    rows.sort(key=lambda row: row.diagnoser != result.rows[0].diagnoser)
    for row in rows[:MOST_PICTURES]:
        troubles = Mark("\n".join(row.troubles()), "bad")
        yield Facts({row.label: troubles, "Recording": row.recording})
        if picture := _picture(row, folder):
            yield picture
    rest = [[row.label, "\n".join(row.troubles()), row.recording] for row in rows[MOST_PICTURES:]]
    yield from limited_table(Table(["Diagnoser", "What went wrong", "Recording"], rest))


def _picture(row: Row, folder: Path) -> Plot | None:
    try:
        recording = read(folder / row.recording)
    except InputError:
        return None
    if not len(signals := recording.signals):
        return None
    said = [*(outcome["verdict"] for outcome in row.outcomes), *row.unmatched]
    verdicts = [_verdict(each) for each in said if each]
    faults = [fault for fault in recording.faults or () if not fault.not_injected]
    picked = sensors_at([*faults, *verdicts], signals.voltage_v.shape[1])[:3]
    shown = {"Voltage (mV)": 1000 * signals.voltage_v, "Cell current (A)": signals.cell_current_a}
    panels = [
        Panel(
            f"{name} less the median. Grey: the other cells",
            picked_out(signals.time_s, from_the_median(values), picked, index == 0, _POINTS),
            height=0.8,
        )
        for index, (name, values) in enumerate(shown.items())
        if values is not None
    ]
    end_s = float(signals.time_s[-1])
    plot = timeline(panels, end_s, marks(faults, verdicts, end_s))
    return Plot(plot.data, {**plot.layout, "showlegend": True})


def _verdict(kept: Mapping[str, Any]) -> Verdict:
    return Verdict(kept["kind"], kept["location"], kept["time_s"])
