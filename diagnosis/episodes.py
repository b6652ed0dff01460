"""Folding what a diagnoser says, block by block, into one verdict for each episode."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from diagnosis.verdicts import Candidate, Verdict
from recordings import FAULT_KINDS, InputError, Layout, Signals


class Episodes:
    """Refuses verdicts that make no sense, for any pack or for the given one."""

    def __init__(self, layout: Layout | None = None) -> None:
        self._layout = layout
        self._latest: dict[Hashable, Verdict] = {}
        self._earliest_s: dict[Hashable, float] = {}

    def add(self, said: Iterable[Verdict], block: Signals | None = None) -> None:
        """Given the block that they answer, new verdicts cannot be dated outside it."""
        if not isinstance(said, Iterable):
            raise InputError(
                f"update() returned {said!r:.60}. Return a list of Verdict, empty if all is well."
            )
        for verdict in map(self._checked, said):
            key: Hashable = verdict.episode
            if key is None:
                key = verdict.kind, verdict.location, verdict.time_s
            if block is not None:
                verdict = self._dated(key, verdict, block)
            self._latest[key] = verdict

    def verdicts(self) -> list[Verdict]:
        """The latest word on each episode, in the order in which they were first reported."""
        return list(self._latest.values())

    def _dated(self, key: Hashable, verdict: Verdict, block: Signals) -> Verdict:
        if verdict.time_s > block.time_s[-1] and verdict.time_s > block.time_s.max():
            raise InputError(
                f"a verdict has time_s {verdict.time_s:g}, after the last row it was given, at "
                f"{block.time_s[-1]:g} s. Take it from block.time_s."
            )
        if key not in self._earliest_s:
            self._earliest_s[key] = float(np.fmin.reduce(block.time_s))
        earliest_s = self._earliest_s[key]
        return verdict if verdict.time_s >= earliest_s else replace(verdict, time_s=earliest_s)

    def _checked(self, verdict: Any) -> Verdict:
        """With numpy's numbers turned into Python's, so that it prints as JSON."""
        if not isinstance(verdict, Verdict):
            raise InputError(f"update() returned {verdict!r:.60} in place of a diagnosis.Verdict.")
        if (time_s := _number("time_s", verdict.time_s)) is None:
            raise InputError(f"a verdict has time_s {verdict.time_s}. Take it from block.time_s.")
        if not isinstance(verdict.episode, Integral | None):
            raise InputError(f"a verdict has episode {verdict.episode!r:.60}. Give an integer.")
        if not isinstance(verdict.candidates, Iterable):
            raise InputError("a verdict's candidates should be a tuple of Candidate, or empty.")
        return Verdict(
            *self._site((verdict.kind, verdict.location)),
            time_s,
            _number("onset_s", verdict.onset_s),
            _number("size", verdict.size),
            _number("cleared_s", verdict.cleared_s),
            tuple(map(self._site, verdict.candidates)),
            verdict.episode,
        )

    def _site(self, site: Any) -> Candidate:
        if not isinstance(site, tuple | list) or len(site) != 2:
            raise InputError(f"a verdict has the candidate {site!r:.60}. Give (kind, location).")
        kind, location = site
        if not isinstance(kind, str) or kind not in FAULT_KINDS:
            raise InputError(f"a verdict has the kind {kind!r:.60}. Use {', '.join(FAULT_KINDS)}.")
        places = FAULT_KINDS[kind].locations(self._layout) if self._layout else math.inf
        if not isinstance(location, Integral) or not 1 <= int(location) <= places:
            span = f"1 to {places}" if self._layout else "1"
            raise InputError(
                f"a verdict puts a {kind} at location {location!r:.60}. "
                f"Give a whole number, counting from {span}."
            )
        return Candidate(str(kind), int(location))


def _number(field: str, value: Any) -> float | None:
    if value is not None and not isinstance(value, Real):
        raise InputError(f"a verdict has {field} {value!r:.60}. Give a number.")
    return float(value) if value is not None and math.isfinite(value) else None
