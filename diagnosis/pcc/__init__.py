"""The correlation method of Lin, Chen and Zhou (2025). Numbers in brackets are their equations."""

from diagnosis.pcc.diagnoser import PccDiagnoser, PlainPccDiagnoser
from diagnosis.pcc.soc import SocFilter

__all__ = ["PccDiagnoser", "PlainPccDiagnoser", "SocFilter"]
