"""Results as a JUnit file, for a CI server."""

import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

from bench.expectations import Judgement

JunitCase = tuple[str, str, str, str]
"""Its group, its name, `failure`, `skipped` or nothing, and what to say of it."""


def expectation_cases(group: str, judgements: Iterable[Judgement]) -> list[JunitCase]:
    """Only an expectation that passed is no failure."""
    return [
        (group, expected, "" if result == "passed" else "failure", f"{result}: {detail}")
        for expected, result, detail in judgements
    ]


def junit_xml(title: str, cases: Sequence[JunitCase]) -> str:
    """Write one suite."""
    failures = sum(mark == "failure" for _, _, mark, _ in cases)
    suite = ElementTree.Element(
        "testsuite", name=title, tests=str(len(cases)), failures=str(failures), errors="0"
    )
    for group, name, mark, text in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=group, name=name)
        if mark:
            ElementTree.SubElement(case, mark, message=text)
        elif text:
            ElementTree.SubElement(case, "system-out").text = text
    ElementTree.indent(suite)
    xml = ElementTree.tostring(suite, encoding="unicode")
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", xml) + "\n"
