"""Fixtures that let a lab write fault-injection checks as ordinary tests.

pytest loads this into every suite, so nothing of packbench is imported until a fixture is used.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from packbench.name_clashes import PackageHidden, refuse_hidden_packages

if TYPE_CHECKING:
    from bench.config.bench import Bench
    from bench.connection import Connection
    from bench.session.client import Session
    from bench.testing.fixtures import Replayer, TrialBench, Trials

_TRIALS: pytest.StashKey[Trials] = pytest.StashKey()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("packbench")
    group.addoption("--packbench", metavar="BENCH", help="run `bench` tests on this bench file")
    group.addoption(
        "--packbench-keep",
        metavar="DIR",
        default="packbench-recordings",
        help="where failed tests' recordings, and all from hardware, are kept (%(default)s)",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "packbench(bench): the virtual bench that this test is for")
    if config.getoption("packbench") and config.getoption("numprocesses", None):
        raise pytest.UsageError("One bench takes one test at a time: leave out -n or --packbench.")


class _RealBenches:
    """The real benches that this test session holds. When one is stopped, so is the session."""

    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        self.held = ExitStack()

    def hold(self, bench: Bench) -> Session | None:
        from bench.session.client import Session

        if not bench.virtual and bench.origin not in self._sessions:
            self._sessions[bench.origin] = self.held.enter_context(Session(bench, shared=True))
        return self._sessions.get(bench.origin)

    def why_stopped(self) -> str | None:
        for origin, session in self._sessions.items():
            if request := session.stop.request:
                return f"{origin} will not be energised again by these tests: {request.reason}"
        return None


_BENCHES: pytest.StashKey[_RealBenches] = pytest.StashKey()


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session: pytest.Session) -> Generator[None, object, object]:
    config = session.config
    benches = config.stash[_BENCHES] = _RealBenches()
    with benches.held:
        if (given := config.getoption("packbench")) and not config.getoption("collectonly"):
            _hold_from_the_start(benches, given)
        result = yield
        if why := benches.why_stopped():
            session.shouldfail = why
            raise session.Failed(why)
    return result


def _hold_from_the_start(benches: _RealBenches, given: str) -> None:
    try:
        refuse_hidden_packages()
    except PackageHidden as hidden:
        pytest.exit(str(hidden), returncode=2)
    from bench.config.bench import load_bench
    from recordings import InputError

    try:
        benches.hold(load_bench(given))
    except InputError as error:
        pytest.exit(str(error), returncode=2)


@pytest.fixture
def bench(request: pytest.FixtureRequest, _packbench_trials: Trials) -> Iterator[TrialBench]:
    """A bench to run experiments on: virtual, or the one that --packbench names."""
    from bench.config.bench import load_bench
    from bench.testing.fixtures import TrialBench

    marker = request.node.get_closest_marker("packbench")
    chosen = wanted = load_bench(marker.args[0] if marker else "virtual-2p6s")
    if given := request.config.getoption("packbench"):
        chosen = load_bench(given)
        if marker and chosen.layout.topology != wanted.layout.topology:
            pytest.skip(f"needs a {wanted.layout.topology} pack, and {given} has none")
    session = request.config.stash[_BENCHES].hold(chosen)
    if session:
        session.raise_if_stopped()
    trial_bench = TrialBench(chosen, _packbench_trials, session)
    yield trial_bench
    trial_bench.make_safe()


@pytest.fixture
def rig(bench: TrialBench) -> Connection:
    """A run on that bench, at rest, for the test to steer. `bench.connect` takes options."""
    return bench.connect()


@pytest.fixture
def replay(_packbench_trials: Trials) -> Replayer:
    """Call it with a recording, to diagnose that and assert on the verdicts."""
    from bench.testing.fixtures import Replayer

    return Replayer(_packbench_trials)


@pytest.fixture
def _packbench_trials(request: pytest.FixtureRequest) -> Trials:
    try:
        refuse_hidden_packages()
    except PackageHidden as hidden:
        raise pytest.fail.Exception(str(hidden), pytrace=False) from None
    from bench.testing.fixtures import Trials

    keep = request.config.invocation_params.dir / request.config.getoption("packbench_keep")
    name = re.sub(r"[^\w.-]+", "-", request.node.nodeid).strip("-")[-120:]
    trials = request.node.stash[_TRIALS] = Trials(Path(keep), name)
    return trials


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and (trials := item.stash.get(_TRIALS, None)) and (text := trials.keep()):
        report.sections.append(("packbench", text))
    if (benches := item.config.stash.get(_BENCHES, None)) and (why := benches.why_stopped()):
        item.session.shouldfail = why
    return report
