"""A hardware-in-the-loop test bench for battery fault diagnosis.

This is the front door to the packages `bench`, `drivers`, `profiles`, `diagnosis` and `recordings`.
"""

from typing import TYPE_CHECKING, Any

from packbench.errors import InputError
from packbench.lazy import lazy_names

if TYPE_CHECKING:
    from bench import RunAborted, RunInterrupted, connect, run, run_campaign, start, write_report
    from diagnosis import replay
    from drivers import InstrumentError
    from recordings import read

    __version__: str

_HOMES = {
    "InstrumentError": "drivers",
    "RunAborted": "bench",
    "RunInterrupted": "bench",
    "connect": "bench",
    "read": "recordings",
    "replay": "diagnosis",
    "run": "bench",
    "run_campaign": "bench",
    "start": "bench",
    "write_report": "bench",
}
__all__ = [
    "InputError",
    "InstrumentError",
    "RunAborted",
    "RunInterrupted",
    "connect",
    "read",
    "replay",
    "run",
    "run_campaign",
    "start",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("packbench")
    return lazy_names(__name__, _HOMES)(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
