"""Seeded plants against the same problems in plain Pyomo. benchmarks/differential.py runs many more."""

import pytest
import random_plants
from random_plants import CONTENDERS, judge


@pytest.mark.slow
@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.parametrize("seed", [*range(10), 912, 1351, 1720])  # the last three have free slacks and steep penalties
def test_a_random_plant_is_solved_unless_it_has_no_feasible_plan(seed, contender):
    verdict, grounds = judge(seed, contender)
    assert verdict in ("right", "refused"), grounds


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "contender"), [(142, "price"), (625, "price"), (119, "decompose")])
def test_a_squared_use_that_starts_near_zero_is_not_pinned_there(seed, contender):
    verdict, grounds = judge(seed, contender)
    assert verdict == "right", grounds


@pytest.mark.parametrize("shift", [0.05, 9])
def test_the_judge_finds_a_plan_that_is_off(shift, monkeypatch):
    _, inputs = random_plants.answer(random_plants.draw(0), "decompose")
    off = [[value - shift for value in own] for own in inputs]
    monkeypatch.setattr(random_plants, "answer", lambda *_: (None, off))
    assert judge(0, "price")[0] == "wrong"
