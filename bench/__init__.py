"""Bench and experiment files, runs, campaigns and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bench.campaigns.campaigning import run_campaign
    from bench.campaigns.rescoring import rescore
    from bench.campaigns.results import CampaignResult
    from bench.config.bench import Bench, load_bench
    from bench.config.experiment import Experiment, load_experiment
    from bench.control.sampler import Sample
    from bench.errors import RunAborted, RunInterrupted
    from bench.reports.run import write_report
    from bench.running import Run, run, start

# Imported on first use, so that the command line and the pytest plugin start at once.
_HOMES = {
    "Bench": "config.bench",
    "CampaignResult": "campaigns.results",
    "Experiment": "config.experiment",
    "Run": "running",
    "RunAborted": "errors",
    "RunInterrupted": "errors",
    "Sample": "control.sampler",
    "load_bench": "config.bench",
    "load_experiment": "config.experiment",
    "rescore": "campaigns.rescoring",
    "run": "running",
    "run_campaign": "campaigns.campaigning",
    "start": "running",
    "write_report": "reports.run",
}
__all__ = [
    "Bench",
    "CampaignResult",
    "Experiment",
    "Run",
    "RunAborted",
    "RunInterrupted",
    "Sample",
    "load_bench",
    "load_experiment",
    "rescore",
    "run",
    "run_campaign",
    "start",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bench' has no attribute {name!r}")
    return getattr(import_module(f"bench.{_HOMES[name]}"), name)
