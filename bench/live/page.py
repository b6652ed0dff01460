"""A read-only page of live plots, on loopback."""

import json
import threading
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np

from bench.live.status import Status
from bench.reports.page import Plot, Section, Table, render_page
from bench.reports.plots import stacked
from bench.reports.signals import marks, signal_panels
from recordings import Signals

_ROWS_SHOWN = 3600


class PageView:
    def __init__(self, title: str, port: int = 0) -> None:
        sections = [Section("Now", [Table([], [])]), Section("Latest samples", [Plot([], {})])]
        self.page = render_page(title, sections, live=True).encode(errors="replace")
        self._status: Status | None = None
        self._server = ThreadingHTTPServer(("127.0.0.1", port), partial(_Handler, self))
        self.url = f"http://127.0.0.1:{self._server.server_port}/"
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def show(self, status: Status) -> None:
        earlier = self._status.signals.arrays() if self._status else {}
        latest = {
            name: np.concatenate([earlier.get(name, values[:0]), values])[-_ROWS_SHOWN:]
            for name, values in status.signals.arrays().items()
        }
        self._status = status._replace(signals=Signals(**latest))

    def state(self) -> dict[str, Any]:
        if (status := self._status) is None:
            return {
                "lead": "Waiting for a sample.",
                "rows": [],
                "figure": {"data": [], "layout": {}},
            }
        first_s, last_s = status.signals.time_s[[0, -1]].tolist()
        plot = stacked(
            signal_panels(status.signals),
            "Time (s)",
            [
                span._replace(start=max(span.start, first_s))
                for span in marks(status.active_faults, status.verdicts, last_s)
                if (span.end or span.start) >= first_s
            ],
        )
        figure = {"data": plot.data, "layout": {**plot.layout, "uirevision": "keep the zoom"}}
        return {"lead": status.headline(), "rows": status.readings(), "figure": figure}

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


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
            self._reply(json.dumps(self._view.state()).encode(), "application/json")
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
