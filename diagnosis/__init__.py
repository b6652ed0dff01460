"""Diagnosers, their scoring, the cell model and structural analysis."""

from diagnosis.cell import Cell, load_cell
from diagnosis.verdicts import Candidate, Diagnoser, Evidence, Observation, Pack, Verdict

__all__ = [
    "Candidate",
    "Cell",
    "Diagnoser",
    "Evidence",
    "Observation",
    "Pack",
    "Verdict",
    "load_cell",
]
