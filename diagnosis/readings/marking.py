"""Mark the rows and voltages of a pack: usable, valid, new, and after a gap."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.compiling import kernel, subroutine
from diagnosis.readings.lag import Lag
from diagnosis.verdicts import Observation
from recordings import InputError, Signals
from recordings.model import Array

Flags = NDArray[np.bool_]

DEAD_V = 0.1
"""An unused or disconnected input reads less."""
OVERLOAD = 2.0
"""A reading over this many times the median is an error code. So is a median that far off."""
GAP_STEPS, GAP_S = 8.0, 20.0
"""A gap is longer than both this many usual steps and this many seconds."""
CLEAR_STEPS = 4.0
"""A change of this many steps of the instrument is neither noise nor rounding."""
COARSEST_V = 0.01
LONGEST_HOLD_S = 30.0
REPEAT_S = 8.0
"""A row that repeats the last one exactly counts as new after this long."""
LOAD_STEP_V = 0.02
"""A move of the median by this much in one row takes a change of the current."""
MEMORY = 20
"""How many rows or events the running estimates rest on."""
OUT_OF_STEP_ROWS = 0.3
MOST_NAMED = 5


class Marks(NamedTuple):
    """For each row of a block."""

    valid: Flags
    """Rows by channels: a cell could give this reading. A collapsed cell's is valid."""
    unchanged_rows: NDArray[np.int32]
    """Rows by channels: for how many usable rows the reading has been the same."""
    usable: Flags
    """The row has a time, and valid readings on most of the channels that have ever had one."""
    fresh: Flags
    """It is usable, and every channel has been read again since the last fresh row."""
    after_gap: Flags
    """There was a gap, or the clock was set back, since the last fresh row."""
    step_s: Array
    """Since the last fresh row. Never negative."""
    median_v: Array
    resolution_v: Array
    """The smallest change seen so far: the instrument's step, or more."""
    hold_rows: Array
    """For how many rows the logger repeats a reading before it renews it. 1 if it does not."""
    current_a: Array
    """NaN where it is missing, and while the column is dead: still although the cells move."""


_STATE = np.dtype(
    [
        (name, "f8")
        for name in (
            *("time_s", "usual_step_s", "since_fresh_s", "median_v", "resolution_v", "current_a"),
            *("renewals", "renewal_rate", "longest_hold_rows", "unanswered_steps"),
        )
    ]
    + [
        (name, "i8")
        for name in (
            *("rows", "usable_rows", "since_fresh_rows", "rejected_run", "pending_gap"),
            *("gaps", "bad_times", "dead_current_rows"),
        )
    ]
)


class _Channels(NamedTuple):
    last_v: Array
    last_change_v: Array
    unchanged_rows: Array
    valid_rows: Array


