"""The page that shows a calibration's thresholds against the healthy runs."""

from pathlib import Path

import numpy as np

from bench.reports.evidence import evidence_panels
from bench.reports.page import Headlines, Listing, Section, Table, write_page
from bench.reports.plots import ALARM, Panel, line, stacked, timeline
from diagnosis.calibration import CalibrationResult


def summary(result: CalibrationResult) -> dict[str, str]:
    """The figures that say how good a calibration is."""
    step_v = result.smallest_step_v
    return {
        "Healthy samples": f"{result.to_json()['samples']:,}",
        "Margin": f"{result.margin:.2g} times the worst healthy value",
        "Smallest step found": f"{1e3 * step_v:.3g} mV" if step_v else "could not be measured",
    }


def write_calibration_report(path: Path, result: CalibrationResult) -> None:
    """Write one offline HTML page."""
    calibration = result.calibration
    warnings = [Table(["Warnings"], [[text] for text in result.warnings])] * bool(result.warnings)
    listing = Listing("Calibration file", calibration.to_toml())
    sections = [Section("Summary", [Headlines(summary(result)), *warnings, listing])]
    if result.envelope is not None:
        spread_v, lowest, threshold = result.envelope.T
        traces = [
            line("lowest healthy", 1e3 * spread_v, lowest),
            line("threshold", 1e3 * spread_v, threshold, ALARM, dash="dot"),
        ]
        plot = stacked([Panel("Coefficient of neighbours", traces)], "Spread of the pair, SU (mV)")
        sections.append(Section("The moving threshold", [plot]))
    for name, (run, diagnosis) in zip(calibration.recordings, result.replays, strict=True):
        time_s = run.signals.time_s
        panels = list(evidence_panels(time_s, diagnosis.evidence))
        sections.append(Section(f"Replay of {name}", [timeline(panels, float(np.nanmax(time_s)))]))
    lead = "The smallest step is on one voltage, and was found at least eight times in ten."
    write_page(path, f"Calibration of {calibration.diagnoser}", sections, lead)
