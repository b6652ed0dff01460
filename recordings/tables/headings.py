"""What a column's name says, whatever its case, spacing and way of giving the unit."""

# ruff: noqa: RUF001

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
    Unit("s", "time"): "s sec secs second seconds sek seg 秒 с сек",
    Unit("ms", "time", 1e-3): "ms msec millis millisecond milliseconds 毫秒 мс",
    Unit("µs", "time", 1e-6): "us usec micros microsecond microseconds",
    Unit("ns", "time", 1e-9): "ns nsec nsecs nanosec nanoseconds",
    Unit("min", "time", 60): "min mins minute minutes 分钟 мин",
    Unit("h", "time", 3600): "h hr hrs hour hours",
    Unit("d", "time", 86400): "d day days",
    Unit("V", "voltage"): "v vdc dcv volt volts 伏 в",
    Unit("mV", "voltage", 1e-3): "mv mvdc mvolts millivolt millivolts 毫伏 мв",
    Unit("µV", "voltage", 1e-6): "uv",
    Unit("kV", "voltage", 1e3): "kv",
    Unit("A", "current"): "a adc amp amps ampere amperes 安 а",
    Unit("mA", "current", 1e-3): "ma madc mamp mamps milliamp milliamps milliampere 毫安 ма",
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
_TIME_FORMAT = re.compile(
    r"(?:\w+ in )?([dmyhs]{1,4}(?:[:./ -]+(?:min|[dmyhsxf0]{1,6}))+|utc|local)", re.IGNORECASE
)
_MULTIPLE = re.compile(r"[x*]? ?(0[.,]0*1|100?(?= ?[muµμ])) ?(\D+)")
_CHARGE_OR_CAPACITANCE = re.compile(r"d?q[o0]?|(dis)?charge|cap(acity|acitance)?|c[sp]|ladung")
_ORDINAL_ENDING = re.compile(r"(?<=\d)(st|nd|rd|th)(?![a-z])")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")


def find_unit(text: str) -> Unit | None:
    """Degree and micro signs are often mangled by a code page, and are recognised even so."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub(r"[\s._()\[\]{}-]", "", text)
    if text in _UNITS:
        return _UNITS[text]
    if degrees := re.fullmatch(r"[^\x00-\x3e\x40-\x7f]+([cf])", text):
        return _UNITS[degrees[1]]
    # A whole word in another script, as in `电流_A`, is no micro sign.
    if micro := re.fullmatch(
        r"(?:[^\x00-\x7f]|[?\x80-\u03ff\ufffd]{1,3}|ï¿1\u20442)([avs]|ah)", text
    ):
        return _UNITS["u" + micro[1]]
    return None


def find_scaled_unit(text: str) -> Unit | None:
    """Also the steps in which a BMS counts, such as `0.1 mV` and `10 mA`."""
    match = _MULTIPLE.fullmatch(text.strip())
    if not match or not (unit := find_unit(match[2])):
        return find_unit(text)
    factor = float(match[1].replace(",", "."))
    return Unit(f"{factor:g} {unit.symbol}", unit.quantity, unit.scale * factor, unit.zero / factor)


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
    heading = _parsed(text, name)
    if heading.quantity == "temperature" and _is_coulombs_or_farads(name, heading.words):
        return Heading(text, _words(name))
    return heading


def _is_coulombs_or_farads(name: str, words: tuple[str, ...]) -> bool:
    """As in `dQ/C` and `Cs/µF`."""
    says_degrees = re.search(r"°|deg|temp|\bt\b", name, re.IGNORECASE)
    return not says_degrees and any(map(_CHARGE_OR_CAPACITANCE.fullmatch, words))


def _parsed(text: str, name: str) -> Heading:
    for bracket in reversed(list(_BRACKETS.finditer(name))):
        rest = f"{name[: bracket.start()]} {name[bracket.end() :]}"
        is_argument = re.fullmatch(r"/\D{1,3}", name[bracket.end() :])  # The C of `Re(C)/nF`.
        if not is_argument and (unit := find_scaled_unit(bracket[1])):
            inner = parse_heading(rest)  # A row of units may repeat the one in `time_s`.
            return Heading(
                text, inner.words if inner.unit == unit and inner.words else _words(rest), unit
            )
        if written := _TIME_FORMAT.fullmatch(bracket[1].strip()):
            return Heading(text, _words(rest), time_format=written[1].lower())
    if name != "Ns" and (unit := find_unit(name)):  # `Ns` is a number in a sequence.
        return Heading(text, (), unit)
    for mark in re.finditer(r"[/#,]| in |[\s_.-]|(?=%)", name):
        if (unit := find_unit(name[mark.end() :])) and (words := _words(name[: mark.start()])):
            return Heading(text, words, unit, bare_unit=mark[0] not in ("/", "#", ",", " in "))
    return Heading(text, _words(name))


def _words(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORDS.findall(_ORDINAL_ENDING.sub(" ", name)))
