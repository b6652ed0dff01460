"""Timing a tick on the real instruments, so as to refuse a period that they cannot keep."""

import math
from collections.abc import Callable, Iterator
from statistics import median
from typing import NamedTuple

from bench.config.loading import refusal
from bench.control.rig import Rig, blaming
from bench.control.upkeep import UPKEEP_S
from bench.planning.plan import Plan

_ROUNDS = 3
# Rows far apart still need ticks, for the limits and to feed the tester's watchdog in time.
_SLOWEST_TICK_S = 2.0
_ADVISED_MARGIN = 1.25


class ReplyTimes(NamedTuple):
    """Seconds for one reading of each instrument, the driver's pauses included."""

    logger: float
    tester: float
    relays: float = 0.0
    gates: float = 0.0

    def __str__(self) -> str:
        return ", ".join(f"{role} {1000 * s:.0f} ms" for role, s in self._asdict().items() if s)


def time_replies(rig: Rig) -> ReplyTimes:
    """The median of a few rounds, in a tick's order. The logger must have been started."""
    reads: dict[str, Callable[[], object]] = {
        "logger": rig.logger.scan,
        "tester": rig.tester.measure,
        **({"relays": rig.relays.read} if rig.relays else {}),
        **({"gates": rig.gates.read} if rig.gates else {}),
    }
    took_s: dict[str, list[float]] = {role: [] for role in reads}
    for _ in range(_ROUNDS):
        for role, read in reads.items():
            start_s = rig.clock.now()
            with blaming(role):
                read()
            took_s[role].append(rig.clock.now() - start_s)
    return ReplyTimes(**{role: median(times_s) for role, times_s in took_s.items()})


def check_period(plan: Plan, times: ReplyTimes) -> Iterator[str]:
    """Raise `InputError` if the plan's period cannot be kept. Yield what to warn of."""
    needed_s = tick_length_s(plan, times)
    if needed_s > min(plan.sample_period_s, _SLOWEST_TICK_S):
        remedy = "Read fewer channels, or set the instruments to be quicker"
        if needed_s <= _SLOWEST_TICK_S:
            remedy = f"Make it {_advised_period_s(plan, times):g} or more"
        raise refusal(
            plan.experiment.origin,
            [
                f"sample_period_s: these instruments cannot keep {plan.sample_period_s:g} s. A "
                f"tick needs {needed_s:.3f} s ({times}, scan_delay_s {plan.scan_delay_s:.3g}). "
                f"{remedy}."
            ],
        )
    if needed_s > plan.tick_s:
        yield f"a tick takes {needed_s:.1f} s, so the load is set and limits are judged that seldom"


def tick_length_s(plan: Plan, times: ReplyTimes) -> float:
    """The mean length of a tick in the plan's busiest second."""
    upkeep_s = _upkeep_s(plan, times) * min(1.0, plan.tick_s / UPKEEP_S)
    return _exchanges_s(plan, times) + plan.scan_delay_s + upkeep_s


def _exchanges_s(plan: Plan, times: ReplyTimes) -> float:
    """A setpoint cannot be tried with the output off, so it counts as one more reading."""
    changing = any(
        s.in_watts or s.highest > 0 or s.lowest != s.highest or s.step.hold_cell_v
        for s in plan.possible_stages
    )
    return times.logger + times.tester * (2 if changing else 1)


def _upkeep_s(plan: Plan, times: ReplyTimes) -> float:
    """Each board is read, and a short's pulse is renewed and read back."""
    return times.relays * (3 if plan.holds_a_short else 1) + times.gates


def _advised_period_s(plan: Plan, times: ReplyTimes) -> float:
    scan_share = plan.scan_delay_s / plan.tick_s
    work_s = tick_length_s(plan, times) - plan.scan_delay_s
    period_s = _ADVISED_MARGIN * work_s / max(1 - scan_share, 0.5)
    return math.ceil(20 * period_s) / 20 if period_s <= 1 else math.ceil(period_s)
