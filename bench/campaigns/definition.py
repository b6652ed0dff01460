"""The campaign file."""

from typing import Annotated, Any, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from bench.config.experiment import Kind, Provenance, When
from packbench.settings import OneOrMany, Settings

MAX_RUNS = 200_000
Numbers = Annotated[tuple[float, ...], OneOrMany]
Fraction = Annotated[float, Field(ge=0, le=1)]


class Range(Settings):
    min: float
    max: float
    log: bool = False

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min should not be above max")
        if self.log and self.min * self.max <= 0:
            raise ValueError("a logarithmic range cannot hold 0")
        return self


class Sweep(Settings):
    """Every combination of the lists. Without a kind, the runs are healthy."""

    kind: Annotated[tuple[Kind, ...], OneOrMany] = ()
    location: Annotated[tuple[int, ...], OneOrMany] = ()
    """Left out: every place that the pack has."""
    size: Numbers = ()
    start_s: Numbers = ()
    end_s: Numbers = ()
    duration_s: Numbers = ()
    ramp_s: Numbers = ()
    when: Annotated[tuple[When, ...], OneOrMany] = ()
    profile: Annotated[tuple[str, ...], OneOrMany] = ()
    soc: Numbers = ()
    chamber_c: Numbers = ()
    noise_v: Numbers = ()

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if empty := [key for key in self.model_fields_set if getattr(self, key) == ()]:
            raise ValueError(f"{empty[0]} is an empty list; give a value, or remove the key")
        if not self.kind and (stray := self.model_fields_set & {*FAULT_KEYS, "when"}):
            raise ValueError(f'{min(stray)} needs a kind, as in `kind = "short"`')
        if self.kind and not (self.start_s or self.when):
            raise ValueError("start_s is missing: say when the fault starts")
        if self.end_s and self.duration_s:
            raise ValueError("give end_s or duration_s, not both")
        return self


class Draw(Sweep):
    """`runs` cases, each value drawn from its list or range."""

    runs: int = Field(ge=1, le=MAX_RUNS)
    size: Range | Numbers = ()  # type: ignore[assignment]
    start_s: Range | Numbers = ()  # type: ignore[assignment]
    duration_s: Range | Numbers = ()  # type: ignore[assignment]
    ramp_s: Range | Numbers = ()  # type: ignore[assignment]
    soc: Range | Numbers = ()  # type: ignore[assignment]
    chamber_c: Range | Numbers = ()  # type: ignore[assignment]
    noise_v: Range | Numbers = ()  # type: ignore[assignment]


class Search(Settings):
    """Bisect for the mildest size that is still found in `found_rate` of the seeds."""

    kind: Kind
    location: int
    start_s: float
    size: Range
    found_rate: float = Field(0.9, gt=0, le=1)
    steps: int = Field(6, ge=1, le=20)
    when: When | None = None
    diagnoser: str | None = None
    """One of the campaign's. By default, the first."""

    @model_validator(mode="after")
    def _has_one_sign(self) -> Self:
        if self.size.min * self.size.max <= 0:
            raise ValueError("size: the range cannot hold 0")
        return self


class Thresholds(Settings):
    """What the first diagnoser must reach for the exit code to be 0."""

    min_found_rate: Fraction | None = None
    max_false_alarms: NonNegativeInt | None = None
    max_false_alarms_per_hour: NonNegativeFloat | None = None
    max_median_delay_s: NonNegativeFloat | None = None
    max_delay_s: NonNegativeFloat | None = None
    max_median_size_error: NonNegativeFloat | None = None
    max_failed_runs: NonNegativeInt = 0


class Conditioning(Settings):
    """How a real pack is brought back between runs."""

    c_rate: PositiveFloat = 0.5
    until_c_rate: PositiveFloat = 0.05
    rest_s: PositiveFloat | None = None
    """By default as long as the run, and at most ten minutes."""
    tolerance_c: PositiveFloat = 1.0


class Campaign(Provenance):
    """A checked campaign file."""

    title: str = ""
    experiment: str
    seeds: int = Field(1, ge=1, le=MAX_RUNS)
    healthy: bool = False
    diagnosers: Annotated[tuple[str | dict[str, Any], ...], OneOrMany, Field(min_length=1)] = (
        "default",
    )
    sweeps: tuple[Sweep, ...] = Field((), alias="sweep")
    draws: tuple[Draw, ...] = Field((), alias="sample")
    searches: tuple[Search, ...] = Field((), alias="search")
    thresholds: Thresholds | None = None
    conditioning: Conditioning = Conditioning()

    @model_validator(mode="after")
    def _has_runs(self) -> Self:
        if not (self.healthy or self.sweeps or self.draws or self.searches):
            raise ValueError("there is nothing to run; add a [[sweep]], or `healthy = true`")
        return self


FAULT_KEYS = ("kind", "location", "size", "start_s", "end_s", "duration_s", "ramp_s")
CONDITION_KEYS = ("profile", "soc", "chamber_c", "noise_v")
