"""The plots of a structural analysis."""

from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

from bench.reports.page import Block, Headlines, Plot, Section, write_page
from bench.reports.plots import ALARM, COLOURS, plain
from bench.structure import Study
from diagnosis.structural import Decomposition, Isolability, Model, smallest_for_each_fault

_MOST_PLOTTED = 1000
_MOST_LABELLED = 200
_BLUE, _ORANGE, _GREEN = COLOURS[:3]

_Marks = Mapping[tuple[str, str], Sequence[tuple[str, str]]]
"""By legend entry and colour, the (row, column) of each dot."""


def write_structure_report(path: str | PathLike[str], studies: Sequence[Study]) -> None:
    sections = [section for study in studies for section in _sections(study)]
    write_page(path, "Structural analysis", sections)


def _sections(study: Study) -> Iterator[Section]:
    found = study.isolability
    figures = {
        "faults": len(found.faults),
        "undetectable": len(found.undetectable),
        "isolable uniquely": len(found.classes) - len(found.indistinguishable),
        "redundancy": study.decomposition.redundancy,
    }
    title = study.source + (f", in {study.state}" if study.state else "")
    if len(study.in_state.equations) > _MOST_PLOTTED or len(found.faults) > _MOST_PLOTTED:
        too_large = f"Not plotted: the limit is {_MOST_PLOTTED} equations, and as many faults."
        yield Section(title, [Headlines(figures), too_large])
        return
    yield Section(title, [Headlines(figures)])
    yield Section("Isolability", _isolability(found))
    yield Section("Decomposition", _decomposition(study.in_state, study.decomposition))
    yield Section("Smallest MSO sets", _smallest_sets(study))


def _isolability(found: Isolability) -> list[Block]:
    hidden = found.undetectable
    groups = sorted(found.classes, key=len, reverse=True)
    order = [*(fault for group in groups for fault in group), *hidden]
    index = {fault: i for i, fault in enumerate(found.faults)}
    merged = found.matrix()
    pairs = [(f, g) for group in groups for f in group for g in order if merged[index[f], index[g]]]
    marks = {
        ("detectable", _BLUE): [(f, g) for f, g in pairs if f == g],
        ("cannot be told from", _ORANGE): [(f, g) for f, g in pairs if f != g],
        ("undetectable", ALARM): [(fault, fault) for fault in hidden],
    }
    return [
        "A dot off the diagonal: when the row's fault occurs, the column's cannot be ruled out.",
        _dots(order, order, marks),
    ]


def _decomposition(model: Model, parts: Decomposition) -> list[Block]:
    """Each class is drawn with the unknowns that it alone holds; shared unknowns come last."""
    groups = [parts.underdetermined, parts.just_determined, *parts.classes]
    owners: dict[str, int] = {}
    # Backwards, as the first two parts also use the unknowns of those after them.
    for number, group in reversed(list(enumerate(groups))):
        for unknown in (x for name in group for x in model[name].unknowns):
            if owners.setdefault(unknown, number) != number and number >= 2:
                owners[unknown] = len(groups)
    rows = [name for group in groups for name in group]
    columns = sorted(model.unknowns, key=owners.__getitem__)
    labels = {name: " ".join([name, *(f"[{f}]" for f in model[name].faults)]) for name in rows}
    named = {
        ("underdetermined", _GREEN): parts.underdetermined,
        ("just determined", _ORANGE): parts.just_determined,
        ("overdetermined", _BLUE): parts.overdetermined,
    }
    marks = {
        key: [(labels[name], x) for name in names for x in model[name].unknowns]
        for key, names in named.items()
    }
    boxes, top, left = [], -0.5, -0.5
    for number, group in enumerate(groups):
        bottom, right = top + len(group), left + list(owners.values()).count(number)
        if right > left:
            place = {"x0": left, "x1": right, "y0": top, "y1": bottom, "layer": "below"}
            boxes.append({"type": "rect", "fillcolor": "#8883", "line": {"width": 0}, **place})
        top, left = bottom, right
    return [
        "Equations, with their faults, by unknowns. Each shaded block of the overdetermined part "
        "is a class: the faults within it cannot be told apart in this state.",
        _dots(list(labels.values()), columns, marks, boxes),
    ]


def _smallest_sets(study: Study) -> list[Block]:
    sets = smallest_for_each_fault(study.model if study.active else study.in_state)
    used = {name for mso in sets.values() for name in mso.equations}
    own = study.model.faults
    marks = {
        ("in the set", _BLUE): [(f, e) for f in sets for e in sets[f].equations if e != own[f]],
        ("the fault's own equation", ALARM): [(fault, own[fault]) for fault in sets],
    }
    columns = [equation.name for equation in study.model.equations if equation.name in used]
    return ["Faults by equations: each fault's smallest set.", _dots(list(sets), columns, marks)]


def _dots(
    rows: Sequence[str], columns: Sequence[str], marks: _Marks, shapes: Sequence[Any] = ()
) -> Plot:
    row_at, column_at = ({name: i for i, name in enumerate(names)} for names in (rows, columns))
    pitch_px = min(24, max(9, 900 // max(len(rows), 1))) if len(rows) <= _MOST_LABELLED else 2
    size_px = max(3, min(pitch_px - 3, 750 // max(len(columns), 1)))
    data = [
        {
            "type": "scatter",
            "mode": "markers",
            "name": name,
            "x": [column_at[column] for _, column in dots],
            "y": [row_at[row] for row, _ in dots],
            "text": [plain(f"{row}: {column}") for row, column in dots],
            "hoverinfo": "text",
            "marker": {"color": colour, "size": size_px, "symbol": "square"},
        }
        for (name, colour), dots in marks.items()
        if dots
    ]
    layout = {
        "height": 240 + pitch_px * len(rows),
        "margin": {"t": 40},
        "hovermode": "closest",
        "showlegend": True,
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
        "xaxis": {**_axis(columns), "range": [-1, len(columns)], "tickangle": -90},
        "yaxis": {**_axis(rows), "range": [len(rows), -1]},
        "shapes": list(shapes),
    }
    return Plot(data, layout)


def _axis(names: Sequence[str]) -> dict[str, Any]:
    labelled = names if len(names) <= _MOST_LABELLED else []
    return {
        "tickvals": list(range(len(labelled))),
        "ticktext": [plain(name) for name in labelled],
        "tickfont": {"size": 11 if len(names) < 50 else 8 if len(names) < 120 else 7},
        "automargin": True,
        "zeroline": False,
    }
