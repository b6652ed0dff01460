"""One pack's log, laid out in random ways, gives one verdict or a refusal that names the cause."""

from random import Random

import numpy as np

import diagnosis
import recordings
from recordings import InputError
from tests.recordings.reading import logs
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import CELLS, CURRENT_A, PACK_V, ROWS, TIME_S, VOLTS, dates

LANGUAGES = [  # Time, current, a cell, the pack's voltage, a module's.
    ("Time", "Current", "Cell {} Voltage", "Pack Voltage", "Module {} Voltage"),
    ("Zeit", "Strom", "U Zelle {}", "U gesamt", "U Modul {}"),
    ("Temps", "Courant", "Tension cellule {}", "Tension totale", "Tension bloc {}"),
    ("Tiempo", "Corriente", "Celda {}", "Tensión total", "Módulo {}"),
    ("Aika", "Virta", "Kenno {}", "Jännite", "Moduuli {}"),
    ("Время", "Ток", "Ячейка {}", "Напряжение", "Модуль {}"),
    ("时间", "总电流", "单体电压{}", "总电压", "模组电压{}"),
    ("timestamps", "BMS_PackCurrent", "BMS.Cell_{:02d}", "BMS_PackVoltage", "BMS.Stack_{}"),
    ("t", "Iinst", "CP{}", "Vtot", "MV{}"),
    ("uptime", "curr", "c{}", "vbat", "seg{}"),
]
UNIT_FORMS = ["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{}"]
CLOCKS = {
    "s": lambda name, unit: {unit(name, "s"): TIME_S + 300},
    "ms": lambda name, unit: {f"{name} (ms)": TIME_S * 1000},
    "unix": lambda name, unit: {name: TIME_S + 1_741_942_820},
    "unix ms": lambda name, unit: {name: (TIME_S + 1_741_942_820) * 1000},
    "iso": lambda name, unit: {name: dates("%Y-%m-%dT%H:%M:%S+01:00")},
    "day name": lambda name, unit: {name: dates("%a %b %d %H:%M:%S CDT %Y")},
    "time of day": lambda name, unit: {name: dates("%H:%M:%S")},
    "date and time": lambda name, unit: {"Date": dates("%d.%m.%Y"), name: dates("%H:%M:%S")},
    "mislabelled": lambda name, unit: {"Date": dates(), f"{name} (s)": TIME_S * 1000},
    "parts": lambda name, unit: {
        part: dates(f"%{code}")
        for part, code in zip(
            ["Year", "Month", "Day", "Hour", "Minute", "Second"], "YmdHMS", strict=True
        )
    },
}


def layout(random):
    """The text of a file."""
    time, current, cell, pack, module = random.choice(LANGUAGES)
    unit = random.choice(UNIT_FORMS).format
    volt, per_volt = random.choice([("V", 1), ("mV", 1000)])
    amp, per_amp = random.choice([("A", 1), ("A", -1), ("mA", 1000), ("mA", -1000)])
    inputs = np.hstack([VOLTS, np.zeros((ROWS, random.choice([0, 0, 4, 16])))])
    cells = logs.numbered(unit(cell, volt), inputs * per_volt, first=random.choice([1, 0]))
    extras = [
        {unit(pack, "V"): PACK_V},
        logs.numbered(unit(module, "V"), VOLTS.reshape(ROWS, 2, CELLS // 2).sum(axis=2)),
        {"12V Battery (V)": np.full(ROWS, 13.8), "Max Cell (V)": VOLTS.max(axis=1)},
    ]
    readings = [(unit(current, amp), CURRENT_A * per_amp), *cells.items()]
    readings += [item for extra in extras if random.random() < 0.5 for item in extra.items()]
    random.shuffle(readings)
    clock = random.choice(list(CLOCKS.values()))(time, unit)
    shape = random.choice([_wide, _wide, _by_message, _by_channel])
    return logs.csv_of(*shape(clock, dict(readings), cells)).replace(",", random.choice(",;\t"))


def _wide(clock, readings, cells):
    columns = clock | readings
    return list(columns), zip(*columns.values(), strict=True)


def _by_message(clock, readings, cells):
    names = list(cells)
    messages = [
        readings.keys() - cells.keys(),
        *(names[n : n + 4] for n in range(0, len(names), 4)),
    ]
    return [*clock, *readings], (
        [times[row] for times in clock.values()]
        + [values[row] if name in message else "" for name, values in readings.items()]
        for row in range(ROWS)
        for message in messages
    )


def _by_channel(clock, readings, cells):
    return [*clock, "Signal", "Value"], (
        [*(times[row] for times in clock.values()), name, values[row]]
        for row in range(ROWS)
        for name, values in readings.items()
    )


def outcome(path):
    """`read` only if every signal is right. A current that was not found must be named."""
    try:
        run = recordings.read(path)
    except InputError as refusal:
        assert "may be A or mA" in str(refusal) or "recognised as time." in str(refusal)
        return "refused"
    signals = run.signals
    np.testing.assert_allclose(signals.voltage_v, VOLTS)
    np.testing.assert_allclose(signals.time_s - signals.time_s[0], TIME_S, atol=1e-6)
    (verdict,) = diagnosis.replay(run).verdicts
    assert (verdict.kind, verdict.location) == ("short", logs.SHORTED)
    assert 0 <= verdict.time_s - signals.time_s[0] - logs.SHORT_FROM_S < 10
    if signals.current_a is None:
        assert said(run, "No current was found; if it is among")
        return "read without its current"
    np.testing.assert_allclose(signals.current_a, CURRENT_A)
    return "read"


def test_every_layout_gives_the_verdict_or_a_reason_and_most_are_read(save):
    """The seeds are fixed, so that the share read is that of an even draw."""
    outcomes = [outcome(save(layout(Random(seed)), f"seed {seed}")) for seed in range(60)]
    assert outcomes.count("refused") <= 0.1 * len(outcomes)
    assert outcomes.count("read") >= 0.8 * len(outcomes)
