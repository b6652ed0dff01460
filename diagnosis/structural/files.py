"""Models in JSON files."""

import json
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator, ValidationError

from diagnosis.structural.catalogue import BUILT_IN, built_in
from diagnosis.structural.model import Equation, Model
from diagnosis.structural.switches import Setting
from packbench.errors import InputError, closest, did_you_mean, refusal
from packbench.settings import Settings
from packbench.text import read_text

_EXAMPLE = '{"equations": {"e1": {"unknown": ["x"], "faults": ["f"], "known": ["y"]}}}'


def _names(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    if not isinstance(names, list) or not all(isinstance(x, str) and x.strip() for x in names):
        raise ValueError('must be a list of names, like ["x1", "x2"]')
    return tuple(dict.fromkeys(name.strip() for name in names))


def _setting(positions: Any) -> Setting:
    if not isinstance(positions, dict) or any(p not in (0, 1, "*") for p in positions.values()):
        raise ValueError('must give switches as 1 (closed) or 0 (open), like {"S1": 1}')
    return {switch: bool(closed) for switch, closed in positions.items() if closed != "*"}


_Names = Annotated[tuple[str, ...], PlainValidator(_names)]
_Switches = Annotated[dict[str, bool], PlainValidator(_setting)]


class _EquationTable(Settings):
    unknown: _Names = ()
    faults: _Names = ()
    known: _Names = ()
    parameters: _Names = ()
    when: _Switches = Field(default_factory=dict)
    expression: str | None = None


class _ModelTable(Settings):
    IF_MISSING: ClassVar[str] = f"A model looks like {_EXAMPLE}"

    equations: dict[str, _EquationTable | str]
    rules: tuple[_Switches, ...] = ()
    usual: _Switches = Field(default_factory=dict)
    measurable: _Names = ()


def load_model(source: str | PathLike[str]) -> Model:
    """Load a model from a JSON file, or by a built-in name such as `module-2s3p` or `mmc-4-II`."""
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
        raise refusal(source, [str(error)]) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        repeated, _ = Counter(key for key, _ in pairs).most_common(1)[0]
        raise InputError(f"{repeated!r} is given twice in one object. Rename or remove one.")
    return table


def _model(document: Any, name: str) -> Model:
    if not isinstance(document, dict):
        raise InputError(f"put one model in a file, like {_EXAMPLE}")
    # Other keys, such as a name or notes, are welcome; a misspelt one of ours must not vanish.
    ours = _ModelTable.model_fields
    for key in document.keys() - ours:
        if (meant := closest(key.lower(), ours, likeness=0.8)) and meant not in document:
            raise InputError(f"{key}: unknown key. {did_you_mean(key.lower(), [meant])}")
    given = {key: document[key] for key in ours if key in document}
    try:
        table = _ModelTable.model_validate(given)
    except ValidationError as error:
        raise InputError("\n".join(_ModelTable.problems(error, given))) from None
    model = Model(
        [_equation(*item) for item in table.equations.items()],
        rules=list(table.rules),
        usual=table.usual,
        measurable=table.measurable,
        name=name,
    )
    _check_roles(model)
    if model.legal.complete({}) is None:
        raise InputError('no setting of the switches meets all the "rules". Correct them.')
    return model


def _equation(name: str, entry: str | _EquationTable) -> Equation:
    if isinstance(entry, str):
        return Equation.parse(name, entry)
    faults, known, parameters = entry.faults, entry.known, entry.parameters
    if entry.expression is None:
        return Equation(name, entry.unknown, faults, known, parameters, entry.when)
    equation = Equation.parse(
        name, entry.expression, entry.when, faults=faults, known=known, parameters=parameters
    )
    listed = "unknown" in entry.model_fields_set
    if (listed and set(entry.unknown) != set(equation.unknowns)) or (
        set(faults) - set(equation.faults)
    ):
        raise InputError(
            f"equation {name!r}: its expression has the unknowns {list(equation.unknowns)} and the "
            f"faults {list(equation.faults)}. Make the lists agree, or leave them out."
        )
    return equation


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
