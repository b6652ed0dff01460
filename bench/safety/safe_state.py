"""The safe state: output off, then fault relays released, then no MOSFET closed in error."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from bench.config.bench import role_of
from bench.rig.rig import Rig
from bench.safety.roles import ROLES, roles_in
from drivers import InstrumentError
from packbench.errors import InputError, describe_bug

_PASSES = 3
# In real time a step waits this long for those before it, and no longer.
_HEAD_START_S = 0.2
_GIVE_UP_S = 20.0
UNSAFE_ADVICE = "THE RIG MAY NOT BE SAFE: use the hardware stop, then run `packbench safe`."

Steps = dict[str, Callable[[], object]]


@dataclass
class SafeState:
    """What became of each role's step."""

    read_back_s: dict[str, float] = field(default_factory=dict)
    """When those that worked were read back, on the rig's clock."""
    errors: dict[str, str] = field(default_factory=dict)

    @property
    def failures(self) -> list[str]:
        return [f"{role}: {error}" for role, error in self.errors.items()]


def make_safe(rig: Rig, *, isolate_cells: bool = False) -> SafeState:
    """Take every step, each read back, whatever the others do."""
    steps: Steps = {
        name: partial(role.make_safe, rig, name, isolate_cells)
        for name, role in roles_in(rig)
        if role.make_safe
    }
    state = SafeState(errors=dict.fromkeys(steps, f"no answer within {_GIVE_UP_S:g} s"))
    (_side_by_side if rig.real_time else _in_turn)(rig, steps, state)
    return SafeState(dict(state.read_back_s), dict(state.errors))  # A stuck thread may write on.


def _in_turn(rig: Rig, steps: Steps, state: SafeState) -> None:
    """For a virtual clock, which threads cannot share. Each is tried once before any is again."""
    for _ in range(_PASSES):
        for role in list(state.errors):
            _attempt(rig, role, steps[role], state)


def _side_by_side(rig: Rig, steps: Steps, state: SafeState) -> None:
    """A thread for each step, so that a silent tester does not keep a short closed."""
    roles, began_s = list(steps), rig.clock.now()
    tried = {role: threading.Event() for role in roles}

    def take(role: str) -> None:
        for earlier in roles[: roles.index(role)]:
            patient = earlier in ROLES[role_of(role)].waits_for
            give_way_s = began_s + (_GIVE_UP_S / 4 if patient else _HEAD_START_S)
            tried[earlier].wait(max(0.0, give_way_s - rig.clock.now()))
        for _ in range(_PASSES):
            if role in state.errors:
                _attempt(rig, role, steps[role], state)
            tried[role].set()

    threads = [threading.Thread(target=take, args=(role,), daemon=True) for role in roles]
    for thread in threads:
        thread.start()
    give_up_s = rig.clock.now() + _GIVE_UP_S
    for thread in threads:
        while thread.is_alive() and rig.clock.now() < give_up_s:
            rig.beat()
            thread.join(_HEAD_START_S)


def _attempt(rig: Rig, role: str, step: Callable[[], object], state: SafeState) -> None:
    try:
        rig.open(role)
        step()
    except Exception as error:  # Even a driver's bug must not skip the next step.
        foreseen = isinstance(error, InstrumentError | InputError)
        state.errors[role] = str(error) if foreseen else describe_bug(error)
        rig.close(role)
    else:
        state.read_back_s[role] = rig.clock.now()
        del state.errors[role]
