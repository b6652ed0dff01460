"""The work of every row, compiled: resistances, steps, coefficients and their thresholds.

For n modules the table of sensors has n + 2 columns: the modules, the pack's sensor, and the sum
of the modules. Pair i is sensor i with the next, round the ring; pair n is the pack with the sum.
"""

import math

import numpy as np

from diagnosis.pcc.compiling import compiled, inner
from diagnosis.pcc.options import Options
from recordings.model import Array

# The lines of the table of sensors. STEP is the last change, less what the resistance explains.
VOLTS, CENTRE, RESISTANCE, STEP, MISSING = range(5)
SENSOR_LINES = 5
# Of the table of pairs. X is the first input to the coefficient, and D the second less the first.
# LEVEL is their difference with its jumps taken out, and SPREAD its deviation, SU (14).
COEFFICIENT, THRESHOLD, SPREAD, STEP_LIMIT, BASE_STEP_LIMIT, MOVING = range(6)
_HELD, _LEVEL, _JUMP, _OLD_D, _NEW_D = range(6, 11)
_SUM_X, _SUM_XX, _SUM_D, _SUM_DD, _SUM_XD, _SUM_L, _SUM_LL = range(11, 18)
ALONE_ROWS, ALONE_S = range(18, 20)
"""For how many rows this pair alone was abnormal, and when first."""
PAIR_LINES = 20
# Of the trace, for each row and pair: the first three lines above, then the first sensor's STEP.
TRACED_STEP, TRACE_LINES = 3, 4
# Of the evidence, for each row.
RING, RING_LIMIT, PACK, PACK_LIMIT, JUMP, JUMP_LIMIT = range(6)
EVIDENCE_LINES = 6

STATE = np.dtype(
    [
        *((name, "f8") for name in ("first_s", "time_s", "current_a", "change_a", "peak_a")),
        ("refresh_weight", "f8"),  # The remembered sum of squared steps of current.
        ("refresh_share", "f8"),  # How much of the latest step went into the resistances.
        ("earlier_a", "f8", 3),  # The currents of the three rows before, the oldest first.
        *((name, "i8") for name in ("rows", "refreshes", "passed_over")),
        *((name, "?") for name in ("jumped", "refreshed", "every_row", "at_refreshes")),
    ]
)
_BRIDGED_ROWS = 5
"""A sensor that is away for longer takes no step when it comes back."""
_MAX_PASSED_OVER = 2
_PACK_DEVIATIONS = 2.0
"""r_ps is abnormal when pack and sum differ by this many times their spread without jumps."""
_LEAST_NOISE_V = 3e-4
MAX_V = 1e4
NEVER_READ = _BRIDGED_ROWS + 1
STOPPED_SHARE = 0.25
"""The current has stopped when what is left of it is under this share of its last change."""


