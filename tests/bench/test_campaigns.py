import csv
import subprocess
import sys
from xml.etree import ElementTree

import psutil
import pytest
import tomli_w

import bench
from bench.campaigns.cases import cases_of
from bench.campaigns.definition import Campaign
from bench.campaigns.report import wilson_interval
from benchmarks._emulated import has_ended, side_processes, wait_for
from recordings import InputError, Layout
from tests.bench.browser import HOSTILE_TITLE, visiting
from tests.bench.rigs import EXAMPLES

# It finds a sensor step of over 3 mV, whatever the cause.
STEP_DIAGNOSER = """
import os
import numpy as np
from diagnosis import Verdict

class Steps:
    def __init__(self, pack): pass
    def update(self, block):
        rows, at = np.nonzero(np.abs(np.diff(block.voltage_v, axis=0)) > 0.003)
        return [Verdict("voltage_sensor", s + 1, block.time_s[r + 1]) for r, s in zip(rows, at)]

class Peeks(Steps):
    def __init__(self, pack, ahead_s=0):
        self.ahead_s = ahead_s
    def update(self, block):
        print("debugging")
        return [Verdict(v.kind, v.location, v.time_s - self.ahead_s) for v in super().update(block)]

class Dies(Steps):
    def update(self, block):
        said = super().update(block)
        return os._exit(1) if said and said[0].location == 3 else said
"""
SWEEP = {"kind": "voltage_sensor", "location": [1, 3], "size": [0.001, 0.01], "start_s": [20]}


@pytest.fixture
def campaign(tmp_path):
    """Write a campaign file, and return its path."""
    (tmp_path / "steps.py").write_text(STEP_DIAGNOSER)

    def write(duration_s=40, **keys):
        base = {"step": [{"rest": True, "duration_s": duration_s}]}
        (tmp_path / "base.toml").write_text(tomli_w.dumps(base))
        contents = {"experiment": "base.toml", "seeds": 2, "healthy": True, "sweep": [SWEEP]}
        contents |= {"diagnosers": ["steps.py:Steps"], **keys}
        (tmp_path / "c.toml").write_text(tomli_w.dumps(contents))
        return tmp_path / "c.toml"

    return write


def run(path, out="out", workers=1, **options):
    return bench.run_campaign(path, "virtual-2p6s", path.parent / out, workers=workers, **options)


