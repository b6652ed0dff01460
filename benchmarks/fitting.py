"""Characterising a cell

`fit_cell` is given only the C/20 and HPPC tests of a Panasonic NCR18650PF (Phillip Kollmeyer,
doi:10.17632/wykht8y7tg.1). The model then runs open-loop on that cell's drive cycles, from the
state of charge that their first voltage implies. The method's weights were chosen with these errors
in view, and checked on the CALCE cell, where one drive cycle is fitted and the other predicted.

The virtual cells go through the `characterise` experiments on a bench with its default noise and
spread. Their r0 is compared from 20 to 90 % charge, at the temperature that the fit reports.
"""

import tomllib
from pathlib import Path

import numpy as np

import bench
import recordings
from bench.config.simulation import Simulation
from benchmarks import data_folder, table
from diagnosis import fit_cell, load_cell, validate_cell

_EXPERIMENTS = Path(bench.__file__).with_name("templates") / "characterise"
# Drive cycle: our target and a plain least-squares two-RC fit's error, in millivolts.
_DRIVES = {"mixed1": (17, 16.4), "hwfet": (22, 22.3), "us06": (27, 27.1)}
_PACKS = (("nca-3200", 1, 1), ("nca-3200", 6, 2), ("inr18650-25r", 1, 1))


def measure() -> str:
    real = table(
        ["Fitted to", "Predicts", "RMS error (mV)", "With one pair", "Target", "Plain fit"],
        [*_panasonic(), *_calce()],
    )
    virtual = table(
        ["Virtual pack", "Capacity error (target 1 %)", "Worst r0 error (target 5 %)"],
        [_recovery(*pack) for pack in _PACKS],
    )
    return f"{real}\n\n{virtual}"


def _errors_mv(fitted: list[Path], predicted: list[Path]) -> list[list[str]]:
    """For each predicted file, with two pairs and with one."""
    cells = [fit_cell(map(recordings.read, fitted), pairs=pairs).cell for pairs in (2, 1)]
    return [
        [f"{1e3 * validate_cell(cell, drive).rmse_v:.1f}" for cell in cells]
        for drive in map(recordings.read, predicted)
    ]


def _panasonic() -> list[list[object]]:
    folder = data_folder() / "cells" / "panasonic_18650pf"
    tests, drives = (
        [folder / f"{n}_25c.csv" for n in names] for names in (("c20", "hppc"), _DRIVES)
    )
    return [
        ["Panasonic C/20 and HPPC", name, *errors, *_DRIVES[name]]
        for name, errors in zip(_DRIVES, _errors_mv(tests, drives), strict=True)
    ]


def _calce() -> list[list[object]]:
    folder = data_folder() / "cells" / "calce_inr18650_20r"
    files = {name: [folder / f"{name}_25c_80soc.csv"] for name in ("dst", "fuds")}
    return [
        [f"CALCE {fitted}", predicted, *_errors_mv(files[fitted], files[predicted])[0], "", ""]
        for fitted, predicted in (("dst", "fuds"), ("fuds", "dst"))
    ]


def _recovery(name: str, series: int, parallel: int) -> list[str]:
    truth = load_cell(name)
    pack = {"cell": name, "series": series, "parallel": parallel}
    rig = {"base": "virtual-2p6s", "pack": pack, "limits": {"cell_min_v": truth.min_v - 0.1}}
    texts = (path.read_text(encoding="utf-8") for path in sorted(_EXPERIMENTS.glob("*.toml")))
    experiments = (tomllib.loads(text.replace("2.75", str(truth.min_v))) for text in texts)
    cell = fit_cell(bench.run(experiment, rig) for experiment in experiments).cell

    soc = np.linspace(0.2, 0.9, 15)
    coldness = 1 / (cell.temperature_c + 273.15) - 1 / (truth.temperature_c + 273.15)
    r0_ohm = truth.r0(soc) * np.exp(Simulation().activation_k * coldness)
    return [
        f"{parallel}P-{series}S of {name}",
        f"{cell.capacity_ah / truth.capacity_ah - 1:+.2%}",
        f"{np.abs(cell.r0(soc) / r0_ohm - 1).max():.1%}",
    ]
