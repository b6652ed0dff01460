"""`import packbench`, and a lab whose own modules have the same names as our packages."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import packbench
from packbench.name_clashes import PACKAGES

ROOT = Path(packbench.__file__).parents[1]


def python(folder, *arguments):
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    return done.returncode, (done.stdout + done.stderr).strip()


def test_a_run_is_read_replayed_and_reported_through_it(tmp_path):
    experiment = {"step": [{"profile": "fuds", "duration_s": 60}]}
    packbench.run(experiment, "virtual-2p6s", tmp_path / "r.h5")
    recording = packbench.read(tmp_path / "r.h5")
    result = packbench.replay(recording)
    packbench.write_report(tmp_path / "r.html", recording, [result])
    assert result.samples == 60 and (tmp_path / "r.html").stat().st_size
    assert packbench.__version__ == version("packbench")
    with pytest.raises(packbench.InputError, match="no such file"):
        packbench.read(tmp_path / "absent.h5")


@pytest.mark.parametrize("package", ["packbench", *PACKAGES])
def test_every_package_says_that_it_is_typed(package):
    assert (ROOT / package / "py.typed").exists()


@pytest.mark.parametrize(
    ("theirs", "source"),
    [
        ("bench.py", "import packbench; packbench.run"),
        ("profiles.py", "import bench; bench.run"),
        ("drivers/__init__.py", "import drivers, packbench; packbench.read"),
    ],
)
def test_a_module_that_hides_one_of_ours_is_named_with_the_remedy(tmp_path, theirs, source):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).touch()
    code, output = python(tmp_path, "-c", source)
    name = theirs.partition("/")[0]
    assert code == 1 and f"{tmp_path / name} hides" in output.splitlines()[-1]
    code, output = python(tmp_path, "-m", "packbench", "--help")
    assert code == 2 and output.endswith(f"Rename it, for example to my_{name}.")
    assert len(output.splitlines()) == 1


def test_a_folder_of_data_hides_nothing(tmp_path):
    (tmp_path / "recordings").mkdir()
    assert python(tmp_path, "-c", "import packbench; packbench.read") == (0, "")


def test_a_project_with_a_bench_package_of_its_own_can_run_pytest(tmp_path):
    (tmp_path / "bench").mkdir()
    (tmp_path / "bench" / "__init__.py").write_text("THEIRS = True")
    tests = "import bench as own\ndef test_theirs(): assert own.THEIRS\ndef test_ours(bench): pass"
    (tmp_path / "test_it.py").write_text(tests)
    _, output = python(tmp_path, "-m", "pytest", "-q")
    assert "1 passed, 1 error" in output and "hides packbench's own package `bench`" in output
