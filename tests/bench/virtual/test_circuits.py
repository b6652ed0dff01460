"""Each virtual pack against nodal analysis of its schematic and a general ODE solver."""

from collections import defaultdict

import numpy as np
import pytest

from recordings import FAULT_KINDS, Layout
from recordings.layout import ACTIVE, BYPASSED
from tests.bench.virtual.packs import ARM, FIXED, MODULE, WIDE, Netlist, Rig

FIXED_FAULTS = [
    [],
    [("short", 2, 0.5)],
    [("connection", 3, 0.015)],
    [("open_cell", 1, None), ("short", 1, 6.1), ("connection", 1, 0.1)],
]


@pytest.mark.parametrize("sensing", ["cell", "crossover"])
@pytest.mark.parametrize("faults", FIXED_FAULTS)
def test_series_parallel_pack(faults, sensing):
    socs = [0.5, 0.6, 0.7, 0.9]
    rig = Rig(Layout(4, 2, sensing), socs)
    sizes = {(kind, location): size for kind, location, size in faults}
    net = Netlist()
    tops, bottoms = ["in", "t2", "t3", "t4"], ["b1", "b2", "b3", "out"]
    for module, (top, bottom) in enumerate(zip(tops, bottoms, strict=True), 1):
        for _ in range(1 if ("open_cell", module) in sizes else 2):
            net.cell(top, bottom, rig.cell)
        net.resistor(top, bottom, sizes.get(("short", module), 1e12))
        if module < 4:
            net.resistor(bottom, tops[module], 3e-4 + sizes.get(("connection", module), 0))
    volts, _ = net.after([socs[tops.index(cell[0])] for cell in net.cells], -9, 40)

    for fault in faults:
        rig.pack.set_fault(*fault)
    rig.hold(-9, 40, steps=200)
    if sensing == "crossover":
        tops, bottoms = ["in", *bottoms[:-1]], [*tops[1:], "out"]
    expected_v = [volts[top] - volts[bottom] for top, bottom in zip(tops, bottoms, strict=True)]
    assert rig.pack.sensors()[:4] == pytest.approx(expected_v, abs=1e-4)
    assert rig.pack.terminals() == pytest.approx((volts["in"], -9), abs=2e-4)


def module_netlist(cell, codes, kind=None, location=None, size=None):
    net = Netlist()
    for k, code in enumerate(codes, 1):
        fault = defaultdict(float, {kind: size or 1} if k == location else {})
        before = {1: "in", 4: "middle"}.get(k, f"p{k - 1}")
        after = {3: "middle", 6: "out"}.get(k, f"n{k + 1}")
        net.resistor(before, f"p{k}", 2e-4 + fault["positive_busbar"])
        net.resistor(f"n{k}", after, 2e-4 + fault["negative_busbar"])
        net.resistor(f"p{k}", f"u{k}", 1e-3 + fault["contact_resistance"])
        for switch, closed, far in (("active", ACTIVE, f"c{k}"), ("bypass", BYPASSED, f"n{k}")):
            net.resistor(f"u{k}", far, fault[f"{switch}_leak"] or 1e6)
            if (code == closed or fault[f"{switch}_stuck_closed"]) and not fault[
                f"{switch}_stuck_open"
            ]:
                net.resistor(f"u{k}", far, 2e-3 + fault[f"{switch}_resistance"])
        added = ("cell_ocv", "cell_resistance", "rc_resistance", "rc_capacitance")
        net.cell(f"c{k}", f"n{k}", cell, *(fault[name] for name in added))
    return net


def set_state(pack, codes):
    pack.set_gates([code == ACTIVE for code in codes], [code == BYPASSED for code in codes])


MODULE_FAULTS = [
    ("AAA-AAA", None, None, None),
    ("OAO-BOB", None, None, None),
    ("AAA-AAA", "cell_ocv", 1, -0.05),
    ("AAA-AAA", "cell_resistance", 2, 0.01),
    ("AAA-AAA", "rc_resistance", 3, 0.01),
    ("AAA-AAA", "rc_capacitance", 4, -400),
    ("AAA-AOA", "contact_resistance", 6, 0.005),
    ("AAA-AAA", "positive_busbar", 5, 0.005),
    ("AAA-AAA", "positive_busbar", 4, 0.005),
    ("AAA-AAA", "negative_busbar", 2, 0.005),
    ("AAA-AAA", "negative_busbar", 3, 0.005),
    ("AAA-AAA", "active_resistance", 1, 0.01),
    ("AAA-OBB", "bypass_resistance", 5, 0.01),
    ("BOO-AAA", "active_leak", 2, 3.3),
    ("AAA-AAA", "bypass_leak", 2, 3.3),
    ("AAA-AAA", "active_stuck_open", 3, None),
    ("AOO-AAA", "active_stuck_closed", 3, None),
    ("BBO-AAA", "bypass_stuck_open", 1, None),
    ("BOO-AAA", "bypass_stuck_closed", 3, None),
]


