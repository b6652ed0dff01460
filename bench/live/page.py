"""A read-only page of live plots, on loopback."""

import json
import math
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np

from bench.config.limits import Limits
from bench.live.status import Ending, Status
from bench.reports.page import Headlines, Plot, Section, Table, render_page
from bench.reports.plots import timeline
from bench.reports.signals import marks, signal_panels
from recordings import Signals

_ROWS_SHOWN = 3600
_WATCHING_S = 2.5
_HEADLINES = ("Output", "Current", "Time left")


class PageView:
    """Serves the page, and the state that it fetches once a second."""

    def __init__(self, title: str, limits: Limits, port: int = 0) -> None:
        now = Section("Now", [Headlines({}), Table([], [])])
        sections = [now, Section("Latest samples", [Plot([], {})])]
        self.page = render_page(title, sections, live=True).encode(errors="replace")
        self._limits = limits
        self._status: Status | None = None
        self._ending: Ending | None = None
        self._shown_s = time.monotonic()
        self._fetched_s = -math.inf
        self._end_fetched = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", port), partial(_Handler, self))
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def show(self, status: Status) -> None:
        earlier, signals = self._status and self._status.signals, status.signals
        if earlier is not None and signals is not None:
            pairs = zip(earlier.arrays().items(), signals.arrays().values(), strict=True)
            signals = Signals(**{name: np.concatenate([old, new]) for (name, old), new in pairs})
        latest = earlier if signals is None else signals[-_ROWS_SHOWN:]
        self._status, self._shown_s = status._replace(signals=latest), time.monotonic()

    def state(self) -> dict[str, Any]:
        """Return what the page shows. `ended` is there only once the run is known to be over."""
        status, ending = self._status, self._ending
        self._fetched_s = time.monotonic()
        shown: dict[str, Any] = {"age_s": self._fetched_s - self._shown_s, "headlines": []}
        shown |= {"lead": "Waiting for a sample.", "rows": [], "figure": {"data": [], "layout": {}}}
        if status:
            readings = dict(status.state.readings(status.verdicts))
            readings.pop("Last warning", None)
            shown["headlines"] = [(name, readings.pop(name)) for name in _HEADLINES]
            warnings = "\n".join(status.state.warnings) or "none"
            shown["rows"] = [
                *readings.items(),
                ("Limits", str(self._limits)),
                ("Warnings", warnings),
            ]
            shown["lead"] = status.state.headline()
        if status and status.signals is not None:
            shown["figure"] = self._figure(status, status.signals)
        if ending:
            shown["ended"] = {"text": ending.message, "good": ending.complete and ending.safe}
        return shown

    def sent(self, state: dict[str, Any]) -> None:
        """Note that a browser has this state."""
        if "ended" in state:
            self._end_fetched.set()

    def close(self, ending: Ending | None = None) -> None:
        """Stop serving, once a browser that is watching has fetched how the run ended."""
        self._ending = ending
        if ending and time.monotonic() - self._fetched_s < _WATCHING_S:
            self._end_fetched.wait(_WATCHING_S)
        self._server.shutdown()
        self._server.server_close()

    def _figure(self, status: Status, signals: Signals) -> dict[str, Any]:
        first_s, last_s = signals.time_s[[0, -1]].tolist()
        faults, verdicts = status.state.active_faults, status.verdicts or ()
        spans = [
            span._replace(start=max(span.start, first_s))
            for span in marks(faults, verdicts, last_s)
            if (span.end or span.start) >= first_s
        ]
        panels = signal_panels(signals, asdict(self._limits), [*faults, *verdicts])
        plot = timeline(panels, last_s, spans)
        return {"data": plot.data, "layout": {**plot.layout, "uirevision": "keep the zoom"}}


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, view: PageView, *request: Any) -> None:
        self._view = view
        with suppress(ConnectionError):
            super().__init__(*request)

    def do_GET(self) -> None:
        # Another site's page could reach us under its own name, by pointing that at loopback.
        if self.headers.get("Host", "").partition(":")[0] not in ("127.0.0.1", "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif self.path == "/":
            self._reply(self._view.page, "text/html; charset=utf-8")
        elif self.path == "/state.json":
            state = self._view.state()
            self._reply(json.dumps(state).encode(), "application/json")
            self._view.sent(state)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *arguments: Any) -> None:
        """Requests would scroll the terminal view away."""

    def _reply(self, body: bytes, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
