"""A kind of fault that is only half added cannot pass for one that works."""

import importlib

import numpy as np
import pytest

import bench
from bench.control import confirmation
from recordings import FAULT_KINDS

SIZES = {"ohm": 0.05, "V": 0.1, "V/V": 0.05, "A": 0.5, "K": 3, "F": 5000, None: None}
STATES = ["AAA-AAA", "OAA-AAA", "BBB-AAA", "OBB-AAA"]


def run(topology, *faults):
    load = {"current_a": -3, "duration_s": 4}
    steps = [load | {"switches": state} for state in STATES]
    if topology == "series-parallel":
        steps = [load, load | {"current_a": -6}]
    rig = "virtual-2p6s" if topology == "series-parallel" else "virtual-2s3p"
    try:
        return bench.run({"step": steps, "fault": list(faults)}, rig)
    except bench.RunAborted as aborted:
        return aborted.recording


@pytest.mark.parametrize("name", FAULT_KINDS)
def test_every_kind_changes_a_reading(name):
    kind = FAULT_KINDS[name]
    size = 5.0 if kind.across else SIZES[kind.unit]
    fault = {"kind": name, "location": 1, "size": size, "start_s": 1}
    healthy, faulty = (run(kind.topologies[0], *f).to_dataframe() for f in ([], [fault]))
    columns = healthy.filter(regex=r"^([vti]\d\d|v_pack|current_a)$").columns
    assert np.abs(faulty[columns] - healthy[columns]).max().max() > 1e-3


@pytest.mark.parametrize("made_by", ["circuit", "front end"])
def test_a_kind_that_the_virtual_pack_cannot_make_is_an_error(monkeypatch, made_by):
    monkeypatch.setitem(FAULT_KINDS, "fuse_leak", FAULT_KINDS["short"]._replace(made_by=made_by))
    with pytest.raises(NotImplementedError, match="cannot make a fuse_leak"):
        run("series-parallel", {"kind": "fuse_leak", "location": 1, "size": 5, "start_s": 1})


def test_a_relay_made_kind_needs_a_way_to_be_confirmed(monkeypatch):
    monkeypatch.setitem(FAULT_KINDS, "fuse_leak", FAULT_KINDS["short"])
    spec = confirmation.__spec__
    with pytest.raises(NotImplementedError, match=r"fuse_leak.*SYMPTOMS"):
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


@pytest.mark.parametrize(("ohm", "seen"), [(7.3, True), (5000, False)])
def test_a_virtual_run_confirms_a_relay_from_the_measurements(ohm, seen):
    fault = {"kind": "short", "location": 3, "size": ohm, "start_s": 30}
    recording = bench.run(
        {"step": [{"rest": True, "duration_s": 70}], "fault": [fault]}, "virtual-2p6s"
    )
    [short] = recording.faults
    assert (short.confirmed_s is not None) == seen and not short.not_injected
    assert ("unconfirmed" in {event.kind for event in recording.events}) != seen
