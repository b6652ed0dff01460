import numpy as np
import pytest

import bench
import diagnosis
from bench.reports.run import write_reports
from recordings import InputError, Layout, Recording, Signals
from tests.bench.browser import HOSTILE_TITLE, visiting
from tests.bench.rigs import SHORT


def test_the_report_in_a_browser(tmp_path):
    step = {"profile": "fuds", "peak_a": 12.8, "duration_s": 700}
    experiment = {"title": HOSTILE_TITLE, "step": [step], "fault": [SHORT | {"start_s": 500}]}
    recording = bench.run(experiment, "virtual-2p6s")
    result = diagnosis.replay(recording, evidence=True)
    bench.write_report(tmp_path / "report.html", recording, [result])
    with visiting((tmp_path / "report.html").as_uri()) as page:
        assert page.inner_text("h1") == page.title() == HOSTILE_TITLE
        assert "1 of 1" in page.inner_text("#s1")
        signals, evidence = page.locator(".plot").all()
        assert signals.locator(".scatterlayer .trace").count() == 1 + 6 + 6 + 1 + 6 + 1
        fault, verdict, voltage_limits, other_limits_in_view = 1, 1, 2, 2
        shapes = fault + verdict + voltage_limits + other_limits_in_view
        assert signals.locator(".shapelayer path").count() == shapes
        assert evidence.locator(".scatterlayer .trace").count() == 2 * len(result.evidence) > 0


def test_odd_recordings_share_a_small_page(tmp_path):
    rng = np.random.default_rng(0)
    long = Signals(np.arange(100_000.0), rng.normal(3.7, 0.01, (100_000, 30)))
    blank = Signals(np.array([0.0, 1.0, 1e6]), np.full((3, 4), np.nan))
    empty = Signals(np.empty(0), np.empty((0, 6)))
    results = [(Recording(s, Layout(s.voltage_v.shape[1])), []) for s in (long, blank, empty)]
    write_reports(page := tmp_path / "all.html", results)
    assert page.read_text(encoding="utf-8").count('class="plot"') == 2
    assert page.stat().st_size < 8e6


def test_a_report_never_replaces_another_kind_of_file(tmp_path):
    (precious := tmp_path / "run.h5").write_bytes(b"\x89HDF")
    with pytest.raises(InputError, match="not a page"):
        bench.write_report(precious, Recording(Signals(np.zeros(1), np.ones((1, 1))), Layout(1)))
    assert precious.read_bytes() == b"\x89HDF"
