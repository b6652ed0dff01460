"""The size of a fault, from all the rows on both sides of its onset."""

from collections.abc import Sequence

import numpy as np

from diagnosis.signature.fitting import Step
from diagnosis.signature.response import Response
from diagnosis.signature.survey import resistances
from diagnosis.signature.window import Window
from recordings import Layout
from recordings.model import Array

POLARISATION_WITHIN = 0.1
"""How closely a module is taken to polarise like the typical one."""


def amplitudes(window: Window, steps: Sequence[Step], response: Response) -> list[float]:
    """Fit the steps again, now with the polarisation that follows a change inside a module."""
    load, rows = response.load(window.past.terms), np.arange(len(window))
    shapes, tails, tail_patterns, ridge = [], [], [], [0.0] * len(steps)
    patterns = [step.change.pattern(window.modules) for step in steps]
    for step, pattern in zip(steps, patterns, strict=True):
        shape = np.where(rows >= step.onset, load if step.change.resistive else 1.0, 0.0)
        if step.change.kind == "short":
            volts = module_voltage(window, step)
            shape = shape * volts / volts[step.onset]
        if step.change.internal:
            tail = response.polarisation(shape, window.past.rows["step_s"])
            shape = shape + tail
            tails.append(tail)
            tail_patterns.append(pattern)
            ridge.append((POLARISATION_WITHIN * step.amplitude) ** -2)
        shapes.append(shape)
    seen = window.seen(np.array(patterns + tail_patterns))
    signatures = window.whitened(np.array(shapes + tails)) * seen[:, :, None]
    flat = signatures.reshape(len(signatures), -1)
    fitted = np.linalg.lstsq(flat @ flat.T + np.diag(ridge), flat @ window.errors.ravel())[0]
    return fitted[: len(steps)].tolist()


def module_voltage(window: Window, step: Step) -> Array:
    return window.past.rows["common_v"] + window.past.values[:, step.change.location - 1]


def module_ohm(weights: Array, module: int, typical_ohm: float, layout: Layout) -> float:
    """One module's own resistance, without the wires that its sensor spans."""
    beyond = resistances(weights, typical_ohm)
    ohm = typical_ohm + beyond[module]
    if layout.sensing == "crossover":
        # The sum of the readings holds every wire twice, the pack sensor once.
        wire_ohm = np.clip(-beyond[-1] / (layout.series - 1), 0.0, 0.2 * ohm)
        ohm -= wire_ohm * ((module > 0) + (module < layout.series - 1))
    return float(ohm)