class Readings:
    """Marks the voltages of one pack, block by block, and reports what was wrong with them."""

    def __init__(self, channels: int, fewest_valid: int = 1) -> None:
        self._fewest_valid = fewest_valid
        self._states = np.zeros(1, _STATE)
        self._states["resolution_v"] = COARSEST_V
        self._channels = _Channels(*np.zeros((4, channels)))
        self._lag, self._timed_rows, self._lagging_rows = Lag(1), 0, 0

    def mark(self, block: Signals) -> Marks:
        rows, channels = len(block), len(self._channels.last_v)
        if block.voltage_v.shape[1:] != (channels,):
            raise InputError(
                f"the pack has {channels} voltage sensors, but the rows hold "
                f"{block.voltage_v.shape[-1]} voltages. Give one voltage a sensor."
            )
        time_s, voltage_v = as_floats(block.time_s, rows), as_floats(block.voltage_v, rows)
        marks = Marks(
            np.zeros((rows, channels), np.bool_),
            np.zeros((rows, channels), np.int32),
            *np.zeros((3, rows), np.bool_),
            *np.zeros((4, rows)),
            as_floats(block.current_a, rows).copy(),
        )  # type: ignore[call-arg]
        ordered_v = np.sort(voltage_v, axis=1)
        _mark(time_s, voltage_v, ordered_v, self._fewest_valid, self._states, self._channels, marks)
        lag = self._lag.update(marks.median_v[marks.fresh], marks.current_a[marks.fresh])
        self._timed_rows += int(np.isfinite(lag).sum())
        self._lagging_rows += int((abs(lag) > OUT_OF_STEP_ROWS).sum())
        return marks

    def require_usable(self) -> None:
        """Raise `InputError` if there have been rows, and none could be used."""
        state = self._states[0]
        if state["rows"] and not state["usable_rows"]:
            raise InputError(
                f"none of the {state['rows']} rows can be diagnosed: a row needs a time, and "
                f"readings over {DEAD_V:g} V from most of the cells, and from at least "
                f"{self._fewest_valid}. Check which columns were read with `packbench info`."
            )

    def observations(self) -> Iterator[Observation]:
        """What could not be used, so far."""
        state, valid_rows = self._states[0], self._channels.valid_rows
        usable = state["usable_rows"]
        dead = np.flatnonzero(valid_rows < usable / 2)
        missing = np.delete(usable - valid_rows, dead).sum()
        lagging = self._lagging_rows * (self._lagging_rows > max(self._timed_rows / 4, MEMORY))
        for kind, count, what in (
            ("gap", state["gaps"], "gaps in time, in which nothing is judged"),
            ("bad_time", state["bad_times"], "rows whose time is missing, repeated or backward"),
            ("dropout", state["rows"] - usable, "rows with too few readings, not judged"),
            ("dropout", missing, "empty or impossible readings, skipped"),
            ("dead_current", state["dead_current_rows"], "rows whose current is stuck, so unused"),
            ("out_of_step", lagging, "rows whose current was not sampled with the voltages"),
        ):
            if count:
                yield Observation(kind, f"{what}: {count:.0f}")
        if (hold := state["longest_hold_rows"]) > 1:
            message = f"readings are held for up to {hold:.0f} rows, and count once each"
            yield Observation("held_readings", message)
        for channel in dead[:MOST_NAMED].tolist():
            message = (
                f"sensor {channel + 1} is empty, 0 V or out of range in "
                f"{usable - valid_rows[channel]:.0f} of {usable} rows, where its cell is not judged"
            )
            yield Observation("dead_sensor", message, channel + 1)
        if len(dead) > MOST_NAMED:
            others = ", ".join(map(str, dead[MOST_NAMED:] + 1))
            yield Observation("dead_sensor", f"sensors {others} are mostly dead too")


def as_floats(column: Array | None, rows: int) -> Array:
    """A signal as the one type of array that kernels are compiled for. A missing one is NaN."""
    return np.full(rows, np.nan) if column is None else np.require(column, np.float64, ["C", "W"])


_inner = subroutine(error_model="numpy", fastmath={"reassoc", "nsz"}, _nrt=False)


@kernel(error_model="numpy", _nrt=False)
def _mark(
    time_s: Array,
    voltage_v: Array,
    ordered_v: Array,
    fewest_valid: int,
    states: NDArray[Any],
    channels: _Channels,
    marks: Marks,
) -> None:
    state = states[0]
    for k in range(len(time_s)):
        state.rows += 1
        median_v = marks.median_v[k] = _median_of_live(ordered_v[k])
        valid, alive = _validate(voltage_v[k], median_v, channels, marks.valid[k])
        # A median far from the last is a row of rubbish, unless it stays there.
        jumped = state.usable_rows and not 1 / OVERLOAD < median_v / state.median_v < OVERLOAD
        state.rejected_run = state.rejected_run + 1 if jumped else 0
        timed = abs(time_s[k]) < np.inf
        state.bad_times += not timed
        if not timed or 0 < state.rejected_run < MEMORY or valid < max(fewest_valid, alive / 2):
            continue
        _keep_time(state, time_s[k])
        marks.current_a[k] = _live_current(state, marks.current_a[k], median_v)
        changed = _compare(state, voltage_v[k], marks.valid[k], channels, marks.unchanged_rows[k])
        hold_rows = _hold_rows(state)
        state.usable_rows += 1
        state.median_v = median_v
        marks.usable[k], marks.hold_rows[k] = True, hold_rows
        marks.resolution_v[k] = state.resolution_v
        marks.after_gap[k], marks.step_s[k] = state.pending_gap, state.since_fresh_s
        renewed = changed or hold_rows > 1 or state.since_fresh_s >= REPEAT_S
        if renewed and (state.since_fresh_rows >= hold_rows or state.pending_gap):
            marks.fresh[k] = True
            state.since_fresh_s = state.since_fresh_rows = state.pending_gap = 0


