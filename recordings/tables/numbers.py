"""The number in a cell, however it is spelt."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from recordings.tables.headings import Unit, find_unit

_MISSING = re.compile(
    r"|[-\u2013\u2014*?.]+|n[/.]?a\.?|null|none|nil|missing|no ?data|#.*|-?1\.#\w+", re.IGNORECASE
)
_OVERLOAD = re.compile(
    r"[-+]? ?(o\.?[lf]\.?|ovl?d|ovf|(over|under)[ _-]?(load|flow|range)?|burn[ _-]?out|open)"
    r"|err(or)?|\+{2,}",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"([-+]?) ?([.,]?\d[\d.,' ]*?)(e[-+]?\d+)?(-?) ?([^\d\s.,][^\d]*)?", re.IGNORECASE
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LAST_MARK = re.compile(r"[-+]?(?:\d{1,3}(?:[.,' ]\d{3})+|\d*)([.,])\d+(e[-+]?\d+)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[\s'(=\"]*[-+\u2212]? ?[.,]?\d")


def starts_as_number(cell: str) -> bool:
    """True of dates and clocks too."""
    return bool(_STARTS_AS_NUMBER.match(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove. `1,234` proves nothing."""
    marks = set()
    for cell in map(_tidy, cells):
        if (match := _LAST_MARK.fullmatch(cell)) and not _GROUPED.fullmatch(cell.lstrip("+-")):
            marks.add(match[1])
    return marks


def reads_two_ways(cell: str) -> bool:
    return bool(_TWO_WAYS.fullmatch(cell.strip()))


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").strip()


@dataclass(frozen=True)
class Number:
    """Reads one column's cells: NaN where there is no reading, infinity for an overload, and
    ValueError for anything else that is no number."""

    decimal: str = "."
    unit: Unit | None = None
    """The column's. A cell may carry another of the same quantity, and is converted to this."""
    missing: frozenset[str] = frozenset()
    """More words that stand for no reading, in lower case."""

    def __call__(self, cell: str) -> float:
        if "_" not in cell and (self.decimal == "." or "." not in cell):
            try:
                return float(cell if self.decimal == "." else cell.replace(",", "."))
            except ValueError:
                pass
        text = _tidy(cell)
        if _MISSING.fullmatch(text) or text.lower() in self.missing:
            return math.nan
        return math.inf if _OVERLOAD.fullmatch(text) else self._spelt_out(text)

    def _spelt_out(self, text: str) -> float:
        if text[0] == "(" and text[-1] == ")":
            text = "-" + text[1:-1]
        match = _NUMBER.fullmatch(text.lstrip("'")) if len(text) < 100 else None
        if not match or (match[1] and match[4]):
            raise ValueError(text)
        sign, digits, exponent, trailing_sign, suffix = match.groups("")
        value = float(sign + trailing_sign + self._plain(digits.strip()) + exponent)
        if not suffix:
            return value
        unit = find_unit(suffix)
        if not unit or not self.unit or unit.quantity != self.unit.quantity:
            raise ValueError(text)
        if unit == self.unit:
            return value
        return (value - unit.zero) * unit.scale / self.unit.scale + self.unit.zero

    def _plain(self, digits: str) -> str:
        """Without marks between thousands, and with a decimal point."""
        if _GROUPED.fullmatch(digits) and digits.count(self.decimal) != 1:
            return re.sub(r"\D", "", digits)
        mark = max(digits.rfind("."), digits.rfind(","))
        whole, fraction = (digits[:mark], digits[mark + 1 :]) if mark >= 0 else (digits, "")
        if _GROUPED.fullmatch(whole) and digits[mark] not in whole:
            whole = re.sub(r"\D", "", whole)
        return f"{whole}.{fraction}"
