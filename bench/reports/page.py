"""A page is a title and sections of blocks. All text in them is shown as text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import distribution, version
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from markupsafe import Markup

from recordings import InputError

MOST_ROWS = 500
_ASSETS = Path(__file__).with_name("assets")
_PLOTLY_JS = "plotly/package_data/plotly.min.js"


@dataclass(frozen=True)
class Mark:
    """A table cell or headline figure that is coloured."""

    text: str
    tone: Literal["good", "bad", ""] = ""


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    """None is an empty cell."""
    caption: str = ""


@dataclass(frozen=True)
class Headlines:
    figures: Mapping[str, object]


@dataclass(frozen=True)
class Facts:
    facts: Mapping[str, object]


@dataclass(frozen=True)
class Listing:
    """A file's text, folded away."""

    name: str
    text: str


@dataclass(frozen=True)
class Plot:
    """A figure in plotly.js's own terms. Pass users' text through `plots.plain`."""

    data: Sequence[Mapping[str, Any]]
    layout: Mapping[str, Any]


Block = str | Table | Headlines | Facts | Listing | Plot


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def limited_table(table: Table) -> Iterator[Block]:
    """Yield a table's first rows, and a count of the rest. An empty one is left out."""
    if table.rows:
        yield replace(table, rows=table.rows[:MOST_ROWS])
    if len(table.rows) > MOST_ROWS:
        yield f"And {len(table.rows) - MOST_ROWS:,} more."


def render_page(title: str, sections: Sequence[Section], lead: str = "", live: bool = False) -> str:
    return _template().render(
        title=title,
        lead=lead,
        sections=[section for section in sections if section.blocks],
        version=version("packbench"),
        style=_asset(_ASSETS / "page.css"),
        plotly=_asset(Path(str(distribution("plotly").locate_file(_PLOTLY_JS)))),
        script=_asset(_ASSETS / ("live.js" if live else "report.js")),
        live=live,
    )


def write_page(
    path: str | PathLike[str], title: str, sections: Sequence[Section], lead: str = ""
) -> None:
    path = Path(path)
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as existing:
            if not existing.read(200).lstrip().lower().startswith((b"<!doctype html", b"<html")):
                raise InputError(
                    f"{path} exists and is not a page. Name the report something.html."
                )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(render_page(title, sections, lead), encoding="utf-8", errors="replace")


@cache
def _template() -> Template:
    environment = Environment(
        loader=FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template("page.html")


def _asset(path: Path) -> Markup:
    return Markup(path.read_text(encoding="utf-8"))
