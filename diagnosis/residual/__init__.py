"""Residuals generated from structural models, the diagnoser on them, and active isolation."""

from diagnosis.residual.diagnoser import ResidualDiagnoser
from diagnosis.residual.generated import Residual
from diagnosis.residual.isolation import isolating_states, self_test_states

__all__ = ["Residual", "ResidualDiagnoser", "isolating_states", "self_test_states"]
