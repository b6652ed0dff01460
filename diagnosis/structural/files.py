"""Models in JSON files."""

import json
from collections import Counter
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from diagnosis.structural.catalogue import BUILT_IN, built_in
from diagnosis.structural.model import Equation, Model
from diagnosis.structural.switches import Setting
from recordings import InputError
from recordings.text import read_text

_EXAMPLE = '{"equations": {"e1": {"unknown": ["x"], "faults": ["f"], "known": ["y"]}}}'
_EQUATION_KEYS = ("unknown", "faults", "known", "parameters", "when", "expression")
_MODEL_KEYS = ("equations", "rules", "usual", "measurable")


def load_model(source: str | PathLike[str]) -> Model:
    """From a JSON file, or a built-in model's name such as `module-2s3p` or `mmc-4-II`."""
    if not Path(source).is_file():
        if model := built_in(str(source)):
            return model
        raise InputError(
            f"{source}: there is no such file or built-in model. Give a JSON file, a bench, "
            f"or one of {BUILT_IN}."
        )
    text = read_text(source)
    try:
        return _model(json.loads(text, object_pairs_hook=_without_repeats), str(source))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            f"A model looks like {_EXAMPLE}"
        ) from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply. A model looks like {_EXAMPLE}") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        repeated, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise InputError(f"{repeated!r} is given twice in one object. Rename or remove one.")
    return table


def _model(document: Any, name: str) -> Model:
    if isinstance(document, list):
        raise InputError(f"this is a list. Put one model in a file, like {_EXAMPLE}")
    if not isinstance(document, dict) or not isinstance(document.get("equations"), dict):
        raise InputError(f'"equations" must be an object of equations by name, like {_EXAMPLE}')
    # Other keys, such as a name or notes, are welcome; a misspelt one of ours must not vanish.
    for key in document.keys() - _MODEL_KEYS:
        for meant in get_close_matches(key.lower(), _MODEL_KEYS, 1, 0.8):
            if meant not in document:
                raise InputError(f"unknown key {key!r}. Did you mean {meant!r}?")
    rules = document.get("rules", [])
    if not isinstance(rules, list):
        raise InputError('"rules" must be a list, like [{"S1": 0, "S2": 0}].')
    model = Model(
        [_equation(*item) for item in document["equations"].items()],
        rules=[_setting(rule, f"rule {number}") for number, rule in enumerate(rules, 1)],
        usual=_setting(document.get("usual", {}), '"usual"'),
        measurable=_names(document.get("measurable"), '"measurable"'),
        name=name,
    )
    _check_roles(model)
    if model.legal.complete({}) is None:
        raise InputError('no setting of the switches meets all the "rules". Correct them.')
    return model


def _equation(name: str, entry: Any) -> Equation:
    place = f"equation {name!r}"
    if isinstance(entry, str):
        return Equation.parse(name, entry)
    if not isinstance(entry, dict):
        raise InputError(f"{place} must be an object or a text, as in {_EXAMPLE}")
    for key in entry:
        if key not in _EQUATION_KEYS:
            raise InputError(f"{place}: unknown key {key!r}. Use {', '.join(_EQUATION_KEYS)}.")
    unknowns, faults, known, parameters = (
        _names(entry.get(key), f'{place}: "{key}"') for key in _EQUATION_KEYS[:4]
    )
    when = _setting(entry.get("when", {}), f'{place}: "when"')
    if "expression" not in entry:
        return Equation(name, unknowns, faults, known, parameters, when)
    if not isinstance(text := entry["expression"], str):
        raise InputError(f'{place}: "expression" must be a text, like "y_v = v + f_v".')
    equation = Equation.parse(name, text, when, faults=faults, known=known, parameters=parameters)
    if ("unknown" in entry and set(unknowns) != set(equation.unknowns)) or (
        set(faults) - set(equation.faults)
    ):
        raise InputError(
            f"{place}: its expression has the unknowns {list(equation.unknowns)} and the faults "
            f"{list(equation.faults)}. Make the lists agree, or leave them out."
        )
    return equation


def _names(names: Any, place: str) -> tuple[str, ...]:
    if names is None:
        return ()
    if not isinstance(names, list) or not all(isinstance(x, str) and x.strip() for x in names):
        raise InputError(f'{place} must be a list of names, like ["x1", "x2"].')
    return tuple(dict.fromkeys(name.strip() for name in names))


def _setting(positions: Any, place: str) -> Setting:
    if not isinstance(positions, dict) or any(p not in (0, 1, "*") for p in positions.values()):
        raise InputError(f'{place} must give switches as 1 (closed) or 0 (open), like {{"S1": 1}}.')
    return {switch: bool(closed) for switch, closed in positions.items() if closed != "*"}


def _check_roles(model: Model) -> None:
    unknowns = set(model.unknowns)
    for equation in model.equations:
        for name in unknowns.intersection(equation.faults + equation.known + equation.parameters):
            role = "a fault" if name in equation.faults else "known"
            raise InputError(
                f"{name!r} is {role} in equation {equation.name!r}, but is also listed as an "
                "unknown. Give each variable one role."
            )
    for name in model.measurable:
        if name not in unknowns:
            raise InputError(
                f'"measurable": {name!r} is not an unknown of any equation. Remove it.'
            )
