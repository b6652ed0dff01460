"""The manual's snippets and the examples run, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.M | re.S)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search('```python|title="run"', text_of(p))],
    ids=lambda p: p.name,
)
def test_snippets_run(page, scratch, cli):
    namespace = {"__name__": "snippet"}
    for language, title, code in BLOCK.findall(text_of(page)):
        if "." in title:
            (scratch / title).write_text(code, encoding="utf-8")
        if title.startswith("test_"):
            subprocess.run([sys.executable, "-m", "pytest", "-q", title], check=True)
        elif language == "sh" and title == "run":
            for line in code.splitlines():
                assert cli(*shlex.split(line, comments=True)[1:]).code == 0, line
        elif language == "python" and title != "sketch":
            exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", text_of(page))
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_lab_script(scratch, capsys):
    runpy.run_path("examples/lab_script.py")
    said = [line.partition(",")[0] for line in capsys.readouterr().out.splitlines()]
    assert said == ["short at 5", "open_cell at 1"]
    assert (scratch / "run_e.html").is_file()


def test_the_steered_run(scratch, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["steered_run.py"])
    runpy.run_path("examples/steered_run.py")
    _, verdict, found = capsys.readouterr().out.splitlines()
    assert verdict.startswith("short at 5") and found == "Found 1 of 1"


def test_the_notebook_runs_in_a_kernel(scratch):
    import nbformat
    from nbclient import execute

    notebook = execute(nbformat.read("examples/notebook.ipynb", 4), cwd=scratch)
    printed = [out.get("text") for cell in notebook.cells for out in cell.get("outputs", ())]
    assert "short at 5\n" in printed and (scratch / "notebook.html").is_file()