def table(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def command(path, out, *more):
    options = "--bench", "virtual-2p6s", "--out", path.parent / out, *more
    return [sys.executable, "-m", "bench", "campaign", path, *options]


def test_it_counts_what_was_injected_and_does_only_what_is_missing(campaign, cli, tmp_path):
    arguments = command(campaign(), "out", "--workers", 1, "--json")[3:]
    [first] = cli(*arguments).json()
    assert (first["runs"], first["skipped"], first["failed"]) == (10, 0, 0)
    assert (first["score"]["faults"], first["score"]["found"]) == (8, 4)
    rows = table(tmp_path / "out")
    assert {(r["size"], r["found"]) for r in rows} == {("", "0"), ("0.001", "0"), ("0.01", "1")}
    assert len({row["seed"] for row in rows}) == 10

    (tmp_path / "out" / rows[3]["recording"]).unlink()
    assert cli(*arguments).json() == [first | {"skipped": 9}]
    assert table(tmp_path / "out") == rows


def test_a_run_does_not_depend_on_the_others(campaign, tmp_path):
    run(campaign())
    run(campaign(sweep=[SWEEP | {"location": 3}], healthy=False), "fewer")
    assert table(tmp_path / "fewer") == table(tmp_path / "out")[6:]


def test_a_changed_sweep_keeps_its_runs_but_a_changed_experiment_is_refused(campaign, tmp_path):
    run(campaign())
    changed = run(campaign(sweep=[SWEEP | {"size": [0.01, 0.02]}])).to_json()
    assert (changed["runs"], changed["skipped"], changed["score"]["found"]) == (10, 6, 8)
    with pytest.raises(InputError, match="the experiment has changed"):
        run(campaign(duration_s=41))
    assert run(campaign(duration_s=41), force=True).skipped == 0


def test_an_edited_or_added_diagnoser_is_replayed_without_running(campaign, tmp_path):
    run(campaign())
    made = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/recordings/*.h5")}
    (tmp_path / "steps.py").write_text(STEP_DIAGNOSER.replace("0.003", "0.03"))
    result = run(campaign(diagnosers=["steps.py:Steps", "default"])).to_json()
    assert (result["skipped"], result["score"]["found"], len(result["scores"])) == (10, 0, 2)
    assert made == {path: path.stat().st_mtime_ns for path in made}


def test_rescore_replays_a_folder(campaign, cli, tmp_path):
    expected = run(campaign()).to_json()["score"]
    (tmp_path / "out" / "recordings" / "=broken.h5").write_text("not HDF5")
    mine = f"{tmp_path / 'steps.py'}:Steps"
    options = "--diagnoser", mine, "--workers", 1, "--json", "--out"
    [printed] = cli("rescore", tmp_path / "out", *options, tmp_path / "again").json()
    assert (printed["runs"], printed["failed"], printed["score"]) == (11, 1, expected)
    assert table(tmp_path / "again")[0]["run"] == "'=broken"
    assert cli("rescore", tmp_path / "out", *options, tmp_path / "out").code == 2


@pytest.mark.parametrize(("rate", "code"), [(0.5, 0), (0.51, 1)])
def test_thresholds_set_the_exit_code_and_the_junit_file(campaign, cli, tmp_path, rate, code):
    path = campaign(thresholds={"min_found_rate": rate, "max_delay_s": 0})
    assert cli(*command(path, "out", "--workers", 1)[3:]).code == code
    suite = ElementTree.parse(tmp_path / "out" / "junit.xml").getroot()
    assert (len(suite), len(suite.findall("*/failure"))) == (13, code)


def test_an_aborted_run_or_a_dead_worker_does_not_end_the_campaign(campaign):
    hard_short = {"kind": "short", "location": 1, "size": 0.001, "start_s": 5}
    sweeps = [SWEEP | {"size": 0.01}, hard_short]
    result = run(campaign(sweep=sweeps, seeds=1, diagnosers="steps.py:Dies"), workers=2)
    assert [row.status for row in result.rows] == ["complete", "complete", "failed", "aborted"]
    assert "died" in result.rows[2].reason and "cell_min_v" in result.rows[3].reason
    assert (result.failed_runs, result.to_json()["score"]["faults"]) == (2, 1)


def test_options_are_compared_and_looking_ahead_fails_the_run(campaign, cli):
    diagnosers = [{"name": "steps.py:Peeks", "ahead_s": ahead_s} for ahead_s in (0, 1)]
    path = campaign(seeds=1, healthy=False, sweep=[SWEEP | {"size": 0.01}], diagnosers=diagnosers)
    [printed] = cli(*command(path, "out", "--workers", 1, "--json")[3:]).json()
    assert [score["found"] for score in printed["scores"].values()] == [2, 0]
    only = "--diagnoser", f"{path.parent / 'steps.py'}:Peeks", "--option", "ahead_s=1"
    outcome = cli(*command(path, "out", "--workers", 1, *only)[3:])
    assert outcome.code == 1 and "looks ahead" in outcome.err


def test_a_search_brackets_the_smallest_fault(campaign, tmp_path):
    search = {"kind": "voltage_sensor", "location": 2, "start_s": 20}
    result = run(campaign(sweep=[], search=[search | {"size": {"min": 1e-4, "max": 0.1}}]))
    [smallest] = result.searches
    assert len(list(tmp_path.glob("out/recordings/*"))) == 2
    assert 0.0026 < smallest.missed_size < smallest.found_size < 0.0036


def test_a_bad_run_is_refused_before_any_is_made(campaign, tmp_path):
    with pytest.raises(InputError, match=r"sweep 1: .*there is no sensor 9"):
        run(campaign(sweep=[SWEEP | {"location": [1, 9]}]))
    assert not (tmp_path / "out").exists()


def test_samples_stay_in_range_and_more_of_them_keep_the_first():
    def drawn(runs):
        size, start_s = {"min": 2, "max": 200, "log": True}, {"min": 5, "max": 9}
        draw = {"runs": runs, "kind": ["short", "open_cell"], "size": size, "start_s": start_s}
        campaign = Campaign.load({"experiment": "x", "sample": [draw]})
        return [case.values for case in cases_of(campaign, Layout(6, 2))]

    many = drawn(300)
    sizes = sorted(values["size"] for values in many if values["kind"] == "short")
    assert many[:20] == drawn(20)
    assert sizes[0] >= 2 and 12 < sizes[len(sizes) // 2] < 32 and sizes[-1] <= 200
    assert {values["location"] for values in many} == {1, 2, 3, 4, 5, 6}


def test_the_example_has_500_runs_over_the_four_kinds():
    cases = cases_of(Campaign.load(EXAMPLES / "campaign.toml"), Layout(6, 2))
    assert len(cases) >= 500
    assert len({case.values.get("kind") for case in cases} - {None}) == 4


def test_killed_it_leaves_no_worker_and_resumes_to_the_same_results(campaign, tmp_path):
    path = campaign(duration_s=3000, seeds=4)
    with subprocess.Popen(command(path, "killed", "--workers", "2")) as process:
        wait_for(lambda: len(list(tmp_path.glob("killed/progress/*.json"))) > 3)
        workers = list(side_processes(psutil.Process(process.pid), "bench.campaigns.workers"))
        process.kill()
    assert len(workers) == 2
    wait_for(lambda: all(map(has_ended, workers)), 5)
    assert 0 < run(path, "killed").skipped < 20
    run(path)
    assert table(tmp_path / "killed") == table(tmp_path / "out")


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(campaign, tmp_path):
    pytest.importorskip("distributed")
    from benchmarks._cluster import local_cluster

    path, killed = campaign(duration_s=1000, seeds=3), []
    with local_cluster(tmp_path) as (address, workers):

        def kill_one(done, total):
            if done == 4:
                killed.append(workers[0])
                workers[0].kill()

        result = run(path, "dask", workers=None, scheduler=address, progress=kill_one)
    run(path)
    assert killed and result.failed_runs == 0
    assert table(tmp_path / "dask") == table(tmp_path / "out")


def test_wilson_intervals_match_newcombe_1998():
    assert wilson_interval(81, 263) == pytest.approx((0.2553, 0.3662), abs=1e-4)
    assert wilson_interval(0, 20) == pytest.approx((0, 0.1611), abs=1e-4)


def test_the_report_in_a_browser(campaign, tmp_path):
    run(campaign(title=HOSTILE_TITLE))
    with visiting((tmp_path / "out" / "report.html").as_uri()) as page:
        assert page.inner_text("h1") == page.title() == HOSTILE_TITLE
        assert page.locator(".errorbar").count() == 2
        assert page.get_by_text("less the median").count() == 4  # A picture of each miss.
