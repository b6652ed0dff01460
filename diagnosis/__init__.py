"""Diagnosers, their scoring, the cell model and structural analysis."""

from diagnosis.verdicts import Candidate, Diagnoser, Evidence, Observation, Pack, Verdict

__all__ = ["Candidate", "Diagnoser", "Evidence", "Observation", "Pack", "Verdict"]
