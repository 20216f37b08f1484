"""A plan may give an indexed variable by index, as `fix` may."""

import pytest

import pyomo_ucb as ucb
from examples.bakery import m

DAYS = {"bread": [90, 150], "cake": [30, 10]}


@pytest.mark.parametrize(
    "plan", [{"bake": {"bread": 20, "cake": 20}}, {m.bake: 20}, {"bake[bread]": 20, "bake[cake]": 20}]
)
def test_every_spelling_is_the_same_plan(plan):
    problem = ucb.annotate(m.clone(), ["bake"], ["demand"], DAYS)
    assert ucb.evaluate(problem, plan).costs == pytest.approx([80 + 240 - 130, 80 + 120 - 130])


def test_a_misspelt_index_is_named():
    problem = ucb.annotate(m.clone(), ["bake"], ["demand"], DAYS)
    with pytest.raises(
        ucb.DataError, match=r"bake\[cakes\] is not a first-stage variable. Did you mean 'bake\[cake\]'"
    ):
        ucb.evaluate(problem, {"bake": {"bread": 20, "cakes": 20}})
