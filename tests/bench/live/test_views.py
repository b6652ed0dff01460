import io
import json
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest
from rich.console import Console

from bench.live.page import PageView
from bench.live.status import Status
from bench.live.terminal import TerminalView
from diagnosis import Verdict
from recordings import Fault, Signals
from tests.bench.browser import HOSTILE_TITLE, visiting


def status(start_s=0, rows=5, title="[bold]A run"):
    volts = np.tile([3.7, 3.6, np.nan, 3.8], (rows, 1))
    signals = Signals(start_s + np.arange(float(rows)), volts, np.full(rows, -2.0))
    return Status(
        title, 0.5, "fuds", signals, [Fault("short", 2, 9.1, 1)], [Verdict("short", 2, 3)]
    )


@pytest.mark.parametrize("interactive", [True, False])
def test_the_terminal_shows_progress_extremes_faults_and_verdicts(interactive):
    console = Console(file=io.StringIO(), force_terminal=interactive, width=200)
    with closing(TerminalView(console)) as view:
        view.show(status())
    shown = console.file.getvalue()
    for text in ("50%", "-2.00 A", "3.6000 V at 2", "3.8000 V at 4", "9.1 ohm", "short at 2 (3 s)"):
        assert text in shown
    assert ("[bold]A run" in shown) == interactive


def test_the_page_in_a_browser_follows_the_run():
    with closing(PageView(HOSTILE_TITLE)) as view:
        view.show(status())
        with visiting(view.url) as page:
            assert page.inner_text("h1") == HOSTILE_TITLE
            assert page.locator(".scatterlayer .trace").count() >= 7
            view.show(status(start_s=5))
            page.get_by_text("50%, 9 s: fuds").wait_for()


def test_the_page_is_read_only_for_this_machine_and_bounded():
    def request(method, path, **headers):
        with closing(HTTPConnection(view.url.split("/")[2])) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read()

    with closing(PageView("")) as view:
        assert json.loads(request("GET", "/state.json")[1])["rows"] == []
        sizes = []
        for start_s in (10_000, 15_000, 20_000):
            view.show(status(start_s, 5000))
            sizes.append(len(request("GET", "/state.json")[1]))
        assert sizes[2] < 1.01 * sizes[0]
        assert request("POST", "/")[0] == 501
        assert request("GET", "/other")[0] == 404
        assert request("GET", "/", Host="elsewhere.invalid")[0] == 403
