"""`connect`: one guarded, recorded run that a lab script steers by calls."""

import atexit
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

from bench.api import plan_run, play
from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.config.loading import Source
from bench.control.commands import (
    Command,
    Finish,
    Inject,
    Note,
    Release,
    ScriptLink,
    SetChamber,
    SetLoad,
    TickReport,
    Waiting,
)
from bench.control.executive import RunOptions
from bench.control.result import RunResult, script_failure
from bench.errors import RunAborted
from bench.planning.plan import Plan
from bench.planning.script import FIRST_REST, plan_command, scripted
from bench.rig.sample import Sample
from bench.safety.stopping import Stop
from diagnosis import Verdict
from packbench.errors import InputError
from packbench.settings import snake_case
from recordings import Recording, read

_POLL_S = 0.1  # On Windows a wait without a timeout is deaf to Ctrl-C.
_REPORTS_KEPT = 10_000
_LONGEST_NOTE = 10_000


def connect(
    bench: Source | Bench,
    out: str | PathLike[str] | None = None,
    *,
    sample_period_s: float | None = None,
    silence_s: float = 60.0,
    diagnoser: str | None = "default",
    seed: int = 0,
    force: bool = False,
    over_wire: bool = False,
    page_port: int | None = None,
    **experiment: Any,
) -> "Connection":
    """Begin a run at rest, and return it once it has its first sample. Use it in a `with` block.

    If no call is made for `silence_s`, the current and the faults are ended and sampling goes on.
    A virtual bench's time passes only while a call waits. `diagnoser` gives the live verdicts.
    Further keywords are an experiment file's: `title`, `operator`, `sample_id`, `notes`, `soc`,
    `chamber_c` and `vehicle`. The rest are as for `run`.
    """
    if not (isinstance(silence_s, int | float) and 0 < silence_s < math.inf):
        raise InputError(f"connect: silence_s should be some seconds, not {silence_s!r}.")
    if stray := experiment.keys() & {"step", "steps", "fault", "faults", "live"}:
        raise InputError(f"connect: it takes no {min(stray)}. Use play, inject and `diagnoser`.")
    contents = experiment | {"sample_period_s": sample_period_s, "step": [FIRST_REST]}
    contents |= {"live": {"diagnoser": diagnoser}} if diagnoser else {}
    path = None if out is None else Path(out)
    options = RunOptions(path, seed, force, page_port=page_port, over_wire=over_wire)
    plan = plan_run(Experiment.load(contents, origin="connect"), bench, options)
    if silence_s < 2 * plan.tick_s:
        raise InputError(f"connect: silence_s should be at least {2 * plan.tick_s:g}, two ticks.")
    return Connection(scripted(plan), options, silence_s)


class _Sent(NamedTuple):
    """A load or a fault, as the script asked for it."""

    command: int
    table: Mapping[str, Any]


