"""One small pack's log, for the tests to lay out in many ways."""

from datetime import datetime, timedelta

import numpy as np

ROWS, CELLS, SHORTED, SHORT_FROM_S = 160, 8, 3, 120
START = datetime(2025, 3, 14, 9, 0, 20)

TIME_S = np.arange(ROWS, dtype=float)
_random = np.random.default_rng(14)
CURRENT_A = np.repeat(_random.uniform(-6, 2, ROWS // 4), 4).round(2)
VOLTS = (
    3.7
    + _random.normal(0, 0.004, CELLS)
    + CURRENT_A[:, None] * _random.normal(0.02, 0.0004, CELLS)
    + _random.normal(0, 2e-4, (ROWS, CELLS))
)
VOLTS[SHORT_FROM_S:, SHORTED - 1] -= 0.04
VOLTS = VOLTS.round(3)
PACK_V = VOLTS.sum(axis=1).round(3)


def numbered(pattern, values=VOLTS, first=1):
    return {pattern.format(number): column for number, column in enumerate(values.T, first)}


def dates(written="%Y-%m-%d %H:%M:%S", time_s=TIME_S):
    return [(START + timedelta(seconds=float(s))).strftime(written) for s in time_s]


def cell_text(value):
    return value if isinstance(value, str) else f"{value:.15g}"


def csv_of(header, rows):
    return "".join(",".join(map(cell_text, row)) + "\n" for row in [header, *rows])


def log(columns, rows=slice(None)):
    """CSV text. A single value fills its column."""
    count = max(np.size(values) for values in columns.values())
    filled = [np.broadcast_to(values, count)[rows].tolist() for values in columns.values()]
    return csv_of(columns, zip(*filled, strict=True))


CLOCK = {"Time (s)": TIME_S}
LOAD = {"Current (A)": CURRENT_A}
CELL_COLUMNS = numbered("Cell {} (V)")
PLAIN = CLOCK | LOAD | CELL_COLUMNS


def assert_is_the_log(run, time_s=TIME_S):
    np.testing.assert_allclose(run.signals.voltage_v, VOLTS, rtol=0, atol=1e-6)
    np.testing.assert_allclose(run.signals.current_a, CURRENT_A, rtol=0, atol=1e-6)
    np.testing.assert_allclose(run.signals.time_s, time_s, rtol=0, atol=1e-6)
