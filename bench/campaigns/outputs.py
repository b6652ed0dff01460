"""What a campaign leaves for people and for CI: results.csv, junit.xml and report.html."""

import csv
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bench.campaigns.definition import CONDITION_KEYS, FAULT_KEYS
from bench.campaigns.report import write_campaign_report
from bench.campaigns.results import CampaignResult, Row
from bench.control.log import logger
from bench.paths import unused_path, write_atomically
from bench.reports.junit import expectation_cases, junit_xml

_COLUMNS = (
    *("run", "diagnoser", "status", *FAULT_KEYS, *CONDITION_KEYS, "seed"),
    *("faults", "found", "missed", "wrong_kind", "wrong_place", "isolated", "false_alarms"),
    *("verdict_kind", "verdict_location", "verdict_size"),
    *("delay_s", "visible_delay_s", "size_error", "hours", "recording", "reason", "missed_samples"),
    "when",
)


def write_outputs(folder: Path, result: CampaignResult) -> None:
    """A file that another program has open is left as it is, and a numbered one written."""
    writers: dict[str, Callable[[Path], None]] = {
        "results.csv": partial(write_atomically, text=_csv(result)),
        "junit.xml": partial(write_atomically, text=_junit(result)),
        "report.html": partial(write_campaign_report, result=result),
    }
    for name, write in writers.items():
        try:
            write(folder / name)
        except PermissionError:
            write(instead := unused_path(folder / name))
            logger.warning("%s is open elsewhere and out of date: see %s.", name, instead)


def _csv(result: CampaignResult) -> str:
    table = csv.DictWriter(text := io.StringIO(), _COLUMNS, extrasaction="ignore")
    table.writeheader()
    table.writerows({key: _cell(value) for key, value in _flat(row).items()} for row in result.rows)
    return text.getvalue()


def _flat(row: Row) -> dict[str, Any]:
    """Delay, size and verdict are those of the fault that the campaign added, or of the first."""
    site = row.values.get("kind"), row.values.get("location")
    own = [o for o in row.outcomes if (o["kind"], o["location"]) == site] or row.outcomes
    outcome = own[0] if own else {}
    verdict = outcome.get("verdict") or (row.unmatched[0] if row.unmatched and not own else {})
    said = {f"verdict_{key}": value for key, value in verdict.items()}
    counted = row.scored and not row.failed
    return {**vars(row), **outcome, **row.values, **said, **(row.counts() if counted else {})}


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        return " and ".join(f"{key} = {limit}" for key, limit in value.items())
    if isinstance(value, float):
        return f"{value:.8g}"
    # A spreadsheet would run it as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _junit(result: CampaignResult) -> str:
    """A test for each threshold and each run. With thresholds, a miss is left to them."""
    checks = list(result.checks())
    cases = [("thresholds", c.name, "" if c.passed else "failure", str(c)) for c in checks]
    if result.stopped:
        cases.append(("campaign", "finished", "failure", result.stopped))
    failures_allowed = any(check.name == "max_failed_runs" and check.passed for check in checks)
    for row in result.rows:
        text = "; ".join(row.troubles())
        excused = failures_allowed if row.failed else bool(result.thresholds)
        if row.not_run:
            cases.append((row.diagnoser, row.run, "skipped", str(row.reason)))
        else:
            cases.append((row.diagnoser, row.run, "failure" if text and not excused else "", text))
    for run, judgements in result.expectations().items():
        cases += expectation_cases(run, judgements)
    return junit_xml(result.title, cases)
