import io
import json
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest
from rich.console import Console

from bench.config.limits import Limits
from bench.live.page import PageView
from bench.live.status import Ending, RunState, Status
from bench.live.terminal import TerminalView
from bench.rig.sample import Sample
from diagnosis import Verdict
from recordings import Fault, Signals
from tests.bench.browser import HOSTILE_TITLE, visiting

LIMITS = Limits(2.5, 4.25, 2.6, 4.2, 6, 20, 3, 10, 0, 60)


def status(start_s=0, rows=5, title="[bold]A run"):
    volts = np.tile([3.7, 3.6, np.nan, 3.8], (rows, 1))
    signals = Signals(start_s + np.arange(float(rows)), volts, np.full(rows, -2.0))
    sample = Sample(signals.time_s[-1], -2.0, 14.8, volts[-1], [], [], False)
    faults, warnings = [Fault("short", 2, 9.1, 1)], ["2.0 s: <b>late</b>"]
    state = RunState(sample, 1, "fuds", True, False, 90.0, False, faults, 0, warnings)
    return Status(title, state, signals, [Verdict("short", 2, 3)])


@pytest.mark.parametrize("interactive", [True, False])
def test_the_terminal_shows_progress_extremes_faults_and_verdicts(interactive):
    console = Console(file=io.StringIO(), force_terminal=interactive, width=200)
    with closing(TerminalView(console)) as view:
        view.show(status())
    shown = console.file.getvalue()
    for text in (
        "0:01:30",
        "-2.00 A",
        "3.6000 V at 2",
        "3.8000 V at 4",
        "9.1 ohm",
        "short at 2 (3 s)",
    ):
        assert text in shown
    assert ("[bold]A run" in shown) == interactive


def test_the_page_follows_the_run_and_does_not_take_a_lost_connection_for_its_end():
    view = PageView(HOSTILE_TITLE, LIMITS)
    view.show(status())
    with visiting(view.url) as page:
        assert page.inner_text("h1") == HOSTILE_TITLE
        assert page.locator(".scatterlayer .trace").count() >= 7
        view.show(status(start_s=5))
        page.get_by_text("0:00:09, step 1: fuds").wait_for()
        for text in ("Output\non", "0:01:30", "2.5 to 4.25 V", "<b>late</b>", "Live. The data are"):
            assert text in page.inner_text("body")
        page.route("**/state.json", lambda route: route.fulfill(body="cut off"))
        page.get_by_text("the run may still be going").wait_for()
        page.unroute("**/state.json")
        page.get_by_text("Live. The data are").wait_for()
        view.close(Ending(False, True, "The run was aborted: a test."))
        assert page.wait_for_selector(".banner.bad").inner_text() == "The run was aborted: a test."


def test_the_page_is_read_only_for_this_machine_and_bounded():
    def request(method, path, **headers):
        with closing(HTTPConnection(view.url.split("/")[2])) as connection:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            return response.status, response.read()

    with closing(PageView("", LIMITS)) as view:
        assert json.loads(request("GET", "/state.json")[1])["rows"] == []
        sizes = []
        for start_s in (10_000, 15_000, 20_000):
            view.show(status(start_s, 5000))
            sizes.append(len(request("GET", "/state.json")[1]))
        assert sizes[2] < 1.01 * sizes[0]
        assert request("POST", "/")[0] == 501
        assert request("GET", "/other")[0] == 404
        assert request("GET", "/", Host="elsewhere.invalid")[0] == 403
