"""CAN logs, decoded by a DBC file."""

import csv
import gzip

import numpy as np
import pytest

import diagnosis
import recordings
from recordings import InputError

can = pytest.importorskip("can")
CELLS_ID, CURRENT_ID = 0x18FF0001, 0x120


def write_dbc(path, cells, step_v=0.00001):
    signals = [
        f' SG_ Cell{n + 1} m{n // 2} : {8 + 24 * (n % 2)}|24@1+ ({step_v:f},0) [0|0] "V" X'
        for n in range(cells)
    ]
    lines = [
        f"BO_ {CELLS_ID + 2**31} Cells: 7 BMS",
        ' SG_ Group M : 0|8@1+ (1,0) [0|0] "" X',
        *signals,
        f"BO_ {CURRENT_ID} Pack: 3 BMS",
        ' SG_ PackCurrent : 0|24@1- (0.0001,0) [0|0] "A" X',
    ]
    path.write_text('VERSION ""\nBS_:\nBU_: BMS\n' + "\n".join(lines) + "\n")
    return path


def messages(time_s, volts, amps, backwards=False):
    """At the resolution of the real 20-cell run, so that encoding it loses nothing."""
    for at_s, row, current_a in zip(time_s + 1.7e9, volts, amps, strict=True):
        data = round(10_000 * current_a).to_bytes(3, "little", signed=True)
        yield can.Message(at_s, CURRENT_ID, is_extended_id=False, data=data)
        counts = [round(100_000 * cell_v).to_bytes(3, "little") for cell_v in (*row, 0)]
        groups = range(-(-len(row) // 2))
        for turn, group in enumerate(reversed(groups) if backwards else groups, 1):
            data = bytes([group]) + counts[2 * group] + counts[2 * group + 1]
            yield can.Message(at_s + 0.01 * turn, CELLS_ID, data=data)


def write_log(path, frames):
    with can.Logger(path) as log:
        for frame in frames:
            frame.channel = 0
            log(frame)
    return path


TIME_S = np.arange(30.0)
AMPS = np.where(TIME_S % 10 < 5, -2.0, 1.0)
VOLTS = (3.7 + 0.01 * np.arange(11) + (0.02 * AMPS - 0.001 * TIME_S)[:, None]).round(4)


@pytest.fixture
def dbc(tmp_path):
    return write_dbc(tmp_path / "bms.dbc", 11)


@pytest.fixture
def log(tmp_path):
    return write_log(tmp_path / "bus.log", messages(TIME_S, VOLTS, AMPS))


@pytest.mark.parametrize("suffix", ["log", "asc", "blf", "trc"])
@pytest.mark.parametrize("backwards", [False, True])
def test_each_format_gives_what_was_sent(tmp_path, dbc, suffix, backwards):
    path = write_log(tmp_path / f"bus.{suffix}", messages(TIME_S, VOLTS, AMPS, backwards))
    signals = recordings.read(path.rename(tmp_path / "renamed.txt"), dbc=dbc).signals
    assert signals.voltage_v == pytest.approx(VOLTS)
    assert signals.current_a == pytest.approx(AMPS)
    assert signals.time_s - signals.time_s[0] == pytest.approx(TIME_S, abs=0.002)


@pytest.mark.parametrize("group", [0, 2])
def test_a_lost_frame_costs_only_its_own_cells(tmp_path, dbc, group):
    frames = list(messages(TIME_S, VOLTS, AMPS))
    del frames[7 * 7 + 1 + group]
    expected = VOLTS.copy()
    expected[7, 2 * group : 2 * group + 2] = np.nan
    read = recordings.read(write_log(tmp_path / "bus.log", frames), dbc=dbc)
    assert read.signals.voltage_v == pytest.approx(expected, nan_ok=True)


def test_a_packed_log_with_a_torn_end_is_read(tmp_path, log, dbc):
    (packed := tmp_path / "bus.log.gz").write_bytes(gzip.compress(log.read_bytes() + b"(17000"))
    read = recordings.read(packed, dbc=dbc)
    assert read.signals.voltage_v == pytest.approx(VOLTS)
    assert any("cut off" in note for note in read.notes)


def test_a_mapping_overrides_and_may_name_the_dbc(cli, tmp_path, log, dbc):
    (mapping := tmp_path / "m.toml").write_text('dbc = "bms.dbc"\nvoltage = ["Cell10", "Cell2"]')
    assert cli("import", log, "--mapping", mapping, "--out", tmp_path / "run.h5").code == 0
    assert recordings.read(tmp_path / "run.h5").signals.voltage_v == pytest.approx(VOLTS[:, [9, 1]])


def test_refusals_name_the_cause(cli, tmp_path, log, dbc):
    assert "with --dbc" in cli("info", log).err
    assert "cannot be read as a DBC" in cli("info", log, "--dbc", log).err
    assert "none.dbc" in cli("info", log, "--dbc", tmp_path / "none.dbc").err
    other = write_log(tmp_path / "other.log", [can.Message(1.0, 0x777, data=b"\0")])
    assert "identifiers are 0x777" in cli("info", other, "--dbc", dbc).err
    log.write_bytes(log.read_bytes() + b"garbage\n" + log.read_bytes())
    with pytest.raises(InputError, match="frame 211 is damaged"):
        recordings.read(log, dbc=dbc)


def test_a_wrong_scale_is_noted(tmp_path, log):
    notes = recordings.decode_can(log, write_dbc(tmp_path / "wrong.dbc", 11, 0.0001)).notes
    assert any(note.startswith("Implausible: Cell1 reads 36.") for note in notes)


def test_the_real_tesla_log(data):
    log, dbc = data / "can/tesla_model_s.log", data / "can/tesla_model_s.dbc"
    readings = recordings.decode_can(log, dbc).readings
    with (data / "can/tesla_model_s_expected.csv").open() as file:
        expected = list(csv.reader(file))[1:]
    assert len(expected) == 128
    for name, *figures in expected:
        _, time_s, values = readings[name]
        assert [len(values), time_s[-1], values[-1]] == pytest.approx(list(map(float, figures)))
    signals = recordings.read(log, dbc=dbc).signals
    assert signals.voltage_v.shape == (3, 96) and signals.temperature_c.shape == (3, 32)
    assert signals.voltage_v[0, :4] == pytest.approx([4.00587, 4.00526, 4.005565, 4.00587])
    assert np.isnan(signals.voltage_v[0, 4:8]).all()


def test_the_foxbms_trace(data):
    log = recordings.decode_can(data / "can/foxbms_9_frames.trc", data / "can/foxbms_1_11.dbc")
    last = {name: readings.values[-1] for name, readings in log.readings.items()}
    assert [last[f"CellVoltage_{n:03}"] for n in range(8, 12)] == [1996, 2005, 2001, 1999]
    assert [last[f"CellTemperature_{n:03}"] for n in range(6, 12)] == [25, 25, 25, 25, 26, 26]
    named = ("Voltage", "Current", "BmsState", "NumberOfConnectedStrings", "CanTimingError")
    assert [last[name] for name in named] == pytest.approx([63.93, 0, 10, 0, 1])
    assert any("Implausible" in note and "reads 6681 mV" in note for note in log.notes)


def test_the_real_shorts_are_found_in_their_can_log(cli, data, tmp_path):
    lab = recordings.read(data / "packs/lab_20s_short_circuit/fuds_short_cell03.csv")
    frames = messages(lab.signals.time_s, lab.signals.voltage_v, lab.signals.current_a)
    log, dbc = write_log(tmp_path / "lab.log", frames), write_dbc(tmp_path / "lab.dbc", 20)
    found = cli("replay", log, "--dbc", dbc, "--json").json()[0]["verdicts"]
    assert [(verdict["kind"], verdict["location"]) for verdict in found] == [("short", 3)] * 5
    original_s = [v.time_s - lab.signals.time_s[0] for v in diagnosis.replay(lab).verdicts]
    assert [verdict["time_s"] for verdict in found] == pytest.approx(original_s, abs=0.1)
