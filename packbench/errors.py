"""The exception for anything wrong with what a user gave us, and the wording of its messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from traceback import extract_tb

from packbench.name_clashes import PACKAGES

_UNITS = ("s", "a", "v", "w", "c", "ah", "hz", "ohm", "soc")


class InputError(ValueError):
    """A file or argument cannot be used. The message names the file, the place and the remedy."""


def refusal(origin: object, problems: Iterable[str]) -> InputError:
    """Make the error that lists all the problems of one file."""
    return InputError(listing(origin, problems))


def listing(origin: object, problems: Iterable[str]) -> str:
    """Join all the problems of one file or rig into one message."""
    lines = list(dict.fromkeys(line for problem in problems for line in problem.splitlines()))
    if len(lines) == 1:
        return f"{origin}: {lines[0]}"
    return "\n  - ".join([f"{origin} has {len(lines)} problems:", *lines])


def closest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """Find the known word that `word` is probably a misspelling of.

    A key that ends in a unit is not matched with one in another unit: that is no misspelling.
    """
    _, joined, unit = word.rpartition("_")
    has_unit = joined and unit in _UNITS
    alike = [name for name in known if not has_unit or name.rpartition("_")[2] == unit]
    return next(iter(get_close_matches(word, alike, 1, likeness)), None)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Suggest the closest known word or, if none is close, list them all."""
    choices = list(known)
    meant = closest(word, choices)
    return f"Did you mean {meant}?" if meant else f"Choose from: {', '.join(choices)}."


def describe_bug(error: BaseException) -> str:
    """Name an unforeseen exception, with the first line outside packbench that it came through."""
    frames = extract_tb(error.__traceback__)
    ours = {Path(__file__).parents[1] / name for name in ("packbench", *PACKAGES)}
    theirs = [frame for frame in frames if ours.isdisjoint(Path(frame.filename).parents)]
    place = f" ({theirs[0].filename}, line {theirs[0].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
