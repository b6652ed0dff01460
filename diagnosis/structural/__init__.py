"""Structural analysis: what a model's sensors can detect and isolate, and by which equations."""

from diagnosis.structural.analysis import (
    Decomposition,
    Isolability,
    active_isolability,
    decompose,
    isolability,
    legal_settings,
)
from diagnosis.structural.arm import arm_states, converter_arm
from diagnosis.structural.catalogue import model_for
from diagnosis.structural.files import load_model
from diagnosis.structural.limits import SearchLimit
from diagnosis.structural.model import Equation, Model, State
from diagnosis.structural.module import reconfigurable_module
from diagnosis.structural.msos import MAX_SETS, Mso, all_msos
from diagnosis.structural.pack import series_parallel_pack
from diagnosis.structural.sensors import minimal_sensor_sets, sensor_gains
from diagnosis.structural.smallest import Method, smallest_for_each_fault, smallest_msos
from diagnosis.structural.switches import Setting, state_of

__all__ = [
    "MAX_SETS",
    "Decomposition",
    "Equation",
    "Isolability",
    "Method",
    "Model",
    "Mso",
    "SearchLimit",
    "Setting",
    "State",
    "active_isolability",
    "all_msos",
    "arm_states",
    "converter_arm",
    "decompose",
    "isolability",
    "legal_settings",
    "load_model",
    "minimal_sensor_sets",
    "model_for",
    "reconfigurable_module",
    "sensor_gains",
    "series_parallel_pack",
    "smallest_for_each_fault",
    "smallest_msos",
    "state_of",
]
