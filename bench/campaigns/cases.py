"""The runs that a campaign file stands for. Each one's name and seed come from itself alone."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from random import Random
from typing import Any

from bench.campaigns.definition import (
    CONDITION_KEYS,
    FAULT_KEYS,
    MAX_RUNS,
    Campaign,
    Draw,
    Range,
    Sweep,
)
from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.planning.checks import make_plan
from bench.planning.plan import Plan
from packbench.errors import refusal
from recordings import FAULT_KINDS, InputError, Layout

_MOST_PROBLEMS = 10


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Case:
    values: Mapping[str, Any]
    """What this run adds to, or changes in, the base experiment."""
    repeat: int
    place: str
    """Which table of the campaign file asks for it."""

    @property
    def name(self) -> str:
        site = [str(self.values[key]) for key in ("kind", "location") if key in self.values]
        site = ["search", *site] if self.place == "search" else site
        return "-".join([*(site or ["healthy"]), digest(self.values)[:8], str(self.repeat)])

    @property
    def seed(self) -> int:
        return int(digest(self.values, self.repeat)[:8], 16) >> 1

    def experiment(self, base: Experiment) -> Experiment:
        values, contents = self.values, base.contents()
        contents |= {key: values[key] for key in ("soc", "chamber_c") if key in values}
        if "profile" in values:
            contents["step"] = _with_profile(contents["step"], values["profile"])
        if fault := {key: values[key] for key in (*FAULT_KEYS, "when") if key in values}:
            if "duration_s" in fault:
                fault["end_s"] = fault.get("start_s", 0) + fault.pop("duration_s")
            contents["fault"] = [*contents.get("fault", []), fault]
        return Experiment.load(contents, base.folder, "one of its runs")

    def bench(self, base: Bench) -> Bench:
        if "noise_v" not in self.values:
            return base
        if not base.virtual:
            raise InputError("noise_v: only a virtual bench's noise can be set. Remove the key.")
        contents = base.contents()
        contents["simulation"]["noise_v"] = self.values["noise_v"]
        return Bench.load(contents, base.folder, base.origin)


def _with_profile(steps: list[dict[str, Any]], profile: str) -> list[dict[str, Any]]:
    return [
        {**step, "step": _with_profile(step["step"], profile)}
        if "step" in step
        else {**step, "profile": profile}
        if "profile" in step
        else step
        for step in steps
    ]


def cases_of(campaign: Campaign, layout: Layout) -> list[Case]:
    repeats = range(1, campaign.seeds + 1)
    cases = (
        Case(values, repeat, place)
        for place, values in _combinations(campaign, layout)
        for repeat in repeats
    )
    if len(listed := list(islice(cases, MAX_RUNS + 1))) > MAX_RUNS:
        raise InputError(f"{campaign.origin}: over {MAX_RUNS:,} runs. Use fewer seeds or values.")
    return list({case.name: case for case in listed}.values())


def _combinations(campaign: Campaign, layout: Layout) -> Iterator[tuple[str, dict[str, Any]]]:
    if campaign.healthy:
        yield "healthy", {}
    for number, sweep in enumerate(campaign.sweeps, 1):
        for kind in sweep.kind or [None]:
            axes = _axes(sweep, kind, layout)
            for values in product(*axes.values()):
                yield f"sweep {number}", dict(zip(axes, values, strict=True))
    for number, draw in enumerate(campaign.draws, 1):
        # Seeded by what is drawn from, so that asking for more runs keeps the earlier ones.
        random = Random(digest(draw.model_dump(exclude={"runs"}, exclude_unset=True)))
        for _ in range(draw.runs):
            axes = _axes(draw, _drawn(draw.kind or [None], random), layout)
            yield f"sample {number}", {key: _drawn(axis, random) for key, axis in axes.items()}


def _axes(table: Sweep | Draw, kind: str | None, layout: Layout) -> dict[str, Any]:
    axes = {key: axis for key in FAULT_KEYS + CONDITION_KEYS if (axis := getattr(table, key))}
    if table.when:
        axes["when"] = [when.model_dump(exclude_none=True) for when in table.when]
    if kind:
        axes["kind"] = [kind]
        axes.setdefault("location", range(1, max(FAULT_KINDS[kind].locations(layout), 1) + 1))
        if FAULT_KINDS[kind].unit is None:
            axes.pop("size", None)
    return axes


def _drawn(axis: Any, random: Random) -> Any:
    share = random.random()  # The one method whose sequence Python promises to keep.
    if not isinstance(axis, Range):
        return axis[int(share * len(axis))]
    return between(axis.min, axis.max, share, axis.log)


def between(low: float, high: float, share: float, log: bool) -> float:
    value = low * math.pow(high / low, share) if log else low + share * (high - low)
    return float(f"{value:.4g}")


def plan_cases(
    campaign: Campaign, cases: list[Case], experiment: Experiment, bench: Bench
) -> dict[str, Plan]:
    """Check every run before the first is made. Return each one's plan, by name."""
    plans: dict[str, Plan] = {}
    problems: dict[str, None] = {}
    if not any("profile" in case.values for case in cases) or _plays_a_profile(experiment):
        by_values: dict[str, Plan] = {}
        for case in cases:
            try:
                if (key := digest(case.values)) not in by_values:
                    by_values[key] = make_plan(case.experiment(experiment), case.bench(bench))
                plans[case.name] = by_values[key]
            except InputError as error:
                problems[f"{case.place}: {' '.join(str(error).split())}"] = None
            if len(problems) >= _MOST_PROBLEMS:
                break
    else:
        problems[f"profile: {experiment.origin} has no profile step to change. Add one."] = None
    if problems:
        raise refusal(campaign.origin, problems)
    return plans


def _plays_a_profile(experiment: Experiment) -> bool:
    steps = experiment.contents()["step"]
    return _with_profile(steps, "") != steps
