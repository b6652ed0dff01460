"""What a client and its controller say to each other.

The client makes one request at a time, and each gets one `Reply`. Before it may come any number of
`Sample`s and `Notice`s and, in a scripted run, the commands and reports of `control.commands`.
Either side may send a `Stop` at any time, which ends the session's hold on
the bench for good; later requests are still answered, but touch no instrument.
"""

from pathlib import Path
from typing import Any, NamedTuple

from bench.config.bench import Bench
from bench.planning.plan import Plan


class TakeBench(NamedTuple):
    """The first request: take the bench's lock."""

    bench: Bench


class Play(NamedTuple):
    """Make one guarded, recorded run. The reply is its `RunResult`."""

    plan: Plan
    out: Path
    seed: int
    force: bool
    progress: bool
    page_port: int | None
    send_samples: bool
    notifies: bool
    script_silence_s: float | None
    """Given if a script steers the run."""


class ReadAtRest(NamedTuple):
    """Check the rig as before a run. The reply is a `Sample`."""

    plan: Plan


class MakeSafe(NamedTuple):
    """Take the rig to the safe state, and keep holding it."""

    bench: Bench


class Close(NamedTuple):
    """The last message, which gets no reply."""


Request = TakeBench | Play | ReadAtRest | MakeSafe


class Notice(NamedTuple):
    """A warning for the operator."""

    text: str


class Reply(NamedTuple):
    value: Any = None
    error: Exception | None = None
