"""Making a bench safe on request."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, get_args

from bench.config.bench import Bench, PackTable
from bench.config.instruments import InstrumentTable
from bench.rig.rig import Rig, hardware_rig, rig_failure
from bench.safety.lock import BenchBusy, BenchLock
from bench.safety.roles import ROLES
from bench.safety.safe_state import UNSAFE_ADVICE, make_safe
from drivers import InstrumentError, SettingsError
from packbench.text import read_toml
from recordings import InputError
from recordings.layout import format_state

_TIME_TO_STOP_S = 1.5
_TIME_TO_LET_GO_S = 5.0
_POLL_S = 0.02
_ENOUGH_TO_CONNECT = (
    "driver",
    "port",
    "baud",
    "address",
    "active_low",
    "channel",
    "channels",
    "commands",
)


def make_bench_safe(bench: Bench) -> str:
    """End whatever holds the bench, and make the rig safe. Return the state reached, in words.

    It succeeds only with the lock in hand, since until then the holder could switch on again.
    """
    rig, lock = hardware_rig(bench), BenchLock(bench)
    with ExitStack() as stack:
        if problem := _take(lock, stack, _TIME_TO_STOP_S):
            # The rig must not wait for a holder that is slow or hung.
            failures = make_safe(rig).failures
            rig.close()
            if problem := _take(lock, stack, bench.limits.hung_s + _TIME_TO_LET_GO_S):
                done = failures or ["The output was switched off, and the fault relays released."]
                raise rig_failure(rig, [*done, problem, UNSAFE_ADVICE])
        return secure_and_describe(rig)


def secure_and_describe(rig: Rig) -> str:
    """Make the rig safe, free its ports, and return its state in words. Hold the lock first."""
    try:
        if failures := make_safe(rig).failures:
            raise rig_failure(rig, [*failures, UNSAFE_ADVICE])
        output = "the output is off" if rig.tester_parts else "it names no tester"
        reached = f"{output} and every fault relay is released"
        if rig.gates is None:
            return reached
        with suppress(InstrumentError):
            state = rig.gates.read()
            switches = format_state(state, rig.bench.layout) if state else "all open"
            reached += f"; the switches are {switches}"
        return reached
    finally:
        rig.close()


def _take(lock: BenchLock, stack: ExitStack, patience_s: float) -> str | None:
    """Take the lock from its holder, and from any that comes meanwhile. Return why not."""
    give_up_s = time.monotonic() + patience_s
    while True:
        try:
            with suppress(BenchBusy):
                stack.enter_context(lock.held())
                return None
            lock.ask_holder_to_stop()
        except OSError as error:
            return f"A run could not be told to stop ({error}), and may switch the output on again."
        if time.monotonic() > give_up_s:
            return "What holds the bench was told to stop, but has not let go. End its process."
        time.sleep(_POLL_S)


def salvage(path: Path) -> tuple[Bench, list[str]]:
    """Return the outputs and relay boards that a faulty bench file still lets us reach.

    The names of those that it does not come second.
    """
    contents, tables, left_out = read_toml(path), {}, []
    for key, field in Bench.model_fields.items():
        role, kind = field.alias or key, get_args(field.annotation)[:1]
        given: Any = contents.get(role)
        # Without their wiring, gates cannot be judged.
        if given is None or role not in ROLES or not ROLES[role].make_safe or role == "gates":
            continue
        for number, each in enumerate(given if isinstance(given, list) else [given], 1):
            name = f"{role} {number}" if role == "relays" else role
            try:
                table = kind[0](**{k: each[k] for k in _ENOUGH_TO_CONNECT if k in each})
                hardware_rig(_only(path, {name: table}))
                tables[name] = table
            except (ValueError, TypeError, SettingsError):
                left_out.append(name)
    if not tables or "simulation" in contents or "base" in contents:
        raise InputError(f"{path} names no real tester or relay board.")
    return _only(path, tables), left_out


def _only(path: Path, tables: Mapping[str, InstrumentTable]) -> Bench:
    bench = Bench.model_construct(pack=PackTable(cell="", series=1)).with_instruments(tables)
    bench._origin, bench._folder = str(path), path.absolute().parent
    return bench
