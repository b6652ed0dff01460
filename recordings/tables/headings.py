"""What a column's name says, whatever its case, spacing and way of giving the unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    quantity: str
    scale: float = 1.0
    zero: float = 0.0
    """In our own unit, a value is (value - zero) * scale."""


_SPELLINGS = {
    Unit("s", "time"): "s sec secs second seconds sek 秒",
    Unit("ms", "time", 1e-3): "ms msec millis millisecond milliseconds",
    Unit("µs", "time", 1e-6): "us usec microseconds",
    Unit("min", "time", 60): "min mins minute minutes",
    Unit("h", "time", 3600): "h hr hrs hour hours",
    Unit("d", "time", 86400): "d day days",
    Unit("V", "voltage"): "v vdc dcv volt volts",
    Unit("mV", "voltage", 1e-3): "mv mvdc mvolts millivolt millivolts",
    Unit("µV", "voltage", 1e-6): "uv",
    Unit("kV", "voltage", 1e3): "kv",
    Unit("A", "current"): "a adc amp amps ampere amperes",
    Unit("mA", "current", 1e-3): "ma madc mamp mamps milliamp milliamps milliampere",
    Unit("µA", "current", 1e-6): "ua uamps",
    Unit("kA", "current", 1e3): "ka",
    Unit("Ah", "charge"): "ah ahr amphr amphour amphours",
    Unit("mAh", "charge", 1e-3): "mah mahr mamphr",
    Unit("µAh", "charge", 1e-6): "uah",
    Unit("°C", "temperature"): "c degc oc celsius degreec degreesc degreecelsius",
    Unit("°F", "temperature", 5 / 9, 32): "f degf fahrenheit",
    Unit("K", "temperature", 1, 273.15): "k kelvin",
    Unit("W", "power"): "w watt watts",
    Unit("mW", "power", 1e-3): "mw",
    Unit("kW", "power", 1e3): "kw",
    Unit("km/h", "speed"): "km/h kmh kph kmph km/hr",
    Unit("m/s", "speed", 3.6): "m/s mps",
    Unit("mph", "speed", 1.609344): "mph mi/h",
    Unit("ohm", "resistance"): "ohm ohms ω",
    Unit("mohm", "resistance", 1e-3): "mohm mohms milliohm mω",
    Unit("%", "percent"): "% percent pct",
}
_UNITS = {spelling: unit for unit, names in _SPELLINGS.items() for spelling in names.split()}
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_TIME_FORMAT = re.compile(r"[dmyhs]{1,4}([:./ -]+(min|[dmyhsxf0]{1,6}))+|utc|local", re.IGNORECASE)
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")


def find_unit(text: str) -> Unit | None:
    """Degree and micro signs are often mangled by a code page, and are recognised even so."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub(r"[\s._()\[\]{}-]", "", text)
    if text in _UNITS:
        return _UNITS[text]
    if mangled := re.fullmatch(r"[^\x00-\x3e\x40-\x7f]+([cf]|[avs]|ah)", text):
        return _UNITS[mangled[1] if mangled[1] in "cf" else "u" + mangled[1]]
    return None


@dataclass(frozen=True)
class Heading:
    text: str
    words: tuple[str, ...]
    """The name without its unit, in lower case."""
    unit: Unit | None = None
    bare_unit: bool = False
    """The unit was only the last word, as in `time_s`, but also `Cycle C`."""
    time_format: str = ""
    """As in `hh:mm` or `dd/mm/yyyy`."""

    @property
    def key(self) -> str:
        """The words run together: the same for `TestTime`, `Test_Time` and `TEST TIME`."""
        return "".join(self.words)

    @property
    def quantity(self) -> str | None:
        return self.unit.quantity if self.unit else None


@lru_cache(maxsize=20_000)
def parse_heading(text: str) -> Heading:
    text = " ".join(text.split())
    name = unicodedata.normalize("NFKC", text[:200]).replace("Δ", " delta ").removesuffix("/ 1")
    for bracket in reversed(list(_BRACKETS.finditer(name))):
        rest = f"{name[: bracket.start()]} {name[bracket.end() :]}"
        if unit := find_unit(bracket[1]):
            inner = parse_heading(rest)  # A row of units may repeat the one in `time_s`.
            return Heading(
                text, inner.words if inner.unit == unit and inner.words else _words(rest), unit
            )
        if _TIME_FORMAT.fullmatch(bracket[1].strip()):
            return Heading(text, _words(rest), time_format=bracket[1].strip().lower())
    if unit := find_unit(name):
        return Heading(text, (), unit)
    for mark in re.finditer(r"[/#,]| in |[\s_.-]|(?=%)", name):
        if (unit := find_unit(name[mark.end() :])) and (words := _words(name[: mark.start()])):
            return Heading(text, words, unit, bare_unit=mark[0] not in ("/", "#", ",", " in "))
    return Heading(text, _words(name))


def _words(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORDS.findall(name))
