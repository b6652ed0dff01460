"""Structural analysis: what a model's sensors can detect and isolate, and by which equations."""

from diagnosis.structural.analysis import (
    Decomposition,
    Isolability,
    active_isolability,
    decompose,
    isolability,
)
from diagnosis.structural.arm import arm_states, converter_arm
from diagnosis.structural.catalogue import model_for
from diagnosis.structural.limits import SearchLimit
from diagnosis.structural.model import Equation, Model
from diagnosis.structural.module import reconfigurable_module
from diagnosis.structural.pack import series_parallel_pack

__all__ = [
    "Decomposition",
    "Equation",
    "Isolability",
    "Model",
    "SearchLimit",
    "active_isolability",
    "arm_states",
    "converter_arm",
    "decompose",
    "isolability",
    "model_for",
    "reconfigurable_module",
    "series_parallel_pack",
]
