"""Residuals generated from structural models, the diagnoser on them, and active isolation."""

from diagnosis.residual.diagnoser import ResidualDiagnoser

__all__ = ["ResidualDiagnoser"]
