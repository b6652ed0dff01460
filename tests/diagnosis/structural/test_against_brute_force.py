"""Small random models, against definitions applied to every subset of the equations."""

from functools import cache
from itertools import chain, combinations, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnosis import structural
from diagnosis.structural import Equation, Model, graph, msos, smallest

SWITCHES = st.dictionaries(st.sampled_from("ST"), st.booleans())


@st.composite
def models(draw, most=9, switched=False):
    unknowns = st.sets(st.sampled_from("uvwxyz"[: draw(st.integers(2, 6))]), max_size=3)
    rows = draw(st.lists(unknowns, min_size=most - 4, max_size=most))
    equations = [
        Equation(f"e{i}", tuple(sorted(row)), (f"f{i}",), when=draw(SWITCHES) if switched else {})
        for i, row in enumerate(rows)
    ]
    return Model(equations, rules=[{"S": False, "T": False}] if switched else ())


@cache
def rank(rows):
    if not rows:
        return 0
    first, *rest = rows
    matched = (1 + rank(tuple(tuple(y for y in row if y != x) for row in rest)) for x in first)
    return max([rank(tuple(rest)), *matched])


def redundancy(equations):
    return len(equations) - rank(tuple(equation.unknowns for equation in equations))


def subsets(items):
    return chain.from_iterable(combinations(items, n) for n in range(len(items) + 1))


def circuits(equations):
    found = []
    for subset in subsets(equations):
        names = frozenset(equation.name for equation in subset)
        if not any(smaller <= names for smaller in found) and redundancy(subset):
            found.append(names)
    return found


def legal_circuits(model):
    states = [{"S": s, "T": t} for s, t in product((False, True), repeat=2) if not (s and t)]
    valid = ([e for e in model.equations if e.when.items() <= s.items()] for s in states)
    return {found for equations in valid for found in circuits(equations)}


def not_isolable(model, sets):
    own = model.faults.values()
    return [[not any(f in s and g not in s for s in sets) for g in own] for f in own]


@pytest.mark.parametrize("scipy_from", [0, 2000])
@given(model=models(most=10))
def test_decomposition_and_isolability(scipy_from, model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(graph, "_SCIPY_FROM", scipy_from)
        parts, found = structural.decompose(model), structural.isolability(model)
    sets = circuits(model.equations)
    assert parts.redundancy == redundancy(model.equations)
    assert set(parts.overdetermined) == set().union(*sets)
    assert found.matrix().tolist() == not_isolable(model, sets)
    with_sensor = {x: redundancy(model.with_sensors([x]).equations) for x in model.unknowns}
    loose = {x for x, spare in with_sensor.items() if spare == parts.redundancy}
    assert set(parts.underdetermined) == {e.name for e in model.equations if loose & {*e.unknowns}}


@pytest.mark.parametrize("batch_redundancy", [0, 2, 9])
@given(model=models(most=11))
def test_every_set_is_listed_once(batch_redundancy, model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(msos, "_BATCH_REDUNDANCY", batch_redundancy)
        sets = structural.all_msos(model)
    listed = [sorted(mso.equations) for mso in sets]
    assert sorted(listed) == sorted(map(sorted, circuits(model.equations)))
    assert [sorted(f"e{i}" for i in row.nonzero()[0]) for row in sets.incidence()] == listed


@pytest.mark.parametrize("listing_sets", [0, 1000])
@given(model=models())
def test_smallest_for_each_fault(listing_sets, model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(smallest, "_LISTING_SETS", listing_sets)
        found = structural.smallest_for_each_fault(model)
    sets = circuits(model.equations)
    for fault, equation in model.faults.items():
        own = [names for names in sets if equation in names]
        assert (fault in found) == bool(own)
        if own:
            assert frozenset(found[fault].equations) in own
            assert len(found[fault]) == min(map(len, own))


@pytest.mark.parametrize("method", ["exact", "greedy"])
@given(model=models(most=10, switched=True), exclude=st.sampled_from([[], ["f1"]]))
def test_k_smallest_with_free_switches(method, model, exclude):
    own = [s for s in legal_circuits(model) if "e0" in s and not (exclude and "e1" in s)]
    found = structural.smallest_msos(model, "f0", 3, exclude=exclude, method=method, combine=10)
    assert [len(mso) for mso in found] == sorted(map(len, own))[:3]
    assert len({frozenset(mso.equations) for mso in found} & set(own)) == len(found)
    for mso in found:
        assert set(mso.equations) <= {e.name for e in model.in_state(mso.requirement).equations}


@given(models(switched=True))
def test_active_isolability(model):
    expected = not_isolable(model, legal_circuits(model))
    assert structural.active_isolability(model).matrix().tolist() == expected


@given(models(most=6))
def test_minimal_sensor_sets(model):
    offered = model.unknowns[:3]
    best = structural.isolability(model.with_sensors(offered * 2))

    def is_enough(sensors):
        found = structural.isolability(model.with_sensors(sensors))
        classes = [[f for f in group if f in found.faults] for group in best.classes]
        return found.classes == sorted(group for group in classes if group)

    choices = {tuple(sorted(sensors)) for sensors in subsets(offered * 2)}
    enough = [sensors for sensors in choices if is_enough(sensors)]
    minimal = [s for s in enough if not any(t in enough for t in subsets(s) if t != s)]
    assert sorted(structural.minimal_sensor_sets(model, offered)) == sorted(minimal)
