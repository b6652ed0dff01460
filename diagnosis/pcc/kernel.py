"""The work of every row, compiled: resistances, steps, coefficients and their thresholds.

For n modules the table of sensors has n + 2 columns: the modules, the pack's sensor, and the sum
of the modules. Pair i is sensor i with the next, round the ring; pair n is the pack with the sum.
"""

import math

import numpy as np
from numba import njit

from diagnosis.pcc.options import Options
from recordings.model import Array

# The lines of the table of sensors. STEP is the last change, less what the resistance explains.
VOLTS, CENTRE, RESISTANCE, STEP, MISSING = range(5)
SENSOR_LINES = 5
# Of the table of pairs. X is the first input to the coefficient, and D the second less the first.
# LEVEL is their difference with its jumps taken out, and SPREAD its deviation, SU (14).
COEFFICIENT, THRESHOLD, SPREAD, STEP_LIMIT, BASE_STEP_LIMIT, MOVING, HELD, LEVEL = range(8)
_D, _SUM_X, _SUM_XX, _SUM_D, _SUM_DD, _SUM_XD, _SUM_L, _SUM_LL = range(8, 16)
PAIR_LINES = 16
# Of the evidence, for each row.
RING, RING_LIMIT, PACK, JUMP, JUMP_LIMIT = range(5)
EVIDENCE_LINES = 5

STATE = np.dtype(
    [
        *((name, "f8") for name in ("first_s", "time_s", "current_a", "change_a", "peak_a")),
        *((name, "i8") for name in ("rows", "refreshes", "passed_over")),
        *((name, "?") for name in ("jumped", "refreshed", "every_row", "at_refreshes")),
    ]
)
_BRIDGED_ROWS = 5
"""A sensor that is away for longer takes no step when it comes back."""
_MAX_PASSED_OVER = 2
MAX_V = 1e4


@njit(cache=True, error_model="numpy")
def scan(
    states: np.ndarray,
    options: Options,
    sensors: Array,
    pairs: Array,
    history: Array,
    columns: Array,
    voltage_v: Array,
    evidence: Array,
    start: int,
) -> int:
    """Take rows from `start`, and return the first that isolation must look at, or their number.

    `columns` holds time, current, pack voltage and state of charge.
    """
    state, modules = states[0], voltage_v.shape[1]
    for row in range(start, len(voltage_v)):
        time_s, current_a = columns[0, row], columns[1, row]
        if not (math.isfinite(time_s) and abs(current_a) < 1e6):
            continue
        change_a = current_a - state.current_a if state.rows else 0.0
        joined = state.rows > 0 and abs(time_s - state.time_s) <= options.gap_s
        if not _read(sensors, voltage_v[row], columns[2, row], change_a, joined):
            continue
        if state.rows == 0:
            state.first_s = time_s
        state.time_s, state.current_a, state.change_a = time_s, current_a, change_a
        state.peak_a = max(state.peak_a, abs(current_a))

        ceiling, least_step_v = options.threshold, 0.0
        if columns[3, row] < options.low_soc:
            ceiling, least_step_v = min(ceiling, options.low_threshold), options.low_step_v
        elif time_s - state.first_s < options.start_s:
            ceiling, least_step_v = min(ceiling, options.start_threshold), options.start_step_v
        wave_v = options.wave_v * math.exp(-options.wave_decay * change_a**2)  # (10)
        corrected_a = current_a if options.correct_resistance else 0.0
        slot = history[state.rows % len(history)]
        _slide(
            sensors, pairs, slot, corrected_a, -wave_v if state.rows % 2 else wave_v, least_step_v
        )
        state.rows += 1
        _correlate(pairs, min(state.rows, len(history)), ceiling, options.max_spread_v)
        pairs[THRESHOLD, modules] = options.pack_threshold
        state.jumped = _summarise(sensors, pairs, evidence[row])

        least_a = max(options.min_current_step_a, options.current_step_share * state.peak_a)
        state.refreshed = False
        if joined and abs(change_a) > (options.current_step_a or least_a):
            # A fault's own step must not pass for a resistance, nor stale ones stay for ever.
            doubtful = state.refreshes > 0 and (state.jumped or state.every_row)
            if doubtful and state.passed_over < _MAX_PASSED_OVER:
                state.passed_over += 1
            else:
                for i in range(modules + 2):
                    sensors[RESISTANCE, i] += sensors[STEP, i] / change_a  # (11)
                state.refreshed, state.passed_over = True, 0
                state.refreshes += 1
        if state.jumped or state.every_row or (state.refreshed and state.at_refreshes):
            return row
    return len(voltage_v)


