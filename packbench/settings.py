"""The base of every table of settings, with one set of rules and one error format.

Case, hyphens and spaces do not matter in keys and keywords. An unknown key is an error, so that a
misspelt limit cannot vanish. A number may be quoted, but is never NaN, infinite, true or false.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from packbench.errors import did_you_mean, refusal


def snake_case(name: object) -> str:
    """Spell a key or keyword as we do: `Duration-S` becomes `duration_s`."""
    return "_".join(str(name).lower().replace("-", " ").replace("_", " ").split())


def with_snake_case_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    """Respell a table's own keys. Raises `ValueError` if two of them then agree."""
    respelt = {snake_case(key): value for key, value in table.items()}
    if len(respelt) < len(table):
        keys = [snake_case(key) for key in table]
        twice = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"{twice} is given twice, spelt two ways. Keep one")
    return respelt


Keyword = Annotated[str, BeforeValidator(lambda v: snake_case(v) if isinstance(v, str) else v)]
"""A name of ours that is given as a value, such as a driver's."""

OneOrMany = BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
"""Annotates a tuple, so that a single value may stand for a list of one."""


class Settings(BaseModel):
    """A frozen, checked table from a user's file. Subclass it, and load it with `checked`."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )
    IF_MISSING: ClassVar[str] = "Add it."
    """The remedy for a missing key, here and in the tables inside."""
    TRUE_IS_ONE: ClassVar[bool] = False
    """Whether true and false may stand for 1 and 0, as some released files rely on."""

    @classmethod
    def checked(cls, contents: Any, origin: object) -> Self:
        """Validate `contents`, or raise `InputError` with all its problems, naming `origin`."""
        try:
            return cls.model_validate(contents)
        except ValidationError as error:
            raise refusal(origin, cls.problems(error, contents)) from None

    @classmethod
    def problems(cls, error: ValidationError, contents: Any) -> Iterator[str]:
        """Word each problem as `place: what is wrong, and the remedy`."""
        placed = [(_place(contents, detail), detail) for detail in error.errors()]
        said: set[tuple[str | int, ...]] = set()
        for place, detail in placed:
            # A value that fits no member of a union fails once for each; a list, once more.
            is_echo = detail["type"] != "value_error" and any(
                len(other) > len(place) and other[: len(place)] == place for other, _ in placed
            )
            if not is_echo and place not in said:
                said.add(place)
                where = "".join(f" {p + 1}" if isinstance(p, int) else f", {p}" for p in place)
                what = _wording(cls, place, detail)
                yield f"{where[2:]}: {what}" if where else what

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` that are neither None nor false."""
        return [k for k in keys if (value := getattr(self, k)) is not None and value is not False]

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, contents: Any) -> Any:
        if not isinstance(contents, Mapping):
            return contents
        table, (keywords, not_flags) = with_snake_case_keys(contents), _field_types(cls)
        for key, value in table.items():
            if isinstance(value, str) and key in keywords:
                table[key] = keywords[key].get(_letters(value), value)
            elif isinstance(value, bool) and key in not_flags and not cls.TRUE_IS_ONE:
                table[key] = _MisplacedFlag(value)
        return table


class _MisplacedFlag:
    """Stands for true or false where something else is wanted, and fits no type."""

    def __init__(self, value: bool) -> None:
        self._value = value

    def __repr__(self) -> str:
        return str(self._value).lower()


@cache
def _field_types(model: type[Settings]) -> tuple[dict[str, dict[str, str]], set[str]]:
    """Each field's keywords by their letters, and the fields that take neither true nor false."""
    keywords, not_flags = {}, set()
    for name, field in model.model_fields.items():
        members = (field.annotation, *get_args(field.annotation))
        words = [w for m in members if get_origin(m) is Literal for w in get_args(m)]
        keywords[name] = {_letters(w): w for w in words if isinstance(w, str) and _letters(w)}
        if bool not in members and field.annotation is not Any:
            not_flags.add(name)
    return keywords, not_flags


def _letters(word: str) -> str:
    return snake_case(word).replace("_", "")


def _place(contents: Any, detail: ErrorDetails) -> tuple[str | int, ...]:
    """The path to a problem, without the names that pydantic gives to a union's members."""
    place: list[str | int] = []
    for part in detail["loc"]:
        if isinstance(contents, Mapping) and isinstance(part, str):
            keys = {snake_case(key): key for key in contents} | {key: key for key in contents}
            if part in keys:
                place.append(part)
                contents = contents[keys[part]]
        elif isinstance(part, int) and isinstance(contents, list | tuple) and part < len(contents):
            place.append(part)
            contents = contents[part]
    return (*place, detail["loc"][-1]) if detail["type"] == "missing" else tuple(place)


def _wording(model: type[Settings], place: Sequence[str | int], detail: ErrorDetails) -> str:
    kind = detail["type"]
    if kind == "extra_forbidden":
        return f"unknown key. {did_you_mean(str(place[-1]), _keys_beside(model, place))}"
    if kind == "missing":
        return f"is missing. {model.IF_MISSING}"
    if kind == "value_error":
        text = detail["msg"].removeprefix("Value error, ").rstrip(".")
        return text if text.endswith("?") else f"{text}."
    if kind == "tuple_type" and isinstance(detail["input"], Mapping):
        return f"write [[{place[-1]}]], with double brackets."
    if kind in ("model_type", "dict_type"):
        return f"should be a table, not {detail['input']!r:.60}."
    wanted = re.sub(r"^\w+ | after validation.*|, unable to .*", "", detail["msg"])
    return f"{wanted.replace('tuple', 'list')}, not {detail['input']!r:.60}."


def _keys_beside(model: type[BaseModel], place: Sequence[str | int]) -> list[str]:
    """The keys of the table in which the last part of `place` stands."""
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for position, part in enumerate(place[:-1], 1):
        if part in fields and (inner := _table_in(fields[str(part)].annotation)):
            return _keys_beside(inner, place[position:])
    return list(fields)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
