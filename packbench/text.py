"""Turn a user's file into text, whatever saved it. Every reader decodes through here."""

import codecs
import errno
import gzip
import io
import logging
import re
import tomllib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any, cast

from packbench.errors import InputError

PathName = str | PathLike[str]

_MOST_CHARACTERS = 16_000_000
_SNIFFED_BYTES = 65_536
_MOST_EXPANSION, _EXPANSION_SPAN = 250, 8_000_000
"""No log packs that many times smaller over that many bytes, since its clock moves on."""
_DEEPEST_TOML = 50
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){200}""")
_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Any bytes decode in these code pages, so it takes an instrument's word to tell them.
_TELLTALES = {
    "gb18030": "℃|电压|电流|时间|電壓|時間",
    "cp932": "℃|電圧|電流|時間",
    "cp950": "電壓|電流|時間",
    "cp949": "전압|전류|시간",
    "cp1251": "(?i)напряж|время|ячейк",
}
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u00a0\u2212", "\"\"'' -")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not of the file's encoding are most often Windows' degree or micro sign."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("packbench.western", _as_western)


@contextmanager
def reading(path: PathName) -> Iterator[None]:
    """Turn the ways in which a file cannot be read into messages."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Split it, or thin its rows.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged ({error}). Copy it again.") from None
    except OSError as error:
        if error.errno == errno.ENOSPC:  # From writing what is read, so not this file's doing.
            raise InputError(f"The disk filled up while reading {path}. Make room.") from None
        cause = "it is a folder" if Path(path).is_dir() else error.strerror or error
        raise InputError(f"{path} cannot be read: {cause}. Give a readable file.") from None


class _SmallReads(io.BufferedReader):
    """Its position stays close to what has been unpacked of it."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(min(size, 8192) if size and size > 0 else size)


class _Unpacked(gzip.GzipFile):
    """Refuses a file that expands as only endless repetition does."""

    def __init__(self, path: PathName) -> None:
        self._path, self._packed = path, _SmallReads(io.FileIO(path))
        self._span_start, self._span_bytes = 0, 0
        super().__init__(fileobj=self._packed, mode="rb")

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(_EXPANSION_SPAN), b""))
        return self._counted(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(super().read1(size))

    def _counted(self, data: bytes) -> bytes:
        self._span_bytes += len(data)
        if self._span_bytes >= _EXPANSION_SPAN:
            if self._span_bytes > _MOST_EXPANSION * abs(self._packed.tell() - self._span_start):
                raise InputError(
                    f"{self._path} unpacks to over {_MOST_EXPANSION} times its size, the limit. "
                    "If it really is a log, unpack it first."
                )
            self._span_start, self._span_bytes = self._packed.tell(), 0
        return data

    def close(self) -> None:
        super().close()
        self._packed.close()


def open_bytes(path: PathName) -> IO[bytes]:
    """The file's contents, unpacked if it is gzipped."""
    with Path(path).open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], _Unpacked(path)) if packed else Path(path).open("rb")


def open_text(path: PathName) -> IO[str]:
    """Any kind of line end reads as a line feed."""
    with open_bytes(path) as file:
        encoding = _encoding(file.read(_SNIFFED_BYTES))
    return io.TextIOWrapper(open_bytes(path), encoding, errors="packbench.western")


class _Transcoded(io.RawIOBase):
    def __init__(self, text: IO[str]) -> None:
        self._text, self._waiting = text, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._waiting = self._waiting or self._text.read(len(buffer)).encode()
        part, self._waiting = self._waiting[: len(buffer)], self._waiting[len(buffer) :]
        buffer[: len(part)] = part
        return len(part)

    def close(self) -> None:
        self._text.close()
        super().close()


def open_utf8(path: PathName) -> IO[bytes]:
    """The text as UTF-8 whose lines end in a line feed, for parsers that want bytes. Most files
    are that already and are passed through, so `from_utf8` makes text of what is read."""
    with open_bytes(path) as file:
        head = file.read(_SNIFFED_BYTES)
    if _encoding(head) == "utf-8" and not re.search(b"\r[^\n]", head):
        return open_bytes(path)
    return io.BufferedReader(_Transcoded(open_text(path)))


def from_utf8(data: bytes) -> str:
    return data.decode(errors="packbench.western").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        for encoding, words in _TELLTALES.items():
            if re.search(words, head.decode(encoding, "replace")):
                return encoding
    return "utf-8"


def read_text(path: PathName) -> str:
    """The whole of a small file."""
    with reading(path), open_text(path) as file:
        text = file.read(_MOST_CHARACTERS + 1)
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path} is over 16 MB, the limit for such a file. Is it the right one?")
    return text


def read_toml(path: PathName) -> dict[str, Any]:
    """A file that is not valid as it stands is tried again without what pasting does to it."""
    text = read_text(path)
    _warn_of_code_page(path)
    too_deep = InputError(
        f"{path}: its keys or brackets nest too deeply, over {_DEEPEST_TOML} levels. Flatten them."
    )
    if _LONG_KEY.search(text):  # The parser's time grows with the square of a key's length.
        raise too_deep
    try:
        try:
            contents = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = _unpasted(text)
            contents = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None
    if _is_too_deep(contents):
        raise too_deep
    return contents


def _is_too_deep(contents: dict[str, Any]) -> bool:
    level: list[Any] = [contents]
    for _ in range(_DEEPEST_TOML):
        members = (value.values() if isinstance(value, dict) else value for value in level)
        level = [item for items in members for item in items if isinstance(item, dict | list)]
    return bool(level)


def _warn_of_code_page(path: PathName) -> None:
    with reading(path), open_bytes(path) as file:
        data = file.read()
    try:
        data.decode(_encoding(data[:_SNIFFED_BYTES]))
    except UnicodeDecodeError:
        logging.getLogger("packbench").warning(
            "%s is not UTF-8 and was read as Windows-1252, so its text may be garbled. "
            "Save it as UTF-8.",
            path,
        )


def _unpasted(text: str) -> str:
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text.translate(_TYPOGRAPHY))
    return re.sub(r"(?im)(?<==)[ \t]*(true|false)(?=[ \t]*(#|$))", lambda m: m[0].lower(), text)


def _advice(text: str, error: ValueError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    if "\\" in line and not line.isascii():
        remedy = "Save the file as UTF-8, and put a Windows path in single quotes."
    elif "\\" in line:
        remedy = "Put a Windows path in single quotes, as in 'C:\\data\\run.csv'."
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        remedy = "Write decimals with a point, as in 12.8."
    else:
        remedy = 'Write each setting once, as key = 1.5 or key = "text", with no unit after it.'
    return f" The line is {line[:80]!r}. {remedy}" if line else f" {remedy}"