@compiled
def scan(
    states: np.ndarray,
    options: Options,
    sensors: Array,
    pairs: Array,
    history: Array,
    columns: Array,
    voltage_v: Array,
    evidence: Array,
    trace: Array,
    start: int,
) -> int:
    """Take rows from `start`, and return the first that isolation must look at, or their number.

    `columns` holds time, current, pack voltage and state of charge. `trace` may have no pairs.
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
            state.first_s, state.current_a = time_s, current_a
            state.earlier_a[:] = current_a
        for i in range(3):
            state.earlier_a[i] = state.earlier_a[i + 1] if i < 2 else state.current_a
        state.time_s, state.current_a, state.change_a = time_s, current_a, change_a
        state.peak_a = max(state.peak_a, abs(current_a))

        ceiling, least_step_v = options.threshold, 0.0
        if columns[3, row] < options.low_soc:
            ceiling, least_step_v = min(ceiling, options.low_threshold), options.low_step_v
        elif time_s - state.first_s < options.start_s:
            ceiling, least_step_v = min(ceiling, options.start_threshold), options.start_step_v
        wave_v = options.wave_v * math.exp(-options.wave_decay * change_a**2)  # (10)
        corrected_a = current_a if options.correct_resistance else 0.0
        stopped = options.trust_last_row and abs(current_a) < STOPPED_SHARE * abs(change_a)
        slot, wave_v = history[state.rows % len(history)], -wave_v if state.rows % 2 else wave_v
        _differ(sensors, pairs, corrected_a)
        _hold(pairs, least_step_v, stopped)
        _slide(sensors, pairs, slot, wave_v)
        state.rows += 1
        _correlate(pairs, min(state.rows, len(history)), ceiling, options)
        if options.pack_threshold:
            pairs[THRESHOLD, modules] = options.pack_threshold
        state.jumped = _summarise(sensors, pairs, evidence[row])
        if options.warn:
            _count_warning(pairs, time_s)
        for i in range(trace.shape[2]):
            for line in range(TRACED_STEP):
                trace[row, line, i] = pairs[line, i]
            trace[row, TRACED_STEP, i] = sensors[STEP, i]

        least_a = max(options.min_current_step_a, options.current_step_share * state.peak_a)
        state.refreshed = False
        if joined and abs(change_a) > (options.current_step_a or least_a):
            # A fault's own step must not pass for a resistance, nor stale ones stay for ever.
            doubtful = state.refreshes > 0 and (state.jumped or state.every_row)
            if doubtful and state.passed_over < _MAX_PASSED_OVER:
                state.passed_over += 1
            else:
                state.refresh_weight = options.refresh_memory * state.refresh_weight + change_a**2
                share = state.refresh_share = change_a**2 / state.refresh_weight
                for i in range(modules + 2):
                    sensors[RESISTANCE, i] += share * sensors[STEP, i] / change_a  # (11)
                state.refreshed, state.passed_over = True, 0
                state.refreshes += 1
        if state.jumped or state.every_row or (state.refreshed and state.at_refreshes):
            return row
    return len(voltage_v)


@inner
def _read(sensors: Array, volts: Array, pack_v: float, change_a: float, joined: bool) -> bool:
    """Find each sensor's step. False if none has a reading."""
    modules, present, stepped, common_v, total_v = len(volts), 0, 0, 0.0, 0.0
    for i in range(modules):
        step_v = volts[i] - sensors[VOLTS, i] - sensors[RESISTANCE, i] * change_a
        valid = (volts[i] > 0) & (volts[i] < MAX_V)
        counts = valid & (sensors[MISSING, i] <= _BRIDGED_ROWS)
        present, stepped = present + valid, stepped + counts
        common_v += step_v if counts else 0.0
    if not present:
        return False
    common_v /= max(stepped, 1)
    for i in range(modules):
        total_v += _take(sensors, i, volts[i], change_a, common_v, joined)
    _take(sensors, modules + 1, total_v, change_a, 0.0, joined)
    _take(sensors, modules, pack_v, change_a, sensors[STEP, modules + 1], joined)
    return True


@inner
def _take(
    sensors: Array, i: int, reading_v: float, change_a: float, common_v: float, joined: bool
) -> float:
    """A sensor without a reading moves as the others do."""
    expected_v, missing = sensors[VOLTS, i] + sensors[RESISTANCE, i] * change_a, sensors[MISSING, i]
    valid = (reading_v > 0) & (reading_v < MAX_V)
    step_v = reading_v - expected_v if valid & (missing <= _BRIDGED_ROWS) else common_v
    reading_v = reading_v if valid else expected_v + common_v
    sensors[VOLTS, i], sensors[STEP, i] = reading_v, step_v if joined else 0.0
    sensors[MISSING, i] = 0.0 if valid else missing + 1
    return reading_v


@inner
def _differ(sensors: Array, pairs: Array, current_a: float) -> None:
    """The second sensor of each pair less the first: corrected voltage (12), and step (17)."""
    modules = pairs.shape[1] - 1
    for i in range(modules + 1):
        pairs[_NEW_D, i] = _corrected(sensors, i + 1, current_a) - _corrected(sensors, i, current_a)
        pairs[_JUMP, i] = sensors[STEP, i + 1] - sensors[STEP, i]
    last = modules - 1
    pairs[_NEW_D, last] = _corrected(sensors, 0, current_a) - _corrected(sensors, last, current_a)
    pairs[_JUMP, last] = sensors[STEP, 0] - sensors[STEP, last]


@inner
def _corrected(sensors: Array, i: int, current_a: float) -> float:
    return sensors[VOLTS, i] - sensors[CENTRE, i] - current_a * sensors[RESISTANCE, i]


@inner
def _hold(pairs: Array, least_step_v: float, stopped: bool) -> None:
    """A first jump may be a glitch, so the difference of the row before stands in for it. If the
    current then stops, nothing can bear the jump out, and it is used a row late."""
    for i in range(pairs.shape[1]):
        pairs[STEP_LIMIT, i] = max(pairs[BASE_STEP_LIMIT, i], least_step_v)
    for i in range(pairs.shape[1]):
        step_v, was_held = pairs[_JUMP, i], pairs[_HELD, i] > 0
        old_d, new_d = pairs[_OLD_D, i], pairs[_NEW_D, i]
        jumped = abs(step_v) > pairs[STEP_LIMIT, i]
        held = jumped & (not was_held)
        pairs[_HELD, i], pairs[_OLD_D, i] = held, new_d
        pairs[_NEW_D, i] = old_d if held | (was_held & stopped) else new_d
        pairs[_LEVEL, i] += 0.0 if jumped else step_v


