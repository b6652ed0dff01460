"""Diagnosers, their scoring, the cell model and structural analysis."""

from typing import TYPE_CHECKING

from diagnosis.cell import Cell, load_cell
from diagnosis.fitting import fit_cell, validate_cell
from diagnosis.registry import make_diagnoser
from diagnosis.replaying import Diagnosis, replay
from diagnosis.scoring import Outcome, Score, score
from diagnosis.verdicts import Candidate, Diagnoser, Evidence, Observation, Pack, Verdict
from packbench.lazy import lazy_names

if TYPE_CHECKING:
    from diagnosis.calibration.calibrating import calibrate

__getattr__ = lazy_names(__name__, {"calibrate": "diagnosis.calibration.calibrating"})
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
    "calibrate",
    "fit_cell",
    "load_cell",
    "make_diagnoser",
    "replay",
    "score",
    "validate_cell",
]