class Connection:
    """A run that is steered by calls, from `connect`. Any thread may call it.

    A command is checked as an experiment file is, and acts at the next tick. One that is refused
    raises `InputError`, and the run goes on. Once the run is aborted, every call raises
    `RunAborted`.
    """

    def __init__(self, plan: Plan, options: RunOptions, silence_s: float) -> None:
        virtual = plan.bench.virtual
        self._link = ScriptLink(self._hear, math.inf if virtual else silence_s, lockstep=virtual)
        self._plan, self._options = plan, replace(options, script=self._link)
        self._changed = threading.Condition()
        self._reports: deque[TickReport] = deque(maxlen=_REPORTS_KEPT)
        self._ending: RunResult | BaseException | None = None
        self._closed = False
        self._sent = 0
        self._load: _Sent | None = None
        self._switches = plan.stages[0].state
        self._faults: dict[tuple[str, int], _Sent] = {}
        # A daemon, so that a script that never closes it can still end, and the run with it.
        threading.Thread(target=self._play, name="packbench run", daemon=True).start()
        atexit.register(self._abandon)
        try:
            self._await(lambda: self._reports)
        except BaseException as error:
            self._abort(script_failure(error))
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None or (isinstance(error, SystemExit) and not error.code):
            self.close()
        else:
            self._abort(script_failure(error))

    def set_current(self, current_a: float) -> None:
        """Hold this current, positive when charging, until the next load is given."""
        self._hold(f"set_current({current_a!r})", {"current_a": current_a})

    def set_power(self, power_w: float) -> None:
        """Hold this power, positive when charging, until the next load is given."""
        self._hold(f"set_power({power_w!r})", {"power_w": power_w})

    def rest(self, duration_s: float | None = None) -> None:
        """Take the current to zero and, if a duration is given, wait that long."""
        self._hold("rest()", {"rest": True})
        if duration_s is not None:
            self.wait(duration_s)

    def set_switches(self, switches: str) -> None:
        """Set a switched pack's state, such as `AOA-BBB`. A held current or power goes on."""
        with self._changed:
            load = self._current_load()
            held = {k: v for k, v in load.items() if k in ("current_a", "power_w")}
            kept = held if held and load == self._as_step(held) else {"rest": True}
            self._hold(f"set_switches({switches!r})", kept, switches)

    def play(self, step: Mapping[str, Any]) -> Sample:
        """Play a step with an experiment file's keys, and return its last sample. Then it rests."""
        with self._changed:
            plan = self._check("play(...)", step)
            number = self._send(SetLoad(plan.stages))
            self._load = _Sent(number, step)
        report = next(r for r in self._follow() if r.load_done or self._is_replaced(number))
        with self._changed:
            if not self._is_replaced(number):
                self._load, self._switches = None, report.switches
        return report.sample

    def inject(
        self,
        kind: str,
        location: int,
        size: float | None = None,
        *,
        duration_s: float | None = None,
        ramp_s: float = 0.0,
    ) -> None:
        """Switch a fault on, until `release` or for `duration_s`."""
        fault = {"kind": kind, "location": location, "size": size, "end_s": duration_s}
        fault["ramp_s"] = ramp_s
        call = f"inject({kind!r}, {location!r}, {size!r})"
        with self._changed:
            self._raise_if_over()
            if self._is_on(self._faults.get((snake_case(kind), location))):
                raise InputError(f"{call}: that fault is on already. Release it first.")
            plan = self._check(call, self._current_load(), fault)
            episode = next(e for e in plan.episodes if e.place == "fault 1")
            in_process = plan.bench.virtual and not self._options.over_wire
            relay = None if in_process else episode.relay
            episode = replace(episode, place=_place_of(self._sent + 1), relay=relay)
            sent = _Sent(self._send(Inject(episode)), fault | {"end_s": None})
            self._faults[episode.fault.kind, episode.fault.location] = sent

    def release(self, kind: str, location: int) -> None:
        """Switch a fault off. It is no error if its time, or the script's silence, has done so."""
        with self._changed:
            self._raise_if_over()
            if (sent := self._faults.pop((snake_case(kind), location), None)) is None:
                raise InputError(f"release({kind!r}, {location!r}): no such fault was injected.")
            self._send(Release(_place_of(sent.command)))

    def set_chamber(self, chamber_c: float) -> None:
        """Give the chamber a new target. It does not wait; `wait_until` can."""
        step = self._as_step({"rest": True, "chamber_c": chamber_c})
        with self._changed:
            if (
                target_c := self._check(f"set_chamber({chamber_c!r})", step).stages[0].chamber_c
            ) is None:
                raise InputError("set_chamber(None): give a temperature.")
            self._send(SetChamber(target_c))

    def note(self, text: str) -> None:
        """Record a note among the events, with its time."""
        if len(text := str(text)) > _LONGEST_NOTE:
            raise InputError(f"note(...): a note holds at most {_LONGEST_NOTE:,} characters.")
        with self._changed:
            self._send(Note(text))

    def read(self) -> Sample:
        """Return the latest sample, without waiting."""
        return self._latest().sample

    def wait(self, duration_s: float) -> Sample:
        """Let this much of the plan's time pass after the last command. Return the last sample."""
        _check_seconds("wait", duration_s)
        if not duration_s:
            return self.read()
        return deque(self._follow(duration_s), maxlen=1)[0].sample

    def wait_until(
        self, condition: Callable[[Sample], object], timeout_s: float | None = None
    ) -> Sample | None:
        """Return the first new sample that meets the condition; on a timeout, warn and `None`."""
        for report in self._follow(timeout_s):
            if condition(report.sample):
                return report.sample
        self._warn(f"the script's condition did not hold within {timeout_s:g} s")
        return None

    @property
    def verdicts(self) -> list[Verdict]:
        """The live diagnoser's verdicts so far. Raises `InputError` if it is not running."""
        return list(_verdicts_in(self._latest()))

    def wait_for_verdict(
        self, kind: str | None = None, location: int | None = None, timeout_s: float | None = None
    ) -> Verdict | None:
        """Return a standing verdict of this kind and location; on a timeout, warn and `None`."""
        for report in self._follow(timeout_s):
            for verdict in _verdicts_in(report):
                fits = kind in (None, verdict.kind) and location in (None, verdict.location)
                if fits and verdict.cleared_s is None:
                    return verdict
        self._warn(f"the verdict that the script waited for did not come within {timeout_s:g} s")
        return None

    @property
    def recording(self) -> Recording:
        """The recording, however the run ended. While it goes on, the samples so far."""
        if isinstance(ending := self._ending, RunResult) and (ending.load or ending.path):
            return ending.recording()
        if self._options.out is None:
            raise InputError("A recording in memory can be read only after close(). Or give `out`.")
        return read(self._options.out)

    def close(self) -> None:
        """End the run as complete, and return once the rig is safe. Raises if it was aborted."""
        with self._changed:
            if self._closed:
                return
            if self._ending is None:
                self._send(Finish())
            self._closed = True
        try:
            self._await_the_end()
        except BaseException as error:
            self._abort(script_failure(error))
            raise
        self._raise_if_failed()

    def _play(self) -> None:
        ending: RunResult | BaseException
        try:
            with self._options.stop.passed_to(self._link.wake):
                ending = play(self._plan, self._options)
        except BaseException as error:
            ending = error
        with self._changed:
            self._ending = ending
            self._changed.notify_all()

    def _hear(self, report: TickReport) -> None:
        with self._changed:
            self._reports.append(report)
            self._changed.notify_all()

    def _as_step(self, load: Mapping[str, Any]) -> dict[str, Any]:
        """A held load is checked as a step of one tick."""
        return {**load, "duration_s": self._plan.tick_s}

    def _hold(self, call: str, load: Mapping[str, Any], switches: str | None = None) -> None:
        step = self._as_step(load)
        with self._changed:
            [stage] = self._check(call, step | ({"switches": switches} if switches else {})).stages
            self._load = _Sent(self._send(SetLoad([replace(stage, held=True)])), step)
            self._switches = stage.state

    def _check(self, call: str, step: Mapping[str, Any], *new: Mapping[str, Any]) -> Plan:
        self._raise_if_over()
        faults = [*new, *(sent.table for sent in self._faults.values() if self._is_on(sent))]
        return plan_command(self._plan, call, step, faults, self._switches)

    def _is_on(self, fault: _Sent | None) -> bool:
        if fault is None:
            return False
        report = self._reports[-1]
        return fault.command > report.commands_done or _place_of(fault.command) in report.faults

    def _current_load(self) -> Mapping[str, Any]:
        load, report = self._load, self._reports[-1]
        if load is None or (load.command <= report.commands_done and report.load_done):
            return self._as_step({"rest": True})
        return load.table

    def _is_replaced(self, number: int) -> bool:
        return self._load is None or self._load.command != number

    def _warn(self, text: str) -> None:
        with self._changed:
            self._send(Note(text, is_warning=True))

    def _send(self, command: Command) -> int:
        """Return the command's number. Call it with the lock."""
        self._raise_if_over()
        self._link.send(command)
        self._sent += 1
        return self._sent

    def _latest(self) -> TickReport:
        with self._changed:
            self._raise_if_failed()
            report = self._reports[-1]
            self._link.send(Waiting(report.tick - 1))  # A sign of life, which lets no time pass.
            return report

    def _follow(self, duration_s: float | None = None) -> Iterator[TickReport]:
        """Yield each report from when the commands so far have acted, for this long."""
        if duration_s is not None:
            _check_seconds("timeout_s", duration_s)
        with self._changed:
            self._raise_if_over()
            report, sent = self._reports[-1], self._sent
        end_s: float | None = None
        while end_s is None or report.plan_s < end_s - 1e-6 * self._plan.tick_s:
            report = self._after(report)
            if report.commands_done >= sent:
                if end_s is None:
                    began_s = report.plan_s - self._plan.tick_s
                    end_s = math.inf if duration_s is None else began_s + duration_s
                yield report

    def _after(self, report: TickReport) -> TickReport:
        self._link.send(Waiting(report.tick))
        self._await(lambda: self._reports[-1].tick > report.tick)
        with self._changed:
            newer = self._reports[-1]
            for earlier in reversed(self._reports):
                if earlier.tick <= report.tick:
                    break
                newer = earlier
            return newer

    def _await(self, is_ready: Callable[[], object]) -> None:
        with self._changed:
            while not is_ready():
                if self._ending is not None:
                    self._raise_if_over()
                self._changed.wait(_POLL_S)

    def _await_the_end(self) -> None:
        with self._changed:
            while self._ending is None:
                self._changed.wait(_POLL_S)
        atexit.unregister(self._abandon)

    def _abort(self, reason: str) -> None:
        self._closed = True
        if self._ending is None:
            self._options.stop.set(Stop(reason))
        self._await_the_end()

    def _abandon(self) -> None:
        self._abort("the script ended without closing its connection")

    def _raise_if_failed(self) -> None:
        if isinstance(self._ending, BaseException):
            raise self._ending
        if self._ending and self._ending.status != "complete":
            self._ending.checked()

    def _raise_if_over(self) -> None:
        self._raise_if_failed()
        if self._ending or self._closed:
            raise RunAborted("The connection is closed. Connect again for another run.")


def _place_of(command: int) -> str:
    return f"command {command}"


def _check_seconds(name: str, seconds: float) -> None:
    if not (isinstance(seconds, Real) and 0 <= float(seconds) < math.inf):
        raise InputError(f"{name}: give 0 or more seconds, not {seconds!r}.")


def _verdicts_in(report: TickReport) -> Sequence[Verdict]:
    if report.diagnoser_failure:
        raise InputError(f"There is no live diagnoser: {report.diagnoser_failure}")
    return report.verdicts
