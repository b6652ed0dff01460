from textwrap import dedent

import pytest

import recordings


@pytest.fixture
def save(tmp_path):
    """Write text, less its indentation, or bytes. The name never tells what a file is."""

    def write(content, name="file.dat"):
        path = tmp_path / name
        data = content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode()
        path.write_bytes(data)
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **mapping: recordings.read(save(content), mapping=mapping or None)


@pytest.fixture
def small_chunks(monkeypatch):
    """A few rows a block, so that whatever is carried from block to block is tested."""
    monkeypatch.setattr("recordings.tables.delimited._CHUNK_BYTES", 40)


def said(recording, *words):
    return any(all(word in note for word in words) for note in recording.notes)