@pytest.mark.parametrize(("state", "kind", "location", "size"), MODULE_FAULTS)
def test_reconfigurable_module(state, kind, location, size):
    rig, codes = Rig(MODULE, [0.6, 0.7]), MODULE.circuit.parse_state(state)
    net = module_netlist(rig.cell, codes, kind, location, size)
    volts, currents_a = net.after([0.6] * 3 + [0.7] * 3, -6, 10)

    set_state(rig.pack, codes)
    if kind:
        rig.pack.set_fault(kind, location, size)
    rig.hold(-6, 10, steps=200)
    cell_v, _, cell_a = rig.pack.sensors().reshape(3, 6)
    assert cell_v == pytest.approx([volts[f"c{k}"] - volts[f"n{k}"] for k in range(1, 7)], abs=5e-5)
    assert cell_a == pytest.approx(currents_a, abs=2e-3)
    assert rig.pack.terminals()[0] == pytest.approx(volts["in"], abs=1e-4)


def test_every_kind_of_fault_in_the_module_is_compared_or_is_a_sensor():
    kinds = {name for name, kind in FAULT_KINDS.items() if "reconfigurable" in kind.topologies}
    assert {case[1] for case in MODULE_FAULTS} - {None} == {k for k in kinds if "sensor" not in k}


def test_an_illegal_state_shorts_the_cell():
    rig = Rig(MODULE)
    rig.pack.set_gates([True] + [False] * 2 + [True] * 3, [True] + [False] * 5)
    assert rig.pack.sensors()[12] == pytest.approx(-rig.cell.ocv(0.8) / (rig.cell.r0(0.8) + 4e-3))


def test_the_arm_follows_its_millisecond_dynamics_exactly_at_10_khz():
    rig, signs = Rig(ARM), np.array([1, 0, -1])
    rig.pack.set_modes(signs)
    rig.pack.set_fault("rc_capacitance", 3, 1.52)
    for tick in range(1, 31):
        rig.hold(10, 1e-4)
        risen = 1 - np.exp(-tick * 1e-4 / (692e-6 * np.array([1.52, 1.52, 3.04])))
        expected_v = 4.07 + 10 * signs * (1.2e-3 + 692e-6 * risen)
        cell_v, _, cell_a = rig.pack.sensors().reshape(3, 3)
        assert cell_v == pytest.approx(expected_v, abs=1e-6)
        assert cell_a == pytest.approx(10 * signs)
        assert rig.pack.terminals() == pytest.approx((signs @ cell_v, 10))


def test_a_wholly_bypassed_arm_carries_the_current_at_no_voltage():
    rig = Rig(ARM)
    rig.pack.set_modes([0, 0, 0])
    rig.hold(5, 0.01)
    assert rig.pack.terminals() == (0, 5)


@pytest.mark.parametrize("layout", [FIXED, MODULE, ARM, Layout(200, 3)])
def test_every_row_conserves_charge(layout):
    rig = Rig(layout, resistance_spread=0.2, activation_k=1800.0)
    loads_a = np.random.default_rng(1).uniform(-8, 4, 40)
    for current_a in loads_a:
        rig.hold(current_a, 7.3)
    rig.hold(0, 600)
    moved_ah = (rig.pack.soc() - 0.8).reshape(layout.series, -1).sum(axis=1) * rig.cell.capacity_ah
    assert moved_ah == pytest.approx(loads_a.sum() * 7.3 / 3600, abs=5e-6)


def test_a_short_drains_its_module_by_ohms_law():
    rig = Rig(FIXED)
    rig.pack.set_fault("short", 2, 10)
    drained_ah = 0
    for _ in range(100):
        rig.wait(5)
        drained_ah += rig.pack.sensors()[1] / 10 * 5 / 3600
    lost_ah = (0.8 - rig.pack.soc()).reshape(4, 2).sum(axis=1) * 3.2
    assert lost_ah == pytest.approx([0, drained_ah, 0, 0], abs=1e-5)


def test_a_steady_load_warms_the_surface_by_its_heat_and_lowers_the_resistance():
    heats_w, drops_v = [], []
    for activation_k in (0.0, 1800.0):
        rig = Rig(MODULE, 0.5, activation_k=activation_k, contact_ohm=0.0, busbar_ohm=0.0)
        for _ in range(40):
            rig.hold(-15, 100)
            drop_v = rig.cell.ocv(rig.pack.soc()[0]) - rig.pack.sensors()[0]
            rig.hold(15, 100)
        heats_w.append((rig.pack.sensors()[6] - 25) / 15)
        drops_v.append(drop_v)
    assert heats_w[0] == pytest.approx(5 * drops_v[0], rel=0.1)
    assert 0.8 < drops_v[1] / drops_v[0] < 0.87


@pytest.mark.parametrize("layout", [Layout(3), MODULE])
def test_a_broken_path_carries_no_current(layout):
    rig = Rig(layout)
    if layout is MODULE:
        rig.pack.set_gates([False] * 3 + [True] * 3, [False] * 6)
    else:
        rig.pack.set_fault("open_cell", 2)
    rig.pack.drive(-5, *WIDE)
    rig.wait(10)
    assert rig.pack.true_current_a() == 0
    assert np.abs(rig.pack.sensors()[: layout.cells]).max() < 4.2
