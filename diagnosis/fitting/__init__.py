"""Characterise a cell from recordings of it."""

from diagnosis.fitting.fit import CellFit, Comparison, fit_cell, validate_cell

__all__ = ["CellFit", "Comparison", "fit_cell", "validate_cell"]
