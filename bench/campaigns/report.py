"""The report of a campaign: which faults are caught, how small, how fast, and how falsely."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from bench.campaigns.misses import misses
from bench.campaigns.results import CampaignResult, Summary
from bench.reports.outcome import date_of, provenance
from bench.reports.page import (
    Block,
    Facts,
    Headlines,
    Listing,
    Mark,
    Plot,
    Section,
    Table,
    limited_table,
    write_page,
)
from bench.reports.plots import COLOURS, plain
from recordings import FAULT_KINDS

_Z_95 = 1.959964
_MOST_SIZES = 10
# Side by side, so that one diagnoser's bars do not hide another's.
_DODGE_SHARE = 0.012
Summaries = Mapping[str, Summary]


def write_campaign_report(path: Path, result: CampaignResult) -> None:
    counts = result.to_json()
    summaries = {summary.label: summary for summary in result.summaries().values()}
    sections = [
        Section("Result", list(_result(result, summaries))),
        Section("Confusion", [_confusion(*named) for named in summaries.items()]),
        Section("Detection against size", list(_detection(summaries))),
        Section("Delays and size errors", list(_spreads(summaries))),
        Section("Misses", list(misses(result, path.parent))),
        Section("Set-up", [Listing(name, text) for name, text in result.set_up.items()]),
    ]
    unscored = counts["failed"] + counts.get("not_run", 0)
    lead = f"{counts['runs']:,} runs, of which {counts['runs'] - unscored:,} were made and scored."
    write_page(path, result.title, sections, lead)


def wilson_interval(found: int, trials: int) -> tuple[float, float]:
    """95 % confidence for a rate. It stays honest at 0 and at 100 %."""
    weight = _Z_95**2
    centre = (found + weight / 2) / (trials + weight)
    half = _Z_95 * math.sqrt(found * (trials - found) / trials + weight / 4) / (trials + weight)
    return max(0.0, centre - half), min(1.0, centre + half)


def summary_table(summaries: Summaries) -> Table:
    """The diagnosers side by side."""
    rows = []
    for summary in summaries.values():
        counts, delays_s, errors = summary.counts, summary.delays_s, summary.size_errors
        rows.append(
            [
                summary.label,
                f"{counts['found']} of {counts['faults']}"
                + (f", and {summary.failed} runs failed" if summary.failed else ""),
                counts["isolated"],
                counts["wrong_kind"] + counts["wrong_place"],
                f"{counts['false_alarms']} ({summary.false_alarms_per_hour or 0:.3g} an hour)",
                f"{median(delays_s):.3g} s" if delays_s else None,
                f"{np.percentile(delays_s, 95):.3g} s" if delays_s else None,
                f"{median(errors):.1%}" if errors else None,
            ]
        )
    headings = ["Diagnoser", "Found", "Isolated", "Misnamed", "False alarms"]
    return Table([*headings, "Median delay", "95 % within", "Median size error"], rows)


def _result(result: CampaignResult, summaries: Summaries) -> Iterator[Block]:
    about = result.about
    top = {
        "Campaign": _standing(result),
        "Date": date_of(about.get("date")),
        "Bench": about.get("bench"),
    }
    yield Headlines({name: figure for name, figure in top.items() if figure})
    if checks := list(result.checks()):
        marks = [Mark("met", "good") if c.passed else Mark("missed", "bad") for c in checks]
        rows = [[*check.in_words(), mark] for check, mark in zip(checks, marks, strict=True)]
        yield Table(["Threshold", "Wanted", "Measured", ""], rows)
    if judged := Counter(
        (e, str(r)) for each in result.expectations().values() for e, r, _ in each
    ):
        results = ("passed", "failed", "undecided")
        tally = [[e, *(judged[e, r] for r in results)] for e in dict.fromkeys(e for e, _ in judged)]
        yield Table(["Expected of the BMS", *(r.capitalize() for r in results)], tally)
        yield from limited_table(Table(["Not met"], [[u] for u in result.unmet_expectations()]))
    if any((who := provenance(about)).values()):
        yield Facts(who)
    if result.stopped:
        left = f"{result.to_json()['not_run']:,} runs were not made. {result.stopped}"
        yield Facts({"It was stopped": Mark(left, "bad")})
    if failed := next((row for row in result.rows if row.failed), None):
        first_reason = f"{result.failed_runs:,}, not scored. The first: {failed.reason}"
        yield Facts({"Failed runs": Mark(first_reason, "bad")})
    if missed := sum({row.run: row.missed_samples or 0 for row in result.rows}.values()):
        yield Facts({"Missed samples": Mark(f"{missed:,}; see results.csv", "bad")})
    for name, first in list(summaries.items())[:1]:
        figures: dict[str, object] = {"Diagnoser": name, "Pack-hours": f"{first.hours:,.1f}"}
        if first.found_rate is not None:
            low, high = wilson_interval(first.counts["found"], first.counts["faults"])
            figures[f"Found (95 % sure: {low:.1%} to {high:.1%})"] = f"{first.found_rate:.1%}"
        yield Headlines(figures | {"False alarms": first.counts["false_alarms"]})
        yield summary_table(summaries)
    if result.searches:
        yield Table(
            ["Search", "Diagnoser", "Mildest found", "Worst missed"],
            [
                [f"{s.kind} at {s.location}, in {_unit(s.kind)}", *list(vars(s).values())[2:]]
                for s in result.searches
            ],
        )


def _standing(result: CampaignResult) -> Mark:
    if not result.passed:
        return Mark("FAILED", "bad")
    is_judged = result.thresholds or result.expectations()
    return Mark("passed", "good") if is_judged else Mark("finished; no thresholds set")


def _confusion(name: str, summary: Summary) -> Table:
    cells: Counter[tuple[str, str]] = Counter()
    for outcome in summary.outcomes:
        said = outcome["verdict"]["kind"] if outcome["verdict"] else "missed"
        by_result = {"found": outcome["kind"], "wrong_place": "wrong place"}
        cells[outcome["kind"], by_result.get(outcome["result"], said)] += 1
    cells.update(("no fault", v["kind"]) for row in summary.rows for v in row.unmatched)
    injected = [kind for kind in (*FAULT_KINDS, "no fault") if any(kind == k for k, _ in cells)]
    said_kinds = [kind for kind in FAULT_KINDS if any(kind in pair for pair in cells)]
    columns = [*said_kinds, "wrong place", "missed"]
    rows = [
        [kind, *(_count(cells[kind, said], said == kind) for said in columns)] for kind in injected
    ]
    return Table(["Injected", *columns], rows, f"What {name} said")


def _count(count: int, right: bool) -> Mark:
    return Mark(str(count), "good" if right else "bad") if count else Mark(".")


def _detection(summaries: Summaries) -> Iterator[Block]:
    traces: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for index, (name, summary) in enumerate(summaries.items()):
        for kind in dict.fromkeys(o["kind"] for o in summary.outcomes if o["size"]):
            outcomes = [o for o in summary.outcomes if o["kind"] == kind and o["size"]]
            traces[kind].append(_rate_trace(name, outcomes, COLOURS[index % len(COLOURS)]))
    if traces:
        yield "The share found, right in kind and place, with 95 % confidence intervals."
    for kind, data in traces.items():
        milder = ", larger is milder" if FAULT_KINDS[kind].across else ""
        sizes = sorted({float(f"{size:.2g}") for trace in data for size in trace["x"]})
        step = max(sizes[-1] / sizes[0], 2) ** _DODGE_SHARE
        for index, trace in enumerate(data):
            trace["text"] = [f"size {size:.3g}" for size in trace["x"]]
            trace["hoverinfo"] = "text+y+name"
            trace["x"] = [size * step ** (index - (len(data) - 1) / 2) for size in trace["x"]]
        x_axis = {"title": {"text": f"Size of {kind} ({_unit(kind)}{milder})"}, "type": "log"}
        y_axis = {"range": [-0.05, 1.05], "tickformat": ".0%", "title": {"text": "Found"}}
        layout = {"height": 260, "xaxis": x_axis | {"tickvals": sizes}, "yaxis": y_axis}
        yield Plot(data, layout | {"showlegend": True, "margin": {"t": 20, "b": 50, "l": 70}})


def _rate_trace(name: str, outcomes: Sequence[Mapping[str, Any]], colour: str) -> dict[str, Any]:
    sizes = np.abs([outcome["size"] for outcome in outcomes])
    found = np.array([outcome["result"] == "found" for outcome in outcomes])
    if len(distinct := np.unique(sizes)) <= _MOST_SIZES:
        groups = [np.flatnonzero(sizes == size) for size in distinct]
    else:
        groups = np.array_split(np.argsort(sizes), min(_MOST_SIZES, len(sizes) // 5))
    rates = np.array([found[group].mean() for group in groups])
    low, high = np.transpose([wilson_interval(found[g].sum(), len(g)) for g in groups])
    return {
        "name": plain(name),
        "x": [float(np.median(sizes[group])) for group in groups],
        "y": rates.tolist(),
        "error_y": {"array": (high - rates).tolist(), "arrayminus": (rates - low).tolist()},
        "mode": "lines+markers",
        "line": {"color": colour},
    }


def _spreads(summaries: Summaries) -> Iterator[Block]:
    for key, scale, title in (
        ("visible_delay_s", 1, "Delay once it can show (s)"),
        ("size_error", 100, "Size error (%)"),
    ):
        boxes = [
            {
                "type": "box",
                "name": plain(name),
                "x": [outcome["kind"] for outcome in known],
                "y": [scale * outcome[key] for outcome in known],
                "marker": {"color": COLOURS[index % len(COLOURS)], "size": 4},
            }
            for index, (name, summary) in enumerate(summaries.items())
            if (known := [outcome for outcome in summary.outcomes if outcome[key] is not None])
        ]
        if boxes:
            layout = {"height": 320, "boxmode": "group", "showlegend": True}
            yield Plot(boxes, layout | {"yaxis": {"title": {"text": title}}})


def _unit(kind: str) -> str:
    return FAULT_KINDS[kind].unit or "ohm"
