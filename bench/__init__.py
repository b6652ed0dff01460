"""Bench and experiment files, runs, campaigns and reports."""

from typing import TYPE_CHECKING

from packbench.lazy import lazy_names

if TYPE_CHECKING:
    from bench.api import Run, run, start
    from bench.campaigns.rescoring import rescore
    from bench.campaigns.results import CampaignResult
    from bench.campaigns.run import run_campaign
    from bench.config.bench import Bench, load_bench
    from bench.config.experiment import Experiment, load_experiment
    from bench.connection import Connection, connect
    from bench.errors import RunAborted, RunInterrupted
    from bench.reports.run import write_report
    from bench.rig.sample import Sample

_HOMES = {
    "Bench": "config.bench",
    "CampaignResult": "campaigns.results",
    "Connection": "connection",
    "Experiment": "config.experiment",
    "Run": "api",
    "RunAborted": "errors",
    "RunInterrupted": "errors",
    "Sample": "rig.sample",
    "connect": "connection",
    "load_bench": "config.bench",
    "load_experiment": "config.experiment",
    "rescore": "campaigns.rescoring",
    "run": "api",
    "run_campaign": "campaigns.run",
    "start": "api",
    "write_report": "reports.run",
}
__all__ = [
    "Bench",
    "CampaignResult",
    "Connection",
    "Experiment",
    "Run",
    "RunAborted",
    "RunInterrupted",
    "Sample",
    "connect",
    "load_bench",
    "load_experiment",
    "rescore",
    "run",
    "run_campaign",
    "start",
    "write_report",
]

__getattr__ = lazy_names(__name__, {name: f"bench.{home}" for name, home in _HOMES.items()})
