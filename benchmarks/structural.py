"""Structural analysis.

Timed in one run beside `faultdiagnosistoolbox`, whose MSO search is compiled. Each figure is the
CPU time of one call on a model already built, after imports, and the two sides' answers are checked
to be the same. Our time to list the sets includes writing them as a matrix of sets by equations.
"""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import Skipped, data_folder, table
from diagnosis import structural
from diagnosis.structural import Equation, Model


def measure() -> str:
    module = structural.reconfigurable_module()
    structural.smallest_msos(module, "f_itot")  # imports scipy
    large = structural.reconfigurable_module(96, 3)
    alone = {
        "Isolability matrix, 96s3p module": lambda: structural.isolability(large).matrix(),
        "Smallest sets of the 86 faults, switches free": (
            lambda: structural.smallest_for_each_fault(module)
        ),
    }
    rows = [_listing(), _isolability(module.in_state("AAA-AAA"))]
    rows += [[name, _seconds(_timed(job)[0]), "", "", "under 10 s"] for name, job in alone.items()]
    return table(["job", "packbench", "toolbox", "times faster", "target"], rows)


def _listing() -> list[str]:
    path = data_folder().parent / "methods" / "structural_cases.json"
    if not path.is_file():
        raise Skipped(f"needs the reference cases in {path}")
    cases = {case["name"]: case for case in json.loads(path.read_text(encoding="utf-8"))}
    entries = cases["speed_mso_1e5"]["equations"]
    model = Model([Equation(name, tuple(entry["unknown"])) for name, entry in entries.items()])
    ours_s, ours = _timed(lambda: structural.all_msos(model).incidence())
    theirs_s, theirs = _timed(_peer(model).MSO)
    if sorted(row.nonzero()[0].tolist() for row in ours) != sorted(map(sorted, theirs)):
        raise AssertionError("the two lists of MSO sets differ")
    return _comparison(f"List {len(ours):,} MSO sets", ours_s, theirs_s, 3)


def _isolability(model: Model) -> list[str]:
    ours_s, ours = _timed(lambda: structural.isolability(model).matrix())
    theirs_s, theirs = _timed(_peer(model).IsolabilityAnalysis)
    if not np.array_equal(ours, theirs):
        raise AssertionError("the two isolability matrices differ")
    return _comparison("Isolability matrix, 2s3p module", ours_s, theirs_s, 20)


def _peer(model: Model) -> Any:
    try:
        from faultdiagnosistoolbox import DiagnosisModel
    except ImportError:
        raise Skipped("needs faultdiagnosistoolbox: install packbench[peers]") from None
    relations = [[*equation.unknowns, *equation.faults] for equation in model.equations]
    variables = {"x": list(model.unknowns), "f": list(model.faults), "z": []}
    return DiagnosisModel({"type": "VarStruc", "rels": relations, **variables})


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def _comparison(name: str, ours_s: float, theirs_s: float, target: int) -> list[str]:
    return [
        name,
        _seconds(ours_s),
        _seconds(theirs_s),
        f"{theirs_s / ours_s:.1f}",
        f"{target} times",
    ]


def _seconds(value: float) -> str:
    return f"{value:.2g} s"
