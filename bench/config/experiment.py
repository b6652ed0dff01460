"""The experiment file: what to play, and which faults to inject."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from bench.config.loading import ConfigFile, Source
from bench.paths import diagnoser_beside
from packbench.errors import did_you_mean
from packbench.settings import Keyword, OneOrMany, Settings, snake_case
from profiles import Step, Vehicle
from recordings import FAULT_KINDS


def _known_kind(kind: str) -> str:
    if kind not in FAULT_KINDS:
        raise ValueError(f"{kind!r} is not a kind of fault. {did_you_mean(kind, FAULT_KINDS)}")
    return kind


def _fraction(soc: float) -> float:
    if not 0 <= soc <= 1:
        raise ValueError(f"give a fraction from 0 to 1, as in `soc = 0.8`, not {soc:g}")
    return soc


PROVENANCE_KEYS = ("operator", "sample_id", "notes")
Text = Annotated[str, Field(coerce_numbers_to_str=True)]
Fraction = Annotated[float, AfterValidator(_fraction)]
Kind = Annotated[Keyword, AfterValidator(_known_kind)]
SignalValue = float | str
"""A number, or its name in the DBC."""


class FaultSite(Settings):
    """What a fault is, and where."""

    kind: Kind
    location: PositiveInt
    size: float | None = None

    @model_validator(mode="after")
    def _size_suits_kind(self) -> Self:
        kind = FAULT_KINDS[self.kind]
        if self.size is None:
            if kind.unit:
                raise ValueError(f"size is missing: give this {self.kind} a size in {kind.unit}")
        elif kind.unit is None:
            raise ValueError(f"size: {self.kind} has none; remove the key")
        elif self.size == 0 or (self.size < 0 and not kind.signed):
            wanted = "other than 0" if kind.signed else "above 0"
            raise ValueError(f"size: should be {wanted} {kind.unit}, not {self.size:g}")
        return self


class When(Settings):
    """A condition, which holds when all the keys that are given do."""

    step: PositiveInt | str | None = None
    """A step's number in the file, or its name."""
    soc_below: Fraction | None = None
    soc_above: Fraction | None = None
    cell_below_v: PositiveFloat | None = None
    cell_above_v: PositiveFloat | None = None
    discharge_above_a: NonNegativeFloat | None = None
    charge_above_a: NonNegativeFloat | None = None
    temperature_above_c: float | None = None

    @property
    def is_measured(self) -> bool:
        """Whether it takes a sample to tell, so that a fault can come only a tick later."""
        return self.given(*type(self).model_fields) != ["step"]

    def __str__(self) -> str:
        return " and ".join(f"{key} = {value}" for key, value in self if value is not None)

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not self.given(*type(self).model_fields):
            raise ValueError("give a condition, as in `when = { soc_below = 0.5 }`")
        return self


