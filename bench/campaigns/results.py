"""What a campaign found: rows, sums, and its thresholds."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import Any

from bench.campaigns.definition import Thresholds
from bench.expectations import Judgement

_RESULTS = ("found", "missed", "wrong_kind", "wrong_place")
NOT_RUN = "not_run"
_THRESHOLD_WORDS = {
    "min_found_rate": ("Faults found", "{:.1%}"),
    "max_false_alarms": ("False alarms", "{:g}"),
    "max_false_alarms_per_hour": ("False alarms an hour", "{:.3g}"),
    "max_median_delay_s": ("Median delay", "{:.3g} s"),
    "max_delay_s": ("Longest delay", "{:.3g} s"),
    "max_median_size_error": ("Median size error", "{:.1%}"),
    "max_failed_runs": ("Failed runs", "{:g}"),
}


@dataclass(frozen=True)
class Row:
    """One run, seen by one diagnoser."""

    run: str
    diagnoser: str
    recording: str
    """Its path from the campaign's folder."""
    status: str
    """`complete`, or why it does not count: `aborted`, `interrupted`, `failed` or `not_run`."""
    reason: str | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    hours: float = 0.0
    outcomes: Sequence[Mapping[str, Any]] = ()
    unmatched: Sequence[Mapping[str, Any]] = ()
    """False alarms or, where the truth is unknown, all verdicts."""
    scored: bool = False
    missed_samples: int | None = None
    chosen: str | None = None
    """The diagnoser that `default` stood for."""
    expectations: Sequence[Judgement] = ()
    """What the run's BMS was to do. One about a fault that the run lacks is left out."""

    @property
    def label(self) -> str:
        """The diagnoser, as reports name it."""
        return f"{self.chosen} ({self.diagnoser})" if self.chosen else self.diagnoser

    @property
    def not_run(self) -> bool:
        return self.status == NOT_RUN

    @property
    def failed(self) -> bool:
        return self.status not in ("complete", NOT_RUN)

    def troubles(self) -> list[str]:
        """Each miss and false alarm, in words."""
        if self.failed:
            return [f"{self.status}: {self.reason}"]
        misses = [
            f"{o['kind']} at {o['location']}{f', size {size:g}' if (size := o['size']) else ''}, "
            f"from {o['start_s']:g} s: {o['result'].replace('_', ' ')}"
            for o in self.outcomes
            if o["result"] != "found"
        ]
        said = "false alarm" if self.scored else "verdict"
        return misses + [
            f"{said}: {v['kind']} at {v['location']}, at {v['time_s']:g} s" for v in self.unmatched
        ]

    def counts(self) -> dict[str, int]:
        results = Counter(outcome["result"] for outcome in self.outcomes)
        return {
            "faults": len(self.outcomes),
            **{result: results[result] for result in _RESULTS},
            "isolated": sum(outcome["isolated"] for outcome in self.outcomes),
            "false_alarms": len(self.unmatched) if self.scored else 0,
        }


