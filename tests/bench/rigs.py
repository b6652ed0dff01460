"""Rigs and experiments that several test modules use."""

import tomllib
from pathlib import Path

import bench

TEMPLATES = Path(bench.__file__).with_name("templates")
EXAMPLES = Path(__file__).parents[2] / "examples"
REST = {"rest": True, "duration_s": 10}
SHORT = {"kind": "short", "location": 5, "size": 9.1, "start_s": 5}


def real_bench(template="2p6s"):
    """The contents of a bench file for hardware, with no ports filled in."""
    return tomllib.loads((TEMPLATES / template / "bench.toml").read_text(encoding="utf-8"))
