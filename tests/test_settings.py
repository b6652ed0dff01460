"""Every kind of settings file follows the same rules, and words its problems the same way."""

from typing import Literal

import pytest

import bench
import drivers
from packbench import InputError
from packbench.settings import Settings

PACK = {"cell": "nca-3200", "series": 2}


class Inner(Settings):
    size: float | tuple[float, ...] = 1.0


class Outer(Settings):
    delay_s: float
    order: Literal["day-first", "month-first"] | None = None
    inner: tuple[Inner, ...] = ()


def problems(**contents):
    with pytest.raises(InputError) as refused:
        Outer.checked(contents, "a.toml")
    return str(refused.value)


def test_spelling_and_quotes_do_not_matter():
    table = Outer.checked({"Delay-S": "3", " ORDER": "Day First"}, "a.toml")
    assert (table.delay_s, table.order) == (3.0, "day-first")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({}, "delay_s: is missing. Add it."),
        ({"delay_s": True}, "delay_s: should be a valid number, not true."),
        ({"delay_s": "3 s"}, "delay_s: should be a valid number, not '3 s'."),
        ({"delay_s": float("nan")}, "delay_s: should be a finite number, not nan."),
        ({"delay_s": 1, "Delay S": 2}, "delay_s is given twice, spelt two ways. Keep one."),
        ({"delay_s": 1, "inner": {}}, "inner: write [[inner]], with double brackets."),
        (
            {"delay_s": 1, "inner": [{}, {"Sise": 1}]},
            "inner 2, sise: unknown key. Did you mean size?",
        ),
        (
            {"delay_s": 1, "inner": [{"size": [1, "x"]}]},
            "inner 1, size 2: should be a valid number, not 'x'.",
        ),
    ],
)
def test_a_problem_is_told_once_with_its_place(contents, message):
    assert problems(**contents) == f"a.toml: {message}"


def test_all_problems_come_together():
    assert problems(order="week-first").startswith("a.toml has 2 problems:\n  - delay_s")


def test_what_loaded_in_the_first_release_still_loads():
    loaded = bench.load_bench({"Base": "virtual-2p6s", "Limits": {"Cell-Min-V": "2.6"}})
    assert loaded.limits.cell_min_v == 2.6
    driver = drivers.make_driver("espec", "chamber", {"port": "COM1", "timeout_s": True})
    assert driver.settings.timeout_s == 1


def test_the_simulation_follows_the_same_rules():
    loaded = bench.load_bench({"pack": PACK, "simulation": {"Noise-V": "0.001"}})
    assert loaded.simulation.noise_v == 0.001
