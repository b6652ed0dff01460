"""What has been released keeps working. The files under released/ are never edited to pass.

After adding to the public API, `python -m tests.test_compatibility > tests/released/api.txt`
pins the additions. The diff may only add lines, or add optional arguments to the end of one.
"""

import dataclasses
import inspect
import shutil
from importlib import import_module
from pathlib import Path

import h5py
import pytest
import typer.main
from pydantic import BaseModel

import bench
import diagnosis
import recordings
from bench.cli import app
from bench.testing.fixtures import Replayer, Trial, TrialBench

RELEASED = Path(__file__).with_name("released")
V1 = RELEASED / "v1"
PUBLIC = (
    *(
        "packbench",
        "bench",
        "profiles",
        "recordings",
        "drivers",
        "drivers.emulators",
        "drivers.contract",
    ),
    *("diagnosis", "diagnosis.pcc", "diagnosis.residual", "diagnosis.signature"),
    "diagnosis.structural",
)


def signature(function):
    def plain(parameter):
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, int | float | str | None):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    full = inspect.signature(function)
    return str(
        full.replace(parameters=map(plain, full.parameters.values()), return_annotation=full.empty)
    )


def describe(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif not inspect.isclass(thing):
        yield name
    elif issubclass(thing, BaseModel):
        yield from (f"{name}.{field}" for field in thing.model_fields)
    else:
        made = dataclasses.is_dataclass(thing) or issubclass(thing, tuple)
        made |= "__init__" in vars(thing) and not getattr(thing, "_is_protocol", False)
        yield name + (signature(thing) if made else "")
        for member, value in vars(thing).items():
            if member == "__call__" or (not member.startswith("_") and callable(value)):
                yield from describe(f"{name}.{member}", value)
            elif isinstance(value, property | classmethod) and not member.startswith("_"):
                yield f"{name}.{member}"


def public_api():
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for given_to_tests in (Trial, TrialBench, Replayer):
        yield from (
            line for line in describe(given_to_tests.__name__, given_to_tests) if "." in line
        )
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"packbench {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_public_names_signatures_and_flags_are_as_pinned():
    pinned = (RELEASED / "api.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(public_api()) == pinned


def test_every_public_function_and_class_has_a_docstring():
    things = (getattr(m, name) for m in map(import_module, PUBLIC) for name in m.__all__)
    documented = (thing for thing in things if inspect.isfunction(thing) or inspect.isclass(thing))
    made_up = lambda thing: (thing.__doc__ or "").startswith(f"{thing.__name__}(")  # noqa: E731
    assert [t.__name__ for t in documented if not t.__doc__ or made_up(t)] == []


@pytest.fixture
def version_1(tmp_path):
    """A copy, since reading a killed run's file finishes it."""
    return Path(shutil.copytree(V1, tmp_path / "v1"))


def test_a_version_1_recording_opens_whole(version_1):
    recording = recordings.read(version_1 / "recording.h5")
    with h5py.File(V1 / "recording.h5") as file:
        assert file.attrs["format_version"] == 1
        assert (recording.signals.voltage_v == file["signals/voltage_v"][:]).all()
    assert (recording.status, recording.signals.voltage_v.shape) == ("complete", (60, 6))
    assert recording.layout == recordings.Layout(6, 2, "crossover")
    [fault] = recording.faults
    assert (fault.kind, fault.size, fault.start_s, round(fault.confirmed_s)) == (
        "short",
        9.1,
        20,
        20,
    )
    assert recording.events[-1].kind == "safe_state" and "setpoint_a" in recording.extras
    assert diagnosis.Cell.from_dict(recording.cell).capacity_ah == 3.2
    assert "LR8450" in recording.metadata["instruments"]["logger"]


def test_a_version_1_run_that_was_killed_opens_whole(version_1):
    recording = recordings.read(version_1 / "killed.h5")
    assert recording.status == "interrupted"
    assert recording.signals.time_s.tolist() == list(range(26))


def test_version_1_config_files_still_run(version_1):
    assert bench.load_bench(version_1 / "bench.toml").relays.faults[0].size == 9.1
    assert diagnosis.load_cell(version_1 / "cell.toml").capacity_ah == 3.2
    result = bench.run_campaign(
        version_1 / "campaign.toml", version_1 / "virtual.toml", version_1 / "out", workers=1
    )
    assert (result.to_json()["runs"], result.failed_runs) == (2, 0)


def test_a_half_finished_version_1_campaign_makes_only_its_missing_run(version_1):
    result = bench.run_campaign(
        version_1 / "campaign.toml", version_1 / "virtual.toml", version_1 / "half", workers=1
    )
    assert (result.to_json()["runs"], result.skipped, result.failed_runs) == (2, 1, 0)


if __name__ == "__main__":
    print(*sorted(public_api()), sep="\n")