@_inner
def _median_of_live(ordered_v: Array) -> float:
    """The median of sorted readings, leaving out dead ones and NaN."""
    low, high = 0, len(ordered_v) - 1
    while low <= high and not ordered_v[high] < np.inf:
        high -= 1
    while low <= high and ordered_v[low] < DEAD_V:
        low += 1
    if low > high:
        return np.nan
    return (ordered_v[(low + high) // 2] + ordered_v[(low + high + 1) // 2]) / 2


@_inner
def _validate(volts: Array, median_v: float, channels: _Channels, valid: Flags) -> tuple[int, int]:
    """Fill in `valid`. Return how many are, and how many channels have ever been."""
    count = alive = 0
    for j in range(len(volts)):
        valid[j] = (volts[j] >= DEAD_V) & (volts[j] < OVERLOAD * median_v)
        count += valid[j]
        alive += channels.valid_rows[j] > 0
    return count, alive


@_inner
def _keep_time(state: Any, time_s: float) -> None:
    step_s, usual_s = time_s - state.time_s, state.usual_step_s
    state.time_s = time_s
    state.since_fresh_rows += 1
    if not state.usable_rows:
        return
    state.bad_times += step_s <= 0
    state.since_fresh_s += max(step_s, 0.0)
    if usual_s and abs(step_s) > max(GAP_STEPS * usual_s, GAP_S):
        state.gaps += 1
        state.pending_gap = 1
    if step_s > 0:
        state.usual_step_s += (
            (min(step_s, GAP_STEPS * usual_s) - usual_s) / MEMORY if usual_s else step_s
        )


@_inner
def _live_current(state: Any, current_a: float, median_v: float) -> float:
    """NaN once the median has stepped both ways under one unchanging current."""
    moved_v = median_v - state.median_v
    stepped = state.usable_rows and not state.pending_gap and abs(moved_v) > LOAD_STEP_V
    if current_a != state.current_a:
        state.current_a, state.unanswered_steps = current_a, 0.0
    elif stepped and moved_v * state.unanswered_steps <= 0:
        # Only turns count: a cell at its knee, or relaxing, moves one way.
        state.unanswered_steps = np.sign(moved_v) * (abs(state.unanswered_steps) + 1)
    dead = abs(state.unanswered_steps) > 2
    state.dead_current_rows += dead
    return current_a if abs(current_a) < 1e5 and not dead else np.nan


@_inner
def _compare(
    state: Any, volts: Array, valid: Flags, channels: _Channels, unchanged_rows: NDArray[np.int32]
) -> bool:
    """Compare readings with the last ones, for resolution and holding. True if any changed."""
    last_v, last_change_v, unchanged, valid_rows = channels
    finest_v, clear_v = state.resolution_v, CLEAR_STEPS * state.resolution_v
    changed = finer = renewals = rate = 0.0
    for j in range(len(volts)):
        change_v = abs(volts[j] - last_v[j]) if valid[j] else 0.0
        moved = change_v > 1e-7
        # A cell that has clearly moved goes on moving, so its next change shows the next reading.
        renewed = moved & (last_change_v[j] > clear_v) & (last_change_v[j] < DEAD_V)
        renewals += renewed
        rate += renewed / (unchanged[j] + 1.0)
        changed += moved
        finer += moved & (change_v < finest_v - 1e-7)
        last_change_v[j] = change_v if moved else last_change_v[j]
        last_v[j] = volts[j] if moved else last_v[j]
        unchanged[j] = 0.0 if moved else unchanged[j] + 1.0
        unchanged_rows[j] = unchanged[j]
        valid_rows[j] += valid[j]
    if finer:
        for j in range(len(volts)):
            if last_change_v[j] > 0:
                state.resolution_v = min(state.resolution_v, last_change_v[j])
    if renewals:
        kept = 1.0 - renewals / len(volts) / MEMORY
        state.renewals = kept * state.renewals + renewals / len(volts)
        state.renewal_rate = kept * state.renewal_rate + rate / len(volts)
    return changed > 0


@_inner
def _hold_rows(state: Any) -> float:
    """The harmonic mean of the rows between a clear change of a reading and its next change."""
    if state.renewals < 1 or not state.usual_step_s:
        return 1.0
    rows = min(state.renewals / state.renewal_rate, LONGEST_HOLD_S / state.usual_step_s)
    rows = max(np.floor(rows + 0.2), 1.0)
    state.longest_hold_rows = max(state.longest_hold_rows, rows)
    return rows
