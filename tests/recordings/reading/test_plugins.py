"""Readers that other packages install."""

import json

import pytest

import recordings
from recordings import InputError
from recordings.tables.plugins import installed_readers
from tests.recordings.reading.logs import PLAIN, assert_is_the_log

READER = "import json\ndef read(path):\n    return json.loads(path.read_text())\n"


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (package := tmp_path / "own-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: own\nVersion: 1\n", encoding="utf-8")
    points = "[packbench.readers]\nown = own_reader:read\n"
    (package / "entry_points.txt").write_text(points, encoding="utf-8")
    (tmp_path / "own_reader.py").write_text(READER, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    installed_readers.cache_clear()
    yield
    installed_readers.cache_clear()


def test_its_columns_are_understood_like_any_tables(save):
    run = recordings.read(save(json.dumps(PLAIN, default=list), "run.OWN"))
    assert_is_the_log(run)
    assert run.format == "own"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "own_reader:read failed"),
        ('{"t": [1, 2], "v01": [3.7]}', "unequal"),
        ("{}", "no rows"),
    ],
)
def test_a_reader_that_fails_is_named(save, text, message):
    with pytest.raises(InputError, match=message):
        recordings.read(save(text, "run.own"))
