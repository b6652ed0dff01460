"""Diagnosers, their scoring, the cell model and structural analysis."""

from diagnosis.cell import Cell, load_cell
from diagnosis.fitting import fit_cell, validate_cell
from diagnosis.registry import make_diagnoser
from diagnosis.replaying import Diagnosis, replay
from diagnosis.scoring import Outcome, Score, score
from diagnosis.verdicts import Candidate, Diagnoser, Evidence, Observation, Pack, Verdict

__all__ = [
    "Candidate",
    "Cell",
    "Diagnoser",
    "Diagnosis",
    "Evidence",
    "Observation",
    "Outcome",
    "Pack",
    "Score",
    "Verdict",
    "fit_cell",
    "load_cell",
    "make_diagnoser",
    "replay",
    "score",
    "validate_cell",
]
