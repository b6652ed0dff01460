"""What a virtual pack has of a pack in the field: hysteresis, balancing, and a BMS's readings."""

import numpy as np
import pytest

import bench
from diagnosis import Cell, load_cell
from recordings import InputError, Layout
from tests.bench.virtual.packs import MODULE, Rig

STRING = Layout(6)


def volts(rig):
    return rig.pack.sensors()[:6]


@pytest.mark.parametrize("sign", [1, -1])
def test_an_lfp_cell_rests_on_the_branch_that_it_came_by(sign):
    rig = Rig(STRING, soc=0.5 - 0.2 * sign, cell="lfp-100ah")
    rig.hold(50 * sign, 1440)
    rig.hold(0, 7200)
    assert volts(rig) == pytest.approx(rig.cell.ocv(0.5) + 0.015 * sign, abs=2e-4)


def test_hysteresis_survives_a_cell_file():
    cell = load_cell("lfp-100ah")
    assert Cell.from_dict(cell.to_dict()) == cell
    with pytest.raises(InputError, match="hysteresis_v: should be less"):
        Cell.from_dict(cell.to_dict() | {"hysteresis_v": 15})


def test_a_bled_module_reads_low_and_its_neighbours_half_as_much_high():
    settings = {"soc": [0.8, 0.8, 0.85, 0.8, 0.8, 0.8], "cell": "nmc-60ah"}
    balancing = {"balance_ohm": 26.9, "balance_margin_v": 0.01, "sense_lead_ohm": 0.05}
    rig = Rig(STRING, **settings, **balancing)
    moved_mv = 1e3 * (volts(rig) - volts(Rig(STRING, **settings)))
    assert moved_mv == pytest.approx([0, 7.5, -15.1, 7.5, 0, 0], abs=0.1)
    rig.wait(3600)
    # It is bled on every other turn.
    assert (0.85 - rig.pack.soc()[2]) * 60 == pytest.approx(4.03 / 27 / 2, rel=0.01)
    assert rig.pack.soc()[0] == pytest.approx(0.8, abs=1e-6)


def test_a_switched_pack_has_no_balancer():
    with pytest.raises(InputError, match="balance_ohm"):
        Rig(MODULE, balance_ohm=30.0)


def test_the_cold_end_of_a_gradient_sags_most():
    rig = Rig(STRING, temperature_gradient_c=10.0, activation_k=1800.0)
    assert rig.pack.sensors()[6:] == pytest.approx(np.linspace(20, 30, 6))
    rig.hold(-3, 10)
    assert (np.diff(volts(rig)) > 0.003).all()


def test_cells_discharge_themselves_unequally():
    rig = Rig(Layout(50), self_discharge_per_month=0.03, self_discharge_spread=0.3)
    rig.wait(10 * 86_400)
    lost = 0.8 - rig.pack.soc()
    assert (lost.mean(), lost.std()) == pytest.approx((0.01, 0.003), rel=0.25)


def test_sensors_of_one_chip_share_a_gain():
    first, second = volts(Rig(STRING, chip_gain_error=1e-3, chip_channels=3)).reshape(2, 3)
    assert np.ptp(first) == np.ptp(second) == 0 != first[0] - second[0]


def test_the_current_has_an_offset():
    assert Rig(STRING, current_offset_a=0.3).pack.terminals()[1] == pytest.approx(0.3)


def test_held_voltages_are_renewed_one_after_another():
    rig = Rig(STRING, hold_s=6.0)
    rig.hold(-3, 0.5)
    scans = []
    for _ in range(13):
        scans.append(volts(rig))
        rig.wait(1)
    rows, renewed = np.nonzero(np.diff(scans, axis=0))
    assert (rows.tolist(), renewed.tolist()) == (list(range(12)), [1, 2, 3, 4, 5, 0] * 2)


def test_a_sensor_may_span_the_next_wire():
    rig = Rig(STRING, sensors_span_wires=True)
    rig.pack.drive(-2, -1e3, 1e3)
    healthy = volts(rig)
    rig.pack.set_fault("connection", 3, 0.01)
    assert volts(rig) - healthy == pytest.approx([0, 0, -0.02, 0, 0, 0], abs=1e-9)


def run(*faults):
    faults = [fault | {"location": 3, "start_s": 10} for fault in faults]
    experiment = {"step": [{"current_a": -3, "duration_s": 400}], "fault": faults}
    return bench.run(experiment, "virtual-2p6s").signals.voltage_v


def test_an_experiment_can_inject_sensing_faults():
    healthy = run()
    stuck = run({"kind": "stuck_sensor"})
    assert (stuck[10:, 2] == healthy[9, 2]).all()
    gain = run({"kind": "sensor_gain", "size": 0.01})
    assert (gain / healthy)[-1] == pytest.approx([1, 1, 1.01, 1, 1, 1], abs=1e-5)
    floating = run({"kind": "open_sense_wire", "size": -0.04}) - healthy
    assert floating[-1] == pytest.approx([0, 0, -0.04, 0.04, 0, 0], abs=1e-4)
    assert floating[70, 3] == pytest.approx(0.04 * 0.63, rel=0.03)
