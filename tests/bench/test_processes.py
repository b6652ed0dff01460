"""Side processes: their standard streams, and how they are started and heard on Windows."""

import subprocess
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from bench import processes
from bench.safety import announcer

OWN_GROUP, HIDDEN_CONSOLE, OUTSIDE_JOB = 0x200, 0x8000000, 0x1000000
CHILD = """
import os, stat, sys
from bench.processes import pipe_to_parent

pipe = pipe_to_parent()
print("stray words", flush=True)
is_device = stat.S_ISCHR(os.fstat(0).st_mode)
if sys.platform == "win32":  # Libraries there ask for the handle, not for descriptor 0.
    import _winapi
    is_device = _winapi.GetFileType(_winapi.GetStdHandle(_winapi.STD_INPUT_HANDLE)) == 2
pipe.send((is_device, pipe.receive()))
"""


def test_the_standard_streams_of_a_side_process_are_not_its_pipe(tmp_path, monkeypatch, capfd):
    (tmp_path / "child.py").write_text(CHILD)
    monkeypatch.syspath_prepend(tmp_path)
    side = processes.SideProcess("child")
    side.pipe.send(b"\r\n\x1a")
    assert side.pipe.receive() == (True, b"\r\n\x1a")
    side.finish(timeout_s=30)
    assert "stray words" in capfd.readouterr().err


class TestOnWindows:
    @pytest.fixture
    def popen(self, monkeypatch):
        windows = SimpleNamespace(platform="win32", executable="python", path=[])
        monkeypatch.setattr(processes, "sys", windows)
        monkeypatch.setattr(subprocess, "Popen", popen := Mock())
        return popen

    @pytest.mark.parametrize(
        ("console", "independent", "flags"),
        [
            ([7], False, OWN_GROUP),
            ([], False, OWN_GROUP | HIDDEN_CONSOLE),
            ([7], True, OWN_GROUP | HIDDEN_CONSOLE | OUTSIDE_JOB),
        ],
    )
    def test_only_an_independent_one_leaves_the_console(
        self, popen, monkeypatch, console, independent, flags
    ):
        monkeypatch.setattr(processes, "console_processes", lambda: console)
        processes.SideProcess("module", independent=independent)
        assert popen.call_args.kwargs["creationflags"] == flags

    def test_a_job_that_cannot_be_left_does_not_prevent_the_start(self, popen):
        popen.side_effect = [PermissionError(), started := Mock()]
        assert processes.SideProcess("module", independent=True).process is started
        assert popen.call_args.kwargs["creationflags"] == OWN_GROUP | HIDDEN_CONSOLE

    @pytest.mark.parametrize("urgent", [False, True])
    def test_the_guardian_s_message_reaches_the_console_and_if_urgent_a_box(
        self, monkeypatch, urgent
    ):
        outside = Mock()
        for name in ("SideProcess", "pipe_to_parent", "print_on_console_of", "show_warning_box"):
            monkeypatch.setattr(announcer, name, getattr(outside, name))
        announcer.announce("words", [7, 8], urgent=urgent)
        [sent] = outside.SideProcess.return_value.pipe.send.call_args.args
        outside.pipe_to_parent.return_value.receive.return_value = sent
        announcer._deliver()
        outside.print_on_console_of.assert_called_once_with([7, 8], "packbench: words")
        assert outside.show_warning_box.called == urgent