@njit(cache=True, error_model="numpy")
def _read(sensors: Array, volts: Array, pack_v: float, change_a: float, joined: bool) -> bool:
    """Find each sensor's step. One without a reading moves as the others do."""
    modules, stepped, present, common_v = len(volts), 0, 0, 0.0
    for i in range(modules):
        if 0 < volts[i] < MAX_V:
            present += 1
            if sensors[MISSING, i] <= _BRIDGED_ROWS:
                common_v += volts[i] - sensors[VOLTS, i] - sensors[RESISTANCE, i] * change_a
                stepped += 1
    if not present:
        return False
    common_v, total_v = common_v / max(stepped, 1), 0.0
    for i in range(modules + 1):
        if i == modules:
            expected_v = sensors[VOLTS, i + 1] + sensors[RESISTANCE, i + 1] * change_a
            common_v = sensors[STEP, i + 1] = total_v - expected_v if joined else 0.0
            sensors[VOLTS, i + 1] = total_v
        reading_v = volts[i] if i < modules else pack_v
        expected_v = sensors[VOLTS, i] + sensors[RESISTANCE, i] * change_a
        step_v = common_v
        if not 0 < reading_v < MAX_V:
            reading_v = expected_v + common_v
            sensors[MISSING, i] += 1
        else:
            if sensors[MISSING, i] <= _BRIDGED_ROWS:
                step_v = reading_v - expected_v
            sensors[MISSING, i] = 0
        sensors[STEP, i] = step_v if joined else 0.0
        sensors[VOLTS, i] = reading_v
        total_v += reading_v
    return True


@njit(cache=True, error_model="numpy")
def _slide(
    sensors: Array, pairs: Array, slot: Array, current_a: float, wave_v: float, least_step_v: float
) -> None:
    """Put this row into the running sums of every pair, in place of the oldest (8, 9, 12)."""
    modules = pairs.shape[1] - 1
    for i in range(modules + 1):
        j = 0 if i == modules - 1 else i + 1
        step_v = sensors[STEP, j] - sensors[STEP, i]
        limit_v = pairs[STEP_LIMIT, i] = max(pairs[BASE_STEP_LIMIT, i], least_step_v)
        jumped = abs(step_v) > limit_v
        # A first jump may be a glitch, so the difference of the row before stands in for it.
        held = pairs[HELD, i] = jumped and not pairs[HELD, i]
        x = sensors[VOLTS, i] - sensors[CENTRE, i]
        d = sensors[VOLTS, j] - sensors[CENTRE, j] - x
        d -= current_a * (sensors[RESISTANCE, j] - sensors[RESISTANCE, i])
        d = pairs[_D, i] = pairs[_D, i] if held else d
        level = pairs[LEVEL, i] = pairs[LEVEL, i] + (0.0 if jumped else step_v)
        x += wave_v
        old_x, old_d, old_level = slot[0, i], slot[1, i], slot[2, i]
        slot[0, i], slot[1, i], slot[2, i] = x, d, level
        pairs[_SUM_X, i] += x - old_x
        pairs[_SUM_XX, i] += x * x - old_x * old_x
        pairs[_SUM_D, i] += d - old_d
        pairs[_SUM_DD, i] += d * d - old_d * old_d
        pairs[_SUM_XD, i] += x * d - old_x * old_d
        pairs[_SUM_L, i] += level - old_level
        pairs[_SUM_LL, i] += level * level - old_level * old_level


@njit(cache=True, error_model="numpy")
def _correlate(pairs: Array, rows: int, ceiling: float, max_spread_v: float) -> None:
    share = 1 / rows
    for i in range(pairs.shape[1]):
        xx = pairs[_SUM_XX, i] - share * pairs[_SUM_X, i] ** 2
        xd = pairs[_SUM_XD, i] - share * pairs[_SUM_X, i] * pairs[_SUM_D, i]
        dd = pairs[_SUM_DD, i] - share * pairs[_SUM_D, i] ** 2
        product = xx * (xx + 2 * xd + dd)
        pairs[COEFFICIENT, i] = (xx + xd) / math.sqrt(product) if product > 1e-24 else 1.0
    for i in range(pairs.shape[1]):
        variance = share * pairs[_SUM_LL, i] - (share * pairs[_SUM_L, i]) ** 2
        pairs[SPREAD, i] = math.sqrt(max(variance, 0.0))
        z = min(pairs[SPREAD, i], max_spread_v)
        moving = ((9.89682 * z - 499.506) * z + 0.0500265) * z + 0.999967  # (30)
        pairs[THRESHOLD, i] = min(ceiling, moving) if pairs[MOVING, i] else ceiling


@njit(cache=True, error_model="numpy")
def _summarise(sensors: Array, pairs: Array, evidence: Array) -> bool:
    """Note the pairs that are nearest to their limits. True if one of the ring jumped."""
    modules = pairs.shape[1] - 1
    least_margin, most_excess_v, lowest, steepest = math.inf, -math.inf, 0, 0
    for i in range(modules):
        margin = pairs[COEFFICIENT, i] - pairs[THRESHOLD, i]
        step_v = sensors[STEP, 0 if i == modules - 1 else i + 1] - sensors[STEP, i]
        excess_v = abs(step_v) - pairs[STEP_LIMIT, i]
        if margin < least_margin:
            least_margin, lowest = margin, i
        if excess_v > most_excess_v:
            most_excess_v, steepest = excess_v, i
    evidence[RING], evidence[RING_LIMIT] = pairs[COEFFICIENT, lowest], pairs[THRESHOLD, lowest]
    evidence[JUMP_LIMIT] = pairs[STEP_LIMIT, steepest]
    evidence[JUMP] = most_excess_v + evidence[JUMP_LIMIT]
    if not sensors[MISSING, modules]:
        evidence[PACK] = pairs[COEFFICIENT, modules]
    return most_excess_v > 0
