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
_PANEL_PX, _GAP_PX, _MARGINS_PX = 150, 44, 110
MOST_LINES = 24
"""A signal with more sensors than this is drawn as a band, or as a heat map."""
_HEAT_MAP_COLUMNS = 700
# The unit of a time axis, its seconds, and the length of run from which it is used.
_TIME_UNITS = (("days", 86_400, 10 * 86_400), ("hours", 3600, 3 * 3600), ("s", 1, 0))
_MOST_LABELS = 12
# A line is broken across a step in time this many times the usual one.
_GAP_STEPS = 50

Trace = Mapping[str, Any]


class Panel(NamedTuple):
    """One of several plots above one another."""

    title: str
    traces: Sequence[Trace]
    log: bool = False
    limits: Sequence[float] = ()
    """Levels to draw as dotted lines."""
    height: float = 1.0
    """Against the usual."""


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
        "x": xs,
        "y": _packed(np.clip(ys, -1e30, 1e30), "f4"),
        "line": {"color": colour, "width": 1.2, "dash": dash},
    }


def channels(time_s: Array, columns: Array, *, legend: bool = False) -> list[Trace]:
    """A line a column, numbered from 1. One legend entry serves that number in every panel."""
    count = columns.shape[1]
    points = min(_LINE_POINTS, max(_PANEL_POINTS // max(count, 1), 600))
    listed = legend and count > 1
    return [
        line(str(n + 1), time_s, column, COLOURS[n % len(COLOURS)], points=points, legend=listed)
        for n, column in enumerate(columns.T)
    ]


def band(time_s: Array, columns: Array, points: int = 2000) -> list[Trace]:
    """Shade the range from the lowest column to the highest."""
    low, high = np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)
    edges = [("lowest", low), ("highest", high)]
    lower, upper = (line(n, time_s, y, "#9aa5b1", points=points, legend=False) for n, y in edges)
    return [lower, {**upper, "fill": "tonexty", "fillcolor": "rgba(154, 165, 177, 0.35)"}]


def heat_map(time_s: Array, columns: Array, unit: str) -> Trace:
    """Draw a row of colour for each column. Each patch is the mean over its stretch of time."""
    count = min(_HEAT_MAP_COLUMNS, len(time_s))
    edges = np.linspace(time_s.min(), time_s.max(), count + 1)
    patch = np.minimum(np.searchsorted(edges, time_s, side="right") - 1, count - 1)
    means = np.empty((columns.shape[1], count))
    for sensor, column in enumerate(columns.T):
        known = np.isfinite(column)
        rows = np.bincount(patch[known], minlength=count)
        means[sensor] = np.bincount(patch[known], column[known], count) / np.where(
            rows, rows, np.nan
        )
    shown = np.abs(means[np.isfinite(means)])
    reach = float(np.percentile(shown, 99.8)) if len(shown) else 1.0
    return {
        "type": "heatmap",
        "x": (edges[:-1] + edges[1:]) / 2,
        "y0": 1,
        "dy": 1,
        "z": _packed(means.ravel(), "f4") | {"shape": "{},{}".format(*means.shape)},
        "zmin": -reach,
        "zmax": reach,
        "colorscale": [[0, "#08519c"], [0.5, "#ffffff"], [1, "#b35806"]],
        "colorbar": {"title": {"text": unit}, "thickness": 12},
        "hovertemplate": f"sensor %{{y}}: %{{z:.1f}} {unit}<extra></extra>",
    }


def timeline(
    panels: Sequence[Panel], length_s: float, spans: Sequence[Span] = (), since: str | None = None
) -> Plot:
    """Stack panels against time, in seconds, hours or days as suits the run's length."""
    unit, seconds, _ = next(unit for unit in _TIME_UNITS if length_s >= unit[2])
    title = f"Time ({unit} since {since})" if since and seconds > 1 else f"Time ({unit})"
    return stacked(panels, title, spans, seconds)


def stacked(
    panels: Sequence[Panel], x_title: str, spans: Sequence[Span] = (), x_unit: float = 1.0
) -> Plot:
    """Put panels above one another, so that they zoom together. Each x is divided by `x_unit`."""
    spans = [Span(s.label, s.start / x_unit, s.end and s.end / x_unit) for s in spans]
    height_px = sum(panel.height * _PANEL_PX + _GAP_PX for panel in panels) or _PANEL_PX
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
    bottom = 1.0
    for index, panel in enumerate(panels):
        suffix, top = str(index + 1) if index else "", bottom - _GAP_PX / height_px
        bottom = max(top - panel.height * _PANEL_PX / height_px, 0)
        layout[f"yaxis{suffix}"] = {
            "domain": [bottom, top],
            "type": "log" if panel.log else "linear",
            "zeroline": False,
            "exponentformat": "power",
            **({"dtick": 1} if panel.log else {}),
        }
        heading = {"x": 0, "y": top, "xanchor": "left", "yanchor": "bottom", "xref": "paper"}
        layout["annotations"].append(_note(f"<b>{plain(panel.title)}</b>", heading | {"yshift": 4}))
        layout["shapes"] += [_limit(level, f"y{suffix}") for level in panel.limits]
        for trace in panel.traces:
            placed = {**trace, "x": _packed(trace["x"] / x_unit, "f8"), "yaxis": f"y{suffix}"}
            if "colorbar" in trace:
                beside = {"y": (top + bottom) / 2, "len": top - bottom}
                placed["colorbar"] = trace["colorbar"] | beside
            data.append(placed)
    return Plot(data, layout)


def _limit(level: float, axis: str) -> dict[str, Any]:
    stroke = {"color": ALARM, "width": 1, "dash": "dot"}
    across = {"type": "line", "xref": "paper", "x0": 0, "x1": 1}
    return {**across, "yref": axis, "y0": level, "y1": level, "line": stroke}


def _packed(values: Array, dtype: str) -> dict[str, str]:
    return {"dtype": dtype, "bdata": base64.b64encode(values.astype(f"<{dtype}").data).decode()}


def _shape(span: Span) -> dict[str, Any]:
    place = {"yref": "paper", "y0": 0, "y1": 1, "x0": span.start}
    if span.end is None:
        stroke = {"color": ALARM, "width": 1, "dash": "dash"}
        return {**place, "type": "line", "x1": span.start, "line": stroke}
    shade = {"fillcolor": "#f0b429", "opacity": 0.14, "line": {"width": 0}, "layer": "below"}
    return {**place, "x1": span.end, **shade}


def _label(span: Span) -> dict[str, Any]:
    is_line = span.end is None
    place = {"x": span.start, "y": 1, "yanchor": "bottom", "yshift": 0 if is_line else 16}
    return _note(plain(span.label), {**place, "font": {"color": ALARM if is_line else "#946200"}})


def _note(text: str, place: Mapping[str, Any]) -> dict[str, Any]:
    return {"text": text, "yref": "paper", "showarrow": False, **place}