@inner
def _slide(sensors: Array, pairs: Array, slot: Array, wave_v: float) -> None:
    """Put this row into the running sums of every pair, in place of the oldest (8, 9)."""
    for i in range(pairs.shape[1]):
        x, d = sensors[VOLTS, i] - sensors[CENTRE, i] + wave_v, pairs[_NEW_D, i]
        old_x, old_d = slot[0, i], slot[1, i]
        slot[0, i], slot[1, i] = x, d
        pairs[_SUM_X, i] += x - old_x
        pairs[_SUM_XX, i] += x * x - old_x * old_x
        pairs[_SUM_D, i] += d - old_d
        pairs[_SUM_DD, i] += d * d - old_d * old_d
        pairs[_SUM_XD, i] += x * d - old_x * old_d
    for i in range(pairs.shape[1]):
        level, old_level = pairs[_LEVEL, i], slot[2, i]
        slot[2, i] = level
        pairs[_SUM_L, i] += level - old_level
        pairs[_SUM_LL, i] += level * level - old_level * old_level


@inner
def _correlate(pairs: Array, rows: int, ceiling: float, options: Options) -> None:
    share, (cube, square, linear, constant) = 1 / rows, options.threshold_cubic
    for i in range(pairs.shape[1]):
        xx = pairs[_SUM_XX, i] - share * pairs[_SUM_X, i] ** 2
        xd = pairs[_SUM_XD, i] - share * pairs[_SUM_X, i] * pairs[_SUM_D, i]
        dd = pairs[_SUM_DD, i] - share * pairs[_SUM_D, i] ** 2
        product = xx * (xx + 2 * xd + dd)
        pairs[COEFFICIENT, i] = (xx + xd) / math.sqrt(product) if product > 1e-24 else 1.0
    for i in range(pairs.shape[1]):
        variance = share * pairs[_SUM_LL, i] - (share * pairs[_SUM_L, i]) ** 2
        pairs[SPREAD, i] = math.sqrt(max(variance, 0.0))
        z = min(pairs[SPREAD, i], options.max_spread_v)
        moving = ((cube * z + square) * z + linear) * z + constant  # (30)
        pairs[THRESHOLD, i] = min(ceiling, moving) if pairs[MOVING, i] else ceiling
    pack = pairs.shape[1] - 1
    variance = share * pairs[_SUM_XX, pack] - (share * pairs[_SUM_X, pack]) ** 2
    noise = (_PACK_DEVIATIONS * max(pairs[SPREAD, pack], _LEAST_NOISE_V)) ** 2
    pairs[THRESHOLD, pack] = math.sqrt(variance / (variance + noise)) if variance > 0 else 0.0


@inner
def _summarise(sensors: Array, pairs: Array, evidence: Array) -> bool:
    """Note the pairs that are nearest to their limits. True if one of the ring jumped."""
    modules = pairs.shape[1] - 1
    least_margin, most_excess_v, lowest, steepest = math.inf, -math.inf, 0, 0
    for i in range(modules):
        margin = pairs[COEFFICIENT, i] - pairs[THRESHOLD, i]
        excess_v = abs(pairs[_JUMP, i]) - pairs[STEP_LIMIT, i]
        if margin < least_margin:
            least_margin, lowest = margin, i
        if excess_v > most_excess_v:
            most_excess_v, steepest = excess_v, i
    evidence[RING], evidence[RING_LIMIT] = pairs[COEFFICIENT, lowest], pairs[THRESHOLD, lowest]
    evidence[JUMP_LIMIT] = pairs[STEP_LIMIT, steepest]
    evidence[JUMP] = most_excess_v + evidence[JUMP_LIMIT]
    if not sensors[MISSING, modules]:
        evidence[PACK] = pairs[COEFFICIENT, modules]
        evidence[PACK_LIMIT] = pairs[THRESHOLD, modules]
    return most_excess_v > 0


@inner
def _count_warning(pairs: Array, time_s: float) -> None:
    """One abnormal coefficient in the ring is a warning, and two are a detection."""
    abnormal = latest = 0
    for i in range(pairs.shape[1] - 1):
        if pairs[COEFFICIENT, i] < pairs[THRESHOLD, i]:
            abnormal, latest = abnormal + 1, i
    if abnormal == 1:
        if not pairs[ALONE_ROWS, latest]:
            pairs[ALONE_S, latest] = time_s
        pairs[ALONE_ROWS, latest] += 1
