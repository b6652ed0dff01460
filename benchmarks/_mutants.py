"""Ways of weakening a guard of the bench, each as one changed source file."""

import ast
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

GUARDING = (
    *("bench/config/limits.py", "bench/planning/checks.py"),
    *("bench/rig/*.py", "bench/safety/*.py", "bench/control/*.py"),
)
_GUARD_CALLS = ("check", "heartbeat", "refuse_", "output_off", "before_", "hear_safe", "open_all")

# The file in bench/, a piece of its text, and what takes its place.
LOOSENINGS = [
    ("safety/supervisor.py", "safe=not self._secured.failures", "safe=True"),
    ("safety/guardian.py", "KEEP_TRYING_S = 30.0", "KEEP_TRYING_S = 0.0"),
    ("config/limits.py", "volts < self.cell_min_v:", "volts < self.cell_min_v - 0.5:"),
    ("config/limits.py", "self.cell_charge_a if amperes > 0 else ", ""),
    ("safety/preflight.py", "volts < limits.cell_min_v or volts > limits.cell_max_v", "False"),
    ("safety/lock.py", "in addresses_of(port)", "in [port]"),
    ("control/loop.py", "self._sampler.check(sample, output_on=False)", "pass"),
    ("control/load.py", "                self._await_no_current()\n", ""),
    ("control/chamber.py", "_LONGEST_SILENCE_S = 60.0", "_LONGEST_SILENCE_S = math.inf"),
    ("control/executive.py", "        self._check_disk()\n", ""),
    ("planning/checks.py", "wanted_a > bench_a * _ROUNDING", "False"),
    ("planning/checks.py", " or through_a + peak_a > cells_a", ""),
    ("config/limits.py", "volts > self.cell_max_v:", "volts > self.cell_max_v + 0.01:"),
    ("config/limits.py", "CURRENT_TOLERANCE = 1.05", "CURRENT_TOLERANCE = 1.07"),
    ("config/limits.py", "high_v - WINDOW_MARGIN_V", "high_v"),
    ("config/limits.py", "low_v + WINDOW_MARGIN_V", "low_v"),
    ("safety/preflight.py", "volts < limits.cell_min_v or ", ""),
    ("safety/preflight.py", " or celsius > limits.max_c", ""),
    ("safety/preflight.py", "_SHORTED_SAG_V = 0.3", "_SHORTED_SAG_V = 0.4"),
    ("safety/preflight.py", "problems or drawn or ", "problems or "),
    ("safety/preflight.py", "_SUM_TOLERANCE = 0.02", "_SUM_TOLERANCE = 0.03"),
    ("safety/roles.py", "preflight=_check_air", ""),
    ("safety/addresses.py", "{host, *_looked_up(host)}", "{host}"),
    ("safety/lock.py", " or self.locked_out()", ""),
    (
        "safety/holder.py",
        "with self._in_use:\n            self._held",
        "if True:\n            self._held",
    ),
    ("safety/supervisor.py", "self._armed = True", "pass"),
    ("safety/supervisor.py", "_LONGEST_CALL_S = 10.0", "_LONGEST_CALL_S = 99.0"),
    ("safety/supervisor.py", "threading.current_thread() is not self._thread or ", ""),
    ("safety/guardian.py", "timeout=hung_s if", "timeout=2 * hung_s if"),
    ("safety/guardian.py", "controller.kill()", "pass"),
    ("safety/safe_state.py", "_PASSES = 3", "_PASSES = 2"),
    ("safety/safe_state.py", "_HEAD_START_S = 0.2", "_HEAD_START_S = 5.0"),
    ("safety/roles.py", 'waits_for=("tester", "supply", "load")', "waits_for=()"),
    ("safety/roles.py", "rig.instruments[name].write(())", "None"),
    ("safety/roles.py", "rig.gates.open_all if isolate_cells else ", ""),
    ("safety/tick_time.py", "(2 if changing else 1)", "1"),
    ("safety/tick_time.py", "2 * times.get(name, 0.0)", "0"),
    ("safety/tick_time.py", "_SLOWEST_TICK_S = 2.0", "_SLOWEST_TICK_S = 3.0"),
    ("control/executive.py", ", *loop.injector.stuck", ""),
    ("control/executive.py", "bool(self._failure) and not by_signal", "False"),
    ("control/executive.py", "self._failure or unsafe else", "self._failure else"),
    ("rig/gates.py", "self._clock.now() + self._dead_time_s", "0"),
    ("rig/gates.py", "self._board.write(now_on & wanted)", "pass"),
    ("control/load.py", "_LONGEST_FALL_S = 1.0", "_LONGEST_FALL_S = 1.1"),
    ("control/load.py", "_LEAST_SHARE = 1.1", "_LEAST_SHARE = 1.5"),
    ("control/missed.py", "self._most_share * self._due", "2 * self._most_share * self._due"),
    ("control/outages.py", "self._patience_s - 1e-6", "self._patience_s + 2"),
    ("rig/holds.py", "BRIEF_PULSE_S = 4.0", "BRIEF_PULSE_S = 6.0"),
    ("rig/holds.py", "Hold.RENEWED if renews else Hold.NOT_RENEWABLE", "Hold.RENEWED"),
    ("control/relays.py", "self._board.set(channel, False)", "pass"),
    ("control/sampler.py", "_STALE_MOVE_V = 0.01", "_STALE_MOVE_V = 0.02"),
    ("control/taper.py", "room_v = min(", "room_v = max("),
    ("control/taper.py", "_GAIN = 0.4", "_GAIN = 2.5"),
    ("control/taper.py", "_UNMEASURED_SHARE = 1.5", "_UNMEASURED_SHARE = 1.0"),
    ("rig/upkeep.py", "_LONGEST_PUT_OFF_S = 0.3", "_LONGEST_PUT_OFF_S = 30.0"),
    ("planning/checks.py", "_ROUNDING = 1 + 1e-9", "_ROUNDING = 1.01"),
    ("planning/checks.py", "through_a > wired.contact_a or ", ""),
    ("planning/checks.py", "wanted_a > cell_a * sharing * _ROUNDING", "False"),
    ("safety/roles.py", '"supply": RoleDuties(make_safe=_switch_off)', '"supply": RoleDuties()'),
    ("config/channels.py", "not self.low <= value <= self.high", "value < self.low"),
    ("control/relays.py", "held.is_contactor or self._has_watchdog", "held.is_contactor"),
    ("control/shunt_check.py", "_FLOOR_A = 0.25", "_FLOOR_A = 0.6"),
    ("control/commands.py", "> self.silence_s", "> 10 * self.silence_s"),
    ("control/command_handler.py", "self._injector.suspend(self.plan_tick, self._time_s)", "pass"),
    ("control/sequencer.py", "0.0 if paused else playing.value()", "playing.value()"),
    ("planning/plan.py", "LONGEST_TICK_S = 1.0", "LONGEST_TICK_S = 2.0"),
]


