"""The calibration file: one diagnoser's settings for one rig."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from os import PathLike
from typing import Any, Literal, Self

import tomli_w
from pydantic import BaseModel, Field, PrivateAttr, model_validator

from diagnosis.cell import Cell, built_in_cells, load_cell
from diagnosis.pcc.options import Options
from diagnosis.residual.options import ResidualOptions
from diagnosis.verdicts import Pack
from packbench.errors import InputError
from packbench.settings import Settings
from packbench.text import read_toml
from recordings.layout import Layout, Sensing, TopologyName


class LayoutTable(Settings):
    """`[pack]`: the layout that was calibrated."""

    series: int = Field(ge=1)
    parallel: int = Field(1, ge=1)
    sensing: Sensing = "cell"
    topology: TopologyName = "series-parallel"


class Calibration(Settings):
    """What `calibrate` found. Give it to a diagnoser as the option `calibration`."""

    IF_MISSING = "Give a file that `packbench calibrate` wrote."

    format_version: Literal[1] = 1
    recordings: tuple[str, ...] = ()
    """The names of the healthy runs, for the reader."""
    cell: str | dict[str, Any] | None = None
    """A built-in cell's name, or the contents of a cell file."""
    pack: LayoutTable
    pcc: Options | None = None
    residual: ResidualOptions | None = None
    _origin: str = PrivateAttr("the calibration")

    @classmethod
    def of(cls, pack: Pack, names: tuple[str, ...], options: Options | ResidualOptions) -> Self:
        """Keep these options for this pack."""
        table = "pcc" if isinstance(options, Options) else "residual"
        contents = {"format_version": 1, "recordings": names, "pack": asdict(pack.layout)}
        if cell := pack.cell:
            is_built_in = cell.name in built_in_cells() and load_cell(cell.name) == cell
            contents["cell"] = cell.name if is_built_in else cell.to_dict()
        return cls.model_validate(contents | {table: options})

    @property
    def diagnoser(self) -> str:
        """The name of the diagnoser that it is for."""
        return "pcc" if self.pcc else "residual"

    @property
    def layout(self) -> Layout:
        """The layout that it is for."""
        return Layout(**dict(self.pack))

    def options(self, diagnoser: str) -> dict[str, Any]:
        """The options that it sets. Refuses any diagnoser but its own."""
        if diagnoser != self.diagnoser:
            raise InputError(
                f"{self._origin} is for {self.diagnoser}, not {diagnoser}. Choose that diagnoser, "
                "or leave the calibration out."
            )
        table = getattr(self, diagnoser)
        return {key: getattr(table, key) for key in table.model_fields_set}

    def applied_to(self, pack: Pack) -> Pack:
        """The pack, with the calibrated cell if it has none. Refuses a pack that is another."""
        if pack.layout != self.layout:
            raise InputError(
                f"{self._origin} is for {describe_layout(self.layout)}, but this is "
                f"{describe_layout(pack.layout)}. Calibrate on healthy runs of this pack."
            )
        cell = self._cell()
        if cell and pack.cell and replace(pack.cell, name=cell.name, source=cell.source) != cell:
            raise InputError(
                f"{self._origin} was made with the cell {cell.name}, which differs from this run's "
                f"{pack.cell.name}. Give --cell as it was given then, or calibrate again."
            )
        return replace(pack, cell=pack.cell or cell)

    def to_toml(self) -> str:
        """The text of its file."""
        cell = self._cell() if isinstance(self.cell, dict) else None
        lines = [f"# For the diagnoser {self.diagnoser}. Give this file as --calibration."]
        lines += _lines(self.model_copy(update={"cell": None}) if cell else self, "")
        if cell:
            tables = re.sub(r"(?m)^\[(ocv|circuit|temperature)\]$", r"[cell.\1]", cell.to_toml())
            lines += ["", "[cell]", tables.rstrip()]
        return "\n".join(lines) + "\n"

    def _cell(self) -> Cell | None:
        if isinstance(self.cell, dict):
            return Cell.from_dict(self.cell, f"{self._origin}, cell")
        return None if self.cell is None else load_cell(self.cell)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.given("pcc", "residual")) != 1:
            raise ValueError(f"needs one table [pcc] or [residual]. {self.IF_MISSING}")
        if isinstance(self.cell, str) and self.cell.lower() not in built_in_cells():
            raise ValueError(f"cell should be a table, or one of {', '.join(built_in_cells())}")
        return self


def load_calibration(source: Calibration | str | PathLike[str]) -> Calibration:
    """Read a calibration file, unless it has been read already."""
    if isinstance(source, Calibration):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(f"calibration should be the path of a file, not {source!r:.60}.")
    calibration = Calibration.checked(read_toml(source), source)
    calibration._origin = str(source)
    return calibration


def describe_layout(layout: Layout) -> str:
    """Name a layout in a message."""
    return (
        f"a {layout.series}s{layout.parallel}p {layout.topology} pack with {layout.sensing} sensing"
    )


def _lines(table: BaseModel | Mapping[str, Any], name: str) -> Iterator[str]:
    """The keys that were set, each with its description as a comment, and then the tables."""
    fields = type(table).model_fields if isinstance(table, BaseModel) else {}
    given = table.model_fields_set if isinstance(table, BaseModel) else set(table)
    entries = {key: value for key, value in dict(table).items() if key in given}
    comments = {
        key: f"  # {field.description}" for key, field in fields.items() if field.description
    }
    tables = {key: value for key, value in entries.items() if isinstance(value, BaseModel | dict)}
    for key, value in entries.items():
        if isinstance(value, tuple) and not any(isinstance(item, str) for item in value):
            lines = textwrap.wrap(
                f"{key} = {json.dumps(value)}",
                100,
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
            yield "\n".join(lines) + comments.get(key, "")
        elif value is not None and key not in tables:
            yield tomli_w.dumps({key: value}).rstrip() + comments.get(key, "")
    for key, inner in tables.items():
        yield f"\n[{name}{key}]{comments.get(key, '')}"
        yield from _lines(inner, f"{name}{key}.")
