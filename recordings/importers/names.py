"""What a column might hold, going by its name and unit alone."""

import re
from dataclasses import replace
from enum import Enum, auto
from functools import lru_cache

from recordings.tables.headings import Heading


class Role(Enum):
    """Within a quantity, the better source comes first."""

    TEST_CLOCK = auto()
    CLOCK = auto()
    """Plain `Time`: since the start of the test or of the step, or of the day."""
    DATE = auto()
    STEP_CLOCK = auto()
    CURRENT = auto()
    SOME_CURRENT = auto()
    CURRENT_IN = auto()
    CURRENT_OUT = auto()
    CELL_CURRENT = auto()
    PACK_VOLTAGE = auto()
    VOLTAGE = auto()
    """Plain `Voltage`: of whatever is on the tester."""
    CELL_VOLTAGE = auto()
    SOME_VOLTAGE = auto()
    CHANNEL = auto()
    """`CH1`, with no unit."""
    TEMPERATURE = auto()
    AMBIENT = auto()
    NET_CHARGE = auto()
    CHARGE = auto()
    """A counter that may restart, and may have no sign."""
    CHARGE_IN = auto()
    CHARGE_OUT = auto()
    STATE = auto()
    STEP = auto()
    CYCLE = auto()
    SWITCH = auto()
    STATE_OF_CHARGE = auto()


CLOCKS = (Role.TEST_CLOCK, Role.CLOCK, Role.DATE, Role.STEP_CLOCK)
CURRENTS = (Role.CURRENT, Role.SOME_CURRENT, Role.CURRENT_IN, Role.CURRENT_OUT)
VOLTAGES = (Role.PACK_VOLTAGE, Role.VOLTAGE, Role.CELL_VOLTAGE, Role.SOME_VOLTAGE, Role.CHANNEL)

_TIME = "(time|zeit|duration|时间|時間)"
_VOLTS = "(voltages?|volts?|vol|spannung|potential|电压|電圧|電壓|u|v)"
_AMPS = "(current|curr?|strom|电流|電流|i)"
_TEMPERATURE = "(temp(eratur|erature)?|温度|溫度)"
_CAPACITY = "(cap(acity)?|amphours|ah|q|容量|電量|电量)"
_PACK = "(pack|total|tot|sum|stack|string|hv|bus|system|gesamt|总)"
_MEASURED = "(measured|meas|actual|act|instantaneous|dc)?"
_WHOLE = f"{_MEASURED}(battery|batt?|terminal|term|module|cell|main|dut|load|tester)?"
_CELL = "(cells?|zelle|modules?|mod(?!e)|group|block|单体)"
_IN, _OUT = "(charge|charging|chg|cha?)", "(discharge|discharging|dchg|dis|dch)"
_STATE_OF_CHARGE = "(bms|pack|battery)*(soc|stateofcharge|remain(ing)?cap(acity)?)"
_AROUND = "ambient|amb|chamber|env|environment|room|oven|air|umgebung|环境|環境|温箱|溫箱"

