"""Showing the guardian's messages to the user.

On Windows, closing a console ends every process on it, so the guardian stays off the user's. Each
message is taken there by a short-lived process instead.
"""

import sys
from collections.abc import Sequence

from bench.processes import SideProcess, pipe_to_parent
from bench.windows import print_on_console_of, show_warning_box


def announce(message: str, console: Sequence[int], *, urgent: bool = False) -> None:
    """Print on the Windows console that these processes use, or with none on standard error.

    That console may have closed, so an `urgent` message for it is also shown in a box.
    """
    line = f"packbench: {message}"
    if not console:
        print(line, file=sys.stderr, flush=True)
        return
    side = SideProcess(__name__, independent=True)
    side.pipe.send((console, line, urgent))
    side.pipe.receive()  # Keeps the messages in order.
    side.pipe.close()


def _deliver() -> None:
    pipe = pipe_to_parent()
    console, line, urgent = pipe.receive()
    print_on_console_of(console, line)
    pipe.send("printed")
    if urgent:
        show_warning_box(line)


if __name__ == "__main__":
    _deliver()
