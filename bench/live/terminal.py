"""The run in the terminal: a progress bar and readings, or a line now and then in a log."""

import math
import time

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from bench.live.status import Ending, Status

_REDRAW_S = 0.1
_LOG_LINE_S = 30.0


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """By default rich would end the process."""
        self.quiet = True


class TerminalView:
    def __init__(self, console: Console | None = None) -> None:
        self._console = console or _Console(stderr=True)
        self._live = Live(console=self._console, auto_refresh=False, redirect_stdout=False)
        self._shown_s = -math.inf
        self._counts = (0, 0, False)

    def show(self, status: Status) -> None:
        interactive, now_s = self._console.is_terminal, time.monotonic()
        state, readings = status.state, status.state.readings(status.verdicts)
        counts = len(state.active_faults), len(status.verdicts or ()), state.paused
        due = now_s - self._shown_s >= (_REDRAW_S if interactive else _LOG_LINE_S)
        if not (due or counts != self._counts or state.left_s == 0):
            return
        self._shown_s, self._counts = now_s, counts
        if not interactive:
            line = [state.headline(), *(f"{name}: {value}" for name, value in readings)]
            self._console.print(Text(" | ".join(line)), soft_wrap=True)
            return
        table = Table.grid(padding=(0, 2))
        for name, value in readings:
            table.add_row(Text(name, "dim"), Text(value))
        bar = ProgressBar(total=1, completed=state.progress or 0, width=50)
        heading = Text(status.title, "bold")
        self._live.start()
        self._live.update(Group(heading, bar, Text(), Text(state.headline()), table), refresh=True)

    def close(self, ending: Ending | None = None) -> None:
        self._live.stop()
