"""Timing a tick on the real instruments, so as to refuse a period that they cannot keep."""

import math
from collections.abc import Iterator
from statistics import median

from bench.config.bench import role_of
from bench.planning.plan import Plan
from bench.rig.rig import Rig, error_context
from bench.rig.upkeep import UPKEEP_S
from bench.safety.roles import roles_in
from drivers import SupplyAndLoad
from packbench.errors import refusal

_ROUNDS = 3
# Rows far apart still need ticks, for the limits and to feed the tester's watchdog in time.
_SLOWEST_TICK_S = 2.0
_ADVISED_MARGIN = 1.25


class ReplyTimes(dict[str, float]):
    """Seconds for one reading of each instrument, by name, the driver's pauses included."""

    side_by_side = True
    """Whether instruments of one role are read at once."""
    reversal_s = 0.0
    """The tick that a supply and a load need, to hand the current over."""

    def of(self, role: str) -> float:
        """Return the time to read all the instruments of a role."""
        each_s = [seconds for name, seconds in self.items() if role_of(name) == role]
        return max(each_s, default=0.0) if self.side_by_side else sum(each_s)

    def __str__(self) -> str:
        return ", ".join(f"{name} {1000 * s:.0f} ms" for name, s in self.items() if s)


def time_replies(rig: Rig) -> ReplyTimes:
    """Take the median of a few rounds. The logger must have been started."""
    reads = {name: role.read for name, role in roles_in(rig) if role.read}
    took_s: dict[str, list[float]] = {name: [] for name in reads}
    for _ in range(_ROUNDS):
        for name, read in reads.items():
            start_s = rig.clock.now()
            with error_context(name):
                read(rig, name)
            took_s[name].append(rig.clock.now() - start_s)
    times = ReplyTimes({name: median(times_s) for name, times_s in took_s.items()})
    times.side_by_side = rig.real_time
    if isinstance(rig.tester, SupplyAndLoad):
        times.reversal_s = rig.tester.shortest_period_s
    return times


def check_period(plan: Plan, times: ReplyTimes) -> Iterator[str]:
    """Raise `InputError` if the plan's period cannot be kept. Yield what to warn of."""
    reverses = plan.scripted or any(s.lowest < 0 < s.highest for s in plan.possible_stages)
    needed_s = max(tick_length_s(plan, times), times.reversal_s * reverses)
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
    changing = plan.scripted or any(
        s.in_watts
        or s.highest > 0
        or s.lowest != s.highest
        or s.step.given("hold_cell_v", "clip_cell_v")
        for s in plan.possible_stages
    )
    return times.of("logger") + (times.of("tester") + times.of("load")) * (2 if changing else 1)


def _upkeep_s(plan: Plan, times: ReplyTimes) -> float:
    """Each board is read, and a short's pulse is renewed and read back."""
    others = set(map(role_of, times)) - {"tester", "load", "logger"}
    return sum(map(times.of, others)) + sum(2 * times.get(name, 0.0) for name in plan.timed_boards)


def _advised_period_s(plan: Plan, times: ReplyTimes) -> float:
    scan_share = plan.scan_delay_s / plan.tick_s
    work_s = tick_length_s(plan, times) - plan.scan_delay_s
    period_s = max(_ADVISED_MARGIN * work_s / max(1 - scan_share, 0.5), times.reversal_s)
    return math.ceil(20 * period_s) / 20 if period_s <= 1 else math.ceil(period_s)