# The first that fits wins. A pattern is matched against the name with # for each number.
_RULES = (
    (
        Role.TEST_CLOCK,
        "time",
        f"(test|total|cumulative|progr?|program|run|总|總|[執执]行){_TIME}",
    ),
    (Role.TEST_CLOCK, "time", "#?(time)?elapsed(time)?|laufzeit|timetotal"),
    (Role.STEP_CLOCK, "time", f"(step|schritt|工步(執行|执行)?){_TIME}|tstep"),
    (
        Role.DATE,
        "time",
        "#?(date|datum|date(and)?time(iso.*|utc)?|timestamp|zeitstempel|日期|绝对时间|日時)",
    ),
    (Role.DATE, "time", "(dpt|real|absolute|abs|unix|epoch|system|utc|local|scansweep)time"),
    (
        Role.CLOCK,
        "time",
        "#?(relative|rel|record|sample|log|相对)?(time|zeit|时间|時間)|t|uhrzeit",
    ),
    (Role.CURRENT, "current", f"({_WHOLE}|{_PACK}){_AMPS}({_WHOLE}|{_PACK})"),
    (Role.CELL_CURRENT, "current", f"i#|cell#{_AMPS}|cell{_AMPS}#"),
    (Role.CURRENT_IN, "current", f"{_IN}{_AMPS}|{_AMPS}{_IN}"),
    (Role.CURRENT_OUT, "current", f"{_OUT}{_AMPS}|{_AMPS}{_OUT}"),
    (Role.SOME_CURRENT, "current", "current[a-z]?#"),
    (Role.PACK_VOLTAGE, "voltage", f"(battery)?{_PACK}{_VOLTS}|{_VOLTS}{_PACK}"),
    (Role.VOLTAGE, "voltage", f"{_WHOLE}{_VOLTS}{_WHOLE}|ecell|ewe"),
    (Role.CELL_VOLTAGE, "voltage", f"{_VOLTS}?{_CELL}{_VOLTS}?((?![irt])[a-z]?#)+{_VOLTS}?"),
    (Role.SOME_VOLTAGE, "voltage", f"(aux(iliary)?)?{_VOLTS}[a-z]?#"),
    (Role.AMBIENT, "temperature", f"({_AROUND})(t|{_TEMPERATURE})?|(t|{_TEMPERATURE})({_AROUND})"),
    (
        Role.TEMPERATURE,
        "temperature",
        f"(aux|cell|pack)?(t|tc|ntc)#|.*{_TEMPERATURE}([a-z]?#|cell|surface)?",
    ),
    (Role.TEMPERATURE, "temperature", ".*(temp|therm|thermistor)(cell|sensor|probe)?#"),
    (Role.NET_CHARGE, "charge", f"net{_CAPACITY}|netcharge|qq#"),
    (Role.CHARGE_IN, "charge", f"{_IN}{_CAPACITY}|{_CAPACITY}{_IN}"),
    (Role.CHARGE_OUT, "charge", f"{_OUT}{_CAPACITY}|{_CAPACITY}{_OUT}"),
    (Role.CHARGE, "charge", f"{_CAPACITY}|ahaccu|ahakku"),
    (
        Role.STATE,
        None,
        "(step|work)?(state|status|mode|type|name)|command|md|zustand|状态|工步类型|工步種類",
    ),
    (Role.STEP, None, "steps?(index|id|count|number|no)?|line|schritt"),
    (Role.CYCLE, None, "cyc#?|cycle(index|id|count|number|no)?|zyklus"),
    (Role.SWITCH, None, "s#"),
)
# For a name that means nothing until its unit is known.
_WITH_UNIT = (
    (Role.TEST_CLOCK, "time", "test|total"),
    (Role.STEP_CLOCK, "time", "step"),
    (Role.CLOCK, "time", "#?"),
    (Role.CURRENT, "current", f"{_WHOLE}|{_PACK}"),
    (Role.SOME_CURRENT, "current", ".*"),
    (Role.PACK_VOLTAGE, "voltage", f"#?(battery)?{_PACK}.*|.*{_PACK}{_VOLTS}?"),
    (Role.VOLTAGE, "voltage", f"#?{_WHOLE}(?<!#)"),
    (Role.SOME_VOLTAGE, "voltage", ".*"),
    (Role.AMBIENT, "temperature", f"#?({_AROUND}).*"),
    (Role.TEMPERATURE, "temperature", "(?!charge|discharge|rate|crate|current|cap|cycle).*"),
    (Role.CHARGE_OUT, "charge", _OUT),
    (Role.NET_CHARGE, "charge", "charge|net"),
    (Role.CHARGE, "charge", ""),
)
_NOT_MEASURED = (
    "min|max|minimum|maximum|lowest|highest|avg|ave|average|mean|median|std|delta|diff|"
    "difference|spread|imbalance|set|setpoint|setting|sp|target|demand|cmd|commanded|request|"
    "requested|limit|lim|nominal|nom|rated|cutoff|start|starting|termination|end|onset|oneset|initial|final|range|"
    "offset|error|ocv|soc|true|other|model|sim|simulated|estimated|predicted|alarm|dv|dt|open|最高|最低|平均"
)
_AVERAGING = ("avg", "ave", "average", "mean", "median", "diff")
_FILLER = f"(?:{_VOLTS}|{_AMPS}|{_TEMPERATURE}|{_CELL}|{_PACK}|t|aux|single|#)"
_DERIVED = re.compile(f"(?!#){_FILLER}{{0,3}}({_NOT_MEASURED}|low|high){_FILLER}{{0,3}}")