class ScheduledFault(FaultSite):
    """`[[fault]]`: a fault, and when it is on. With `when`, its times count from that moment."""

    start_s: NonNegativeFloat
    end_s: PositiveFloat | None = None
    ramp_s: NonNegativeFloat = 0.0
    every_s: PositiveFloat | None = None
    """Intermittent: on for `for_s` out of every `every_s`."""
    for_s: PositiveFloat | None = None
    when: When | None = None

    @model_validator(mode="before")
    @classmethod
    def _at_once_by_default(cls, contents: Any) -> Any:
        keys = set(map(snake_case, contents)) if isinstance(contents, Mapping) else set()
        return {**contents, "start_s": 0} if "when" in keys and "start_s" not in keys else contents

    @model_validator(mode="after")
    def _times_are_coherent(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError(f"end_s ({self.end_s:g}) should come after start_s ({self.start_s:g})")
        if (self.every_s is None) != (self.for_s is None):
            raise ValueError("an intermittent fault needs both every_s and for_s")
        if self.every_s and self.for_s and self.for_s >= self.every_s:
            raise ValueError("for_s should be shorter than every_s")
        if self.ramp_s and self.size is None:
            raise ValueError(f"ramp_s: {self.kind} has no size to ramp; remove the key")
        return self


class Provenance(ConfigFile):
    """The keys that say who tested what. They are recorded, and change nothing else."""

    operator: Text = ""
    sample_id: Text = ""
    notes: Text = ""

    def provenance(self) -> dict[str, str]:
        """Return those that were given."""
        return {key: text for key in PROVENANCE_KEYS if (text := getattr(self, key))}

    def with_provenance(self, **given: str | None) -> Self:
        """Return a copy in which these replace the file's own."""
        changes = {key: text for key, text in given.items() if text}
        return self.model_copy(update=changes) if changes else self


class Live(Settings):
    """Diagnosis while the experiment runs."""

    diagnoser: str = "default"
    calibration: str | None = None
    """A file from `packbench calibrate`, which also chooses the default diagnoser."""
    own_options: dict[str, Any] = Field({}, alias="options")
    stop_on: Annotated[tuple[Keyword, ...], OneOrMany] = ()
    """Kinds of verdict that end the run, or `any`."""
    isolate: bool = False
    """After a verdict with several candidates, switch the module so as to tell them apart."""
    hold_s: PositiveFloat = 10.0
    """How long isolation and self-test hold each switch state."""
    test_c_rate: float = Field(-1.0, ge=-10, le=10)
    """Their load, relative to one cell's capacity."""

    @property
    def options(self) -> dict[str, Any]:
        """The diagnoser's options, with its calibration."""
        return self.own_options | ({"calibration": self.calibration} if self.calibration else {})

    @model_validator(mode="after")
    def _kinds_are_known(self) -> Self:
        for kind in self.stop_on:
            if kind != "any":
                _known_kind(kind)
        return self


class Expectation(Settings):
    """`[[expect]]`: one thing that the BMS must do, or must not."""

    signal: str | None = None
    equals: SignalValue | None = None
    never_changes: bool = False
    opens: bool | None = None
    """Whether the circuit opens, as the measured current shows."""
    within_s: PositiveFloat | None = None
    after: Kind | None = None
    """With `location`, which fault `within_s` counts from. By default, the first."""
    location: PositiveInt | None = None
    cells_within_v: PositiveFloat | None = None

    @model_validator(mode="after")
    def _is_one_of_the_forms(self) -> Self:
        keys = {*self.given(*type(self).model_fields)}
        if self.within_s:
            fits = keys - {"within_s", "after", "location"} in ({"signal", "equals"}, {"opens"})
        else:
            forms = ({"signal", "never_changes"}, {"signal", "never_changes", "equals"})
            fits = keys in (*forms, {"cells_within_v"})
        if not (not keys if self.opens is False else fits):
            raise ValueError(
                "give signal, equals and within_s; or signal and never_changes = true; or "
                "opens = true and within_s; or opens = false; or cells_within_v"
            )
        return self


class Experiment(Provenance):
    """A checked experiment file: the steps to play, and the faults to inject."""

    title: str = ""
    sample_period_s: float | None = Field(None, ge=1e-6, le=3600)
    """By default 1 s, or 0.1 ms on a converter arm."""
    chamber_c: float | None = None
    soc: Annotated[tuple[Fraction, ...], OneOrMany, Field(min_length=1)] = (0.8,)
    """Where a virtual pack starts: one value, or one for each module."""
    vehicle: Vehicle = Vehicle()
    live: Live | None = None
    steps: tuple[Step, ...] = Field(alias="step", min_length=1)
    faults: tuple[ScheduledFault, ...] = Field((), alias="fault")
    expectations: tuple[Expectation, ...] = Field((), alias="expect")

    @property
    def live_anywhere(self) -> Live:
        """`live` or its defaults, with paths that work from any folder."""
        live = self.live or Live()
        calibration = live.calibration and str((self.folder / live.calibration).absolute())
        diagnoser = diagnoser_beside(self.folder, live.diagnoser)
        return live.model_copy(update={"diagnoser": diagnoser, "calibration": calibration})

    def with_calibration(self, path: Path | None) -> Self:
        """A copy whose live diagnoser has this calibration, if one is given."""
        if path is None:
            return self
        live = Live.model_validate(
            self.contents().get("live", {}) | {"calibration": str(path.absolute())}
        )
        return self.model_copy(update={"live": live})


def load_experiment(source: Source | Experiment) -> Experiment:
    """Read and check an experiment file, or a mapping with the same keys."""
    return source if isinstance(source, Experiment) else Experiment.load(source)