class Summary:
    """One diagnoser, over the runs that were completed and can be scored."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = [row for row in rows if row.scored and not row.failed]
        self.label = next((row.label for row in rows if row.chosen), rows[0].label if rows else "")
        self.failed = sum(row.failed for row in rows)
        self.outcomes = [outcome for row in self.rows for outcome in row.outcomes]
        self.hours = sum(row.hours for row in self.rows)
        counts = [row.counts() for row in self.rows]
        self.counts = {key: sum(c[key] for c in counts) for key in Row("", "", "", "").counts()}
        self.delays_s = self._of_found("visible_delay_s")
        self.size_errors = self._of_found("size_error")

    @property
    def found_rate(self) -> float | None:
        return self.counts["found"] / self.counts["faults"] if self.outcomes else None

    @property
    def false_alarms_per_hour(self) -> float | None:
        return self.counts["false_alarms"] / self.hours if self.hours else None

    def _of_found(self, key: str) -> list[float]:
        return [outcome[key] for outcome in self.outcomes if outcome[key] is not None]


@dataclass(frozen=True)
class Check:
    """One threshold, and what was measured against it."""

    name: str
    limit: float
    measured: float | None

    @property
    def passed(self) -> bool:
        if self.measured is None:
            return False
        at_least = self.name.startswith("min_")
        return self.measured >= self.limit if at_least else self.measured <= self.limit

    def in_words(self) -> tuple[str, str, str]:
        """Return what is judged, what it must be, and what it was."""
        what, shown = _THRESHOLD_WORDS[self.name]
        bound = "at least" if self.name.startswith("min_") else "at most"
        measured = "nothing to measure" if self.measured is None else shown.format(self.measured)
        return what, f"{bound} {shown.format(self.limit)}", measured

    def __str__(self) -> str:
        measured = "nothing to measure" if self.measured is None else f"{self.measured:.4g}"
        return f"{self.name} = {self.limit:g}: {measured}"


@dataclass(frozen=True)
class Smallest:
    """What a search found."""

    kind: str
    location: int
    diagnoser: str
    found_size: float | None
    """The mildest size that was found often enough. None if even the worst was not."""
    missed_size: float | None
    """The worst size that was not. None if even the mildest was found."""


@dataclass(frozen=True)
class CampaignResult:
    """What a campaign found: a row for each run and diagnoser, and whether it passed."""

    title: str
    rows: Sequence[Row]
    skipped: int = 0
    thresholds: Thresholds | None = None
    searches: Sequence[Smallest] = ()
    set_up: Mapping[str, str] = field(default_factory=dict)
    """The files that define it, by name."""
    stopped: str | None = None
    """What ended it before every run was made and scored."""
    about: Mapping[str, str] = field(default_factory=dict)
    """Its `date`, `bench`, `operator`, `sample_id` and `notes`, where known."""

    def summaries(self) -> dict[str, Summary]:
        """Sum the rows by diagnoser. The first is the one that thresholds judge."""
        names = dict.fromkeys(row.diagnoser for row in self.rows)
        return {name: Summary([r for r in self.rows if r.diagnoser == name]) for name in names}

    @property
    def failed_runs(self) -> int:
        """The number of runs that were aborted or could not be scored."""
        return len({row.run for row in self.rows if row.failed})

    @property
    def passed(self) -> bool:
        """It was finished, every threshold and expectation is met, and not every run has failed."""
        all_failed = bool(self.rows) and all(row.failed for row in self.rows)
        met = not self.unmet_expectations() and all(check.passed for check in self.checks())
        return met and not (self.stopped or all_failed)

    def expectations(self) -> dict[str, Sequence[Judgement]]:
        """Return the judged expectations of each run that was completed."""
        return {r.run: r.expectations for r in self.rows if r.expectations and not r.failed}

    def unmet_expectations(self) -> list[str]:
        """List those that failed or are undecided, in words."""
        judged = self.expectations().items()
        return [f"{run}, {j}" for run, each in judged for j in each if j.result != "passed"]

    def checks(self) -> Iterator[Check]:
        """Yield each threshold with what was measured against it."""
        first = self._first()
        measured = {
            "min_found_rate": first.found_rate,
            "max_false_alarms": first.counts["false_alarms"],
            "max_false_alarms_per_hour": first.false_alarms_per_hour,
            "max_median_delay_s": median(first.delays_s) if first.delays_s else None,
            "max_delay_s": max(first.delays_s, default=None),
            "max_median_size_error": median(first.size_errors) if first.size_errors else None,
            "max_failed_runs": self.failed_runs,
        }
        for name, limit in self.thresholds or ():
            if limit is not None:
                yield Check(name, limit, measured[name])

    def to_json(self) -> dict[str, Any]:
        """What `packbench campaign --json` prints."""
        document: dict[str, Any] = {
            "runs": len({row.run for row in self.rows}),
            "skipped": self.skipped,
            "failed": self.failed_runs,
            "score": self._first().counts,
        }
        if self.stopped:
            document["stopped"] = self.stopped
            document["not_run"] = len({row.run for row in self.rows if row.not_run})
        if len(summaries := self.summaries()) > 1:
            document["scores"] = {name: summary.counts for name, summary in summaries.items()}
        if self.thresholds:
            document["missed_thresholds"] = [str(c) for c in self.checks() if not c.passed]
        if self.expectations():
            document["unmet_expectations"] = self.unmet_expectations()
        if self.searches:
            document["searches"] = [vars(search) for search in self.searches]
        return document

    def _first(self) -> Summary:
        return next(iter(self.summaries().values()), Summary([]))
