"""The page that shows a fitted cell, and how well it follows each file."""

from pathlib import Path

import numpy as np
from markupsafe import escape

from bench.reports.page import Block, Headlines, Section, Table, write_page
from bench.reports.plots import COLOURS, Panel, line, stacked, timeline
from diagnosis import Cell
from diagnosis.fitting import CellFit, Comparison


def write_fit_report(path: Path, fit: CellFit, validation: Comparison | None = None) -> None:
    figures = {
        "Capacity": f"{fit.cell.capacity_ah:.4g} Ah",
        "RMS error of the fit": _mv(fit.rmse_v),
    }
    checks = [("Fitted", comparison) for comparison in fit.comparisons]
    if validation:
        figures["RMS error in validation"] = _mv(validation.rmse_v)
        checks.append(("Validation", validation))
    notes = Table(["Notes"], [[note] for note in fit.notes])
    sections = [
        Section("Summary", [Headlines(figures), notes]),
        Section("The cell", [_tables(fit.cell)]),
        *(Section(f"{use}: {check.file}", _against(check)) for use, check in checks),
    ]
    write_page(path, _title(fit.cell.name), sections, fit.cell.source)


def is_fit_report(path: Path, cell_name: str) -> bool:
    if not path.is_file():
        return False
    with path.open(encoding="utf-8", errors="replace") as page:
        return f"<title>{escape(_title(cell_name))}</title>" in page.read(2000)


def _title(cell_name: str) -> str:
    return f"Cell {cell_name}"


def _mv(voltage_v: float) -> str:
    return f"{1e3 * voltage_v:.1f} mV"


def _tables(cell: Cell) -> Block:
    resistances = {"r0": cell.r0_ohm} | {
        f"r{number} ({np.median(pair.tau_s):.3g} s)": pair.r_ohm
        for number, pair in enumerate(cell.pairs, 1)
    }
    ocv = line("OCV", 100 * np.array(cell.ocv_soc), cell.ocv_v, COLOURS[-1], legend=False)
    lines = [
        line(name, 100 * np.array(cell.soc), 1e3 * np.array(r_ohm), colour)
        for (name, r_ohm), colour in zip(resistances.items(), COLOURS, strict=False)
    ]
    panels = [Panel("Open-circuit voltage (V)", [ocv]), Panel("Resistance (mΩ)", lines)]
    return stacked(panels, "State of charge (%)")


def _against(check: Comparison) -> list[Block]:
    voltages = [
        line("measured", check.time_s, check.measured_v, COLOURS[0]),
        line("model", check.time_s, check.predicted_v, COLOURS[1]),
    ]
    error_mv = 1e3 * (check.predicted_v - check.measured_v)
    error = line("error", check.time_s, error_mv, COLOURS[-1], legend=False)
    panels = [Panel("Voltage (V)", voltages), Panel("Model minus measured (mV)", [error])]
    summary = f"Run open-loop on this file's current, the model is off by {_mv(check.rmse_v)} RMS."
    return [summary, timeline(panels, float(check.time_s[-1]))]