# Words that hint at a quantity anywhere in a name, and the short ones only as whole words.
_HINTS = {
    "time": (
        "time|zeit|temps|tiempo|tempo|tijd|czas|время|时间|時間|時刻|시간|epoch|elapsed|stamp",
        "t|ts|tid|ticks?|unix|clock|ms|millis|micros",
    ),
    "voltage": ("volt|spannung|tensi|tensã|napi|spanning|напряж|电压|電圧|電壓|전압", "u|v|mv|vol"),
    "current": (
        "current|strom|courant|corr[ie]+nte|stroom|prąd|电流|電流|전류|^i(bat|pack|inst|tot|meas)",
        "i|curr?|amps?|amperage|ток",
    ),
    "temperature": ("temp(?![so]$)|therm|темпер|温度|溫度|온도", "t|ntc"),
}
_OTHER_QUANTITY = re.compile(
    r"temp|therm|resist|imped|ohm|balanc|capacity|curr|power|energy|speed|rpm|press|flag|fault"
    r"|status|state|温度|溫度|内阻|电流|\b(r|ir|res|bal|soc|soh|adc|raw|count)\b"
)
_OTHER_EQUIPMENT = re.compile(
    r"balanc|bypass|axis|motor|inverter|phase|solar|grid|fan|pump|heater"
    r"|\b(bal|12 v|lv|pv|dcdc|ccl|dcl)\b"
)


def shape(heading: Heading) -> str:
    """The name with # for each number: `cell#voltage`."""
    return "".join("#" if word.isdigit() else word for word in heading.words)


def is_derived(heading: Heading) -> bool:
    """A minimum, a setpoint, an estimate: anything but a reading."""
    by_word = any(re.fullmatch(_NOT_MEASURED, word) for word in heading.words)
    # `v_min` and `Temp Min` end in what looks like minutes.
    minimum = heading.bare_unit and heading.text.lower().endswith("min")
    return by_word or minimum or bool(_DERIVED.fullmatch(shape(heading)))


def is_numbered(heading: Heading) -> bool:
    return "#" in shape(heading)


def without_averaging(heading: Heading) -> Heading:
    """Less the words by which a logger says how it took a reading, as in `Channel 1 Ave.`."""
    return replace(heading, words=tuple(word for word in heading.words if word not in _AVERAGING))


def mentions(heading: Heading, quantity: str, derived: bool = False) -> bool:
    """Whether a name hints at a reading of the quantity, or with `derived` at any figure of it."""
    if heading.quantity not in (None, quantity) or (is_derived(heading) and not derived):
        return False
    anywhere, as_word = _HINTS[quantity]
    by_word = any(re.fullmatch(as_word, word) for word in heading.words)
    return bool(heading.unit or by_word or re.search(anywhere, heading.key))


def says_cell(heading: Heading) -> bool:
    return bool(re.search(r"cell|zelle|celda|单体|电芯|セル|셀|ячей", heading.key))


def says_pack(heading: Heading) -> bool:
    return any(re.fullmatch(f"{_PACK}|batt?(ery)?|bms", word) for word in heading.words)


def may_be_a_voltage(heading: Heading) -> bool:
    """Whether nothing in a name says otherwise, as an unknown unit in brackets would."""
    if heading.quantity not in (None, "voltage") or is_derived(heading):
        return False
    has_other_unit = not heading.unit and re.search(r"[(\[][^\d()\[\]]{1,5}[)\]]$", heading.text)
    names_other = _OTHER_QUANTITY.search(" ".join(heading.words))
    return mentions(heading, "voltage") or not (has_other_unit or names_other)


def is_of_other_equipment(heading: Heading) -> bool:
    """A motor's, a balancer's or the like, and so not the pack's."""
    return bool(_OTHER_EQUIPMENT.search(" ".join(heading.words)))


@lru_cache(maxsize=20_000)
def role_of(heading: Heading) -> Role | None:
    if re.fullmatch(r"time[_ ]s", heading.text, re.IGNORECASE):
        return Role.TEST_CLOCK
    if re.fullmatch(r"(voltage|cell)[_ ][a-u]", heading.text, re.IGNORECASE):
        return Role.SOME_VOLTAGE
    if re.fullmatch(_STATE_OF_CHARGE, heading.key):
        return Role.STATE_OF_CHARGE
    role = _by_name(heading) or _by_unit(heading)
    return role if role in CLOCKS or not is_derived(heading) else None


def _by_name(heading: Heading) -> Role | None:
    name = shape(heading)
    for role, quantity, pattern in _RULES:
        if heading.quantity in (None, quantity) and re.fullmatch(pattern, name):
            return role
    if not heading.unit and re.fullmatch("(ch|chan|channel|ai)#+", name):
        return Role.CHANNEL
    return None


def _by_unit(heading: Heading) -> Role | None:
    name = shape(heading)
    # `Phase A` and `Cycle C` are not in amperes or degrees; `shunt_a` and `can_c` are.
    is_letter = heading.bare_unit and re.search(r" [a-u]$", heading.text.lower())
    is_celsius = heading.quantity == "temperature" and name.startswith("temp")
    if is_letter and "#" not in name and not is_celsius:
        return None
    for role, quantity, pattern in _WITH_UNIT:
        if heading.quantity == quantity and re.fullmatch(pattern, name):
            return role
    return None