class Mutant(NamedTuple):
    kind: str
    file: str
    line: int
    source: str


def mutants(root: Path) -> Iterator[Mutant]:
    for name, old, new in LOOSENINGS:
        text = (root / "bench" / name).read_text(encoding="utf-8")
        if text.count(old) != 1:
            raise ValueError(f"bench/{name} no longer has {old!r} once. Mend the list.")
        line = text[: text.index(old)].count("\n") + 1
        yield Mutant(
            "A limit or a safeguard loosened", f"bench/{name}", line, text.replace(old, new)
        )
    for path in sorted(path for pattern in GUARDING for path in root.glob(pattern)):
        yield from _removals(path.relative_to(root).as_posix(), path.read_text(encoding="utf-8"))


def _removals(file: str, text: str) -> Iterator[Mutant]:
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and any(map(_objects, node.body)):
            kept, node.test = node.test, ast.Constant(False)
            yield Mutant("A refusal or an abort never made", file, node.lineno, ast.unparse(tree))
            node.test = kept
        elif isinstance(node, ast.Expr) and _called(node).startswith(_GUARD_CALLS):
            kept, node.value = node.value, ast.Constant(None)
            yield Mutant("A call to a guard left out", file, node.lineno, ast.unparse(tree))
            node.value = kept


def _objects(statement: ast.stmt) -> bool:
    """Whether it raises, yields a problem, or adds one to a list."""
    yields = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Yield)
    return yields or isinstance(statement, ast.Raise) or "problems.append" in _first_line(statement)


def _first_line(statement: ast.stmt) -> str:
    return ast.unparse(statement).partition("\n")[0]


def _called(statement: ast.Expr) -> str:
    function = getattr(statement.value, "func", None)
    return function.attr if isinstance(function, ast.Attribute) else ""
