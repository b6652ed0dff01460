"""What a campaign leaves for people and for CI: results.csv, junit.xml and report.html."""

import csv
import io
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bench.campaigns.definition import CONDITION_KEYS, FAULT_KEYS
from bench.campaigns.results import CampaignResult, Row
from bench.paths import write_atomically
from bench.reports.campaign import write_campaign_report

_COLUMNS = (
    *("run", "diagnoser", "status", *FAULT_KEYS, *CONDITION_KEYS, "seed"),
    *("faults", "found", "missed", "wrong_kind", "wrong_place", "isolated", "false_alarms"),
    *("verdict_kind", "verdict_location", "verdict_size"),
    *("delay_s", "visible_delay_s", "size_error", "hours", "recording", "reason"),
)


def write_outputs(folder: Path, result: CampaignResult) -> None:
    write_atomically(folder / "results.csv", _csv(result))
    write_atomically(folder / "junit.xml", _junit(result))
    write_campaign_report(folder / "report.html", result)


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
    return {**vars(row), **outcome, **row.values, **said, **(row.counts() if row.scored else {})}


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.8g}"
    # A spreadsheet would run it as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def _junit(result: CampaignResult) -> str:
    """A test for each threshold and each run. With thresholds, only they can fail."""
    cases = [("thresholds", c.name, "" if c.passed else str(c), "") for c in result.checks()]
    for row in result.rows:
        text = "; ".join(row.troubles())
        cases.append((row.diagnoser, row.run, *(("", text) if result.thresholds else (text, ""))))
    failures = sum(bool(failure) for _, _, failure, _ in cases)
    suite = ElementTree.Element(
        "testsuite", name=result.title, tests=str(len(cases)), failures=str(failures), errors="0"
    )
    for group, name, failure, remark in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=group, name=name)
        if failure:
            ElementTree.SubElement(case, "failure", message=failure)
        if remark:
            ElementTree.SubElement(case, "system-out").text = remark
    ElementTree.indent(suite)
    xml = ElementTree.tostring(suite, encoding="unicode")
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", xml) + "\n"
