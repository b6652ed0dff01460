"""Lines against a shared axis, thinned so that long recordings stay small and keep their spikes."""

import base64
import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench.reports.page import Plot
from recordings.model import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart, and three more.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#d55e00", "#6b4c9a", "#8c8c00", "#555555"),
)
ALARM = "#c22f2f"
_PANEL_POINTS = 60_000
_LINE_POINTS = 12_000
_PANEL_PX, _GAP_PX, _MARGINS_PX = 150, 34, 110
_MOST_IN_LEGEND = 24
_MOST_LABELS = 12
# A line is broken across a step in time this many times the usual one.
_GAP_STEPS = 50

Trace = Mapping[str, Any]


class Panel(NamedTuple):
    title: str
    traces: Sequence[Trace]
    log: bool = False


class Span(NamedTuple):
    """A shaded stretch; or, with no end, a line."""

    label: str
    start: float
    end: float | None = None


def plain(text: object) -> str:
    """plotly.js reads some HTML in its labels."""
    return html.escape(str(text), quote=False)


def thinned(values: Array, points: int) -> NDArray[np.intp]:
    """The rows to draw: the lowest and highest of each stretch, and both ends."""
    if len(values) <= points:
        return np.arange(len(values))
    width = -(-2 * len(values) // points)
    stretches = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    missing, starts = np.isnan(stretches), np.arange(len(stretches)) * width
    lowest = np.where(missing, np.inf, stretches).argmin(axis=1)
    highest = np.where(missing, -np.inf, stretches).argmax(axis=1)
    rows = np.r_[0, starts + lowest, starts + highest, len(values) - 1]
    return np.unique(np.minimum(rows, len(values) - 1))


def line(
    name: str,
    x: ArrayLike,
    y: ArrayLike,
    colour: str = COLOURS[0],
    *,
    points: int = _LINE_POINTS,
    dash: str = "solid",
    legend: bool = True,
) -> Trace:
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    rows = thinned(ys, points)
    xs, ys = xs[rows], ys[rows]
    if len(steps := np.abs(np.diff(xs))) and (usual := np.median(steps)) > 0:
        breaks = np.flatnonzero(steps > _GAP_STEPS * usual) + 1
        xs, ys = np.insert(xs, breaks, xs[breaks]), np.insert(ys, breaks, np.nan)
    return {
        "type": "scatter",
        "mode": "lines",
        "name": plain(name),
        "legendgroup": plain(name),
        "showlegend": legend,
        "x": _packed(xs, "f8"),
        "y": _packed(np.clip(ys, -1e30, 1e30), "f4"),
        "line": {"color": colour, "width": 1.2, "dash": dash},
    }


def channels(time_s: Array, columns: Array, *, legend: bool = False) -> list[Trace]:
    """A line a column, numbered from 1. One legend entry serves that number in every panel."""
    count = columns.shape[1]
    points = min(_LINE_POINTS, max(_PANEL_POINTS // max(count, 1), 600))
    listed = legend and 1 < count <= _MOST_IN_LEGEND
    return [
        line(str(n + 1), time_s, column, COLOURS[n % len(COLOURS)], points=points, legend=listed)
        for n, column in enumerate(columns.T)
    ]


def stacked(panels: Sequence[Panel], x_title: str, spans: Sequence[Span] = ()) -> Plot:
    """Panels above one another, which zoom together."""
    pitch_px = _PANEL_PX + _GAP_PX
    height_px = max(len(panels), 1) * pitch_px
    layout: dict[str, Any] = {
        "height": height_px + _MARGINS_PX,
        "margin": {"l": 60, "r": 20, "t": 60, "b": 50},
        "hovermode": "closest",
        "legend": {"tracegroupgap": 0},
        "xaxis": {"title": {"text": plain(x_title)}, "anchor": "free", "position": 0},
        "shapes": [_shape(span) for span in spans],
        "annotations": [_label(span) for span in spans] if len(spans) <= _MOST_LABELS else [],
    }
    layout["xaxis"] |= {"zeroline": False, "exponentformat": "none"}
    data: list[Trace] = []
    for index, panel in enumerate(panels):
        suffix, bottom = str(index + 1) if index else "", 1 - (index + 1) * pitch_px / height_px
        bottom, top = max(bottom, 0), bottom + _PANEL_PX / height_px
        layout[f"yaxis{suffix}"] = {
            "domain": [bottom, top],
            "type": "log" if panel.log else "linear",
            "zeroline": False,
            "exponentformat": "power",
            **({"dtick": 1} if panel.log else {}),
        }
        heading = {"x": 0, "y": top, "xanchor": "left", "yanchor": "bottom", "xref": "paper"}
        layout["annotations"].append(_note(f"<b>{plain(panel.title)}</b>", heading))
        data += [{**trace, "yaxis": f"y{suffix}"} for trace in panel.traces]
    return Plot(data, layout)


def _packed(values: Array, dtype: str) -> dict[str, str]:
    return {"dtype": dtype, "bdata": base64.b64encode(values.astype(f"<{dtype}").data).decode()}


def _shape(span: Span) -> dict[str, Any]:
    place = {"yref": "paper", "y0": 0, "y1": 1, "x0": span.start, "layer": "below"}
    if span.end is None:
        stroke = {"color": ALARM, "width": 1, "dash": "dash"}
        return {**place, "type": "line", "x1": span.start, "line": stroke}
    return {**place, "x1": span.end, "fillcolor": "#f0b429", "opacity": 0.14, "line": {"width": 0}}


def _label(span: Span) -> dict[str, Any]:
    is_line = span.end is None
    place = {"x": span.start, "y": 1, "yanchor": "bottom", "yshift": 0 if is_line else 16}
    return _note(plain(span.label), {**place, "font": {"color": ALARM if is_line else "#946200"}})


def _note(text: str, place: Mapping[str, Any]) -> dict[str, Any]:
    return {"text": text, "yref": "paper", "showarrow": False, **place}
