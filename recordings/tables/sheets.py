"""A sheet: rows of text cells, read in chunks, whatever kind of file they come from."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Protocol

HEAD_ROWS = 5_000
CHUNK_ROWS = 20_000
MOST_COLUMNS = 5_000
_CHUNK_CELLS = 500_000


class TextRow(NamedTuple):
    line: int
    cells: list[str]


class Chunk(Protocol):
    def __len__(self) -> int:
        """Its lines, blank ones included."""

    def rows(self) -> Iterable[TextRow]: ...

    def columns(
        self, numbers: Collection[int], texts: Collection[int], width: int, decimal: str
    ) -> dict[int, Any] | None:
        """The quick way to the same cells, as Arrow arrays. None unless every row is regular."""


class Sheet(Protocol):
    @property
    def name(self) -> str:
        """Empty outside a workbook."""

    @property
    def separator(self) -> str:
        """Empty outside a text file."""

    @property
    def head(self) -> Sequence[TextRow]:
        """The first rows: enough to find the header and see what the columns hold."""

    def chunks(self, first_line: int) -> Iterator[Chunk]: ...


@dataclass
class ListedRows:
    """A sheet of a workbook, and also a chunk of one."""

    values: Sequence[Sequence[Any]]
    name: str = ""
    first_line: int = 1
    separator: str = ""

    @cached_property
    def head(self) -> Sequence[TextRow]:
        return ListedRows(self.values[:HEAD_ROWS]).rows()

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        for start in range(first_line - 1, len(self.values), CHUNK_ROWS):
            yield ListedRows(self.values[start : start + CHUNK_ROWS], first_line=start + 1)

    def __len__(self) -> int:
        return len(self.values)

    def rows(self) -> Sequence[TextRow]:
        numbered = enumerate(self.values, self.first_line)
        return [TextRow(line, [as_text(value) for value in values]) for line, values in numbered]

    def columns(self, *_: Any, **__: Any) -> None:
        return None


def as_text(value: Any) -> str:
    if isinstance(value, datetime) and value.year == 1900:  # How Excel holds a long duration.
        value = value.replace(tzinfo=None) - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # The zero keeps 1.234 from ever being read as a thousand and more.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text.removesuffix(".0")
    return "" if value is None else str(value)


@dataclass
class RearrangedSheet:
    """Rows of data that are made afresh on each pass, from those of another sheet."""

    make_rows: Callable[[], Iterator[TextRow]]
    width: int
    name: str
    separator: str
    head_rows: int

    @cached_property
    def head(self) -> Sequence[TextRow]:
        return list(islice(self.make_rows(), self.head_rows))

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        rows = self.make_rows()
        while chunk := _MadeRows(islice(rows, 1 + _CHUNK_CELLS // self.width)):
            yield chunk


class _MadeRows(list[TextRow]):
    def rows(self) -> Sequence[TextRow]:
        return self

    def columns(self, *_: Any, **__: Any) -> None:
        return None
