"""A value that is copied while the model is built is followed, or its place is named. A builder is always right."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pytest import approx
from shops import DEMANDS, best_selling, by_annotation, by_builder, plain_shop, shop

import pyomo_ucb as ucb


def with_limit(**declaration):
    def variant(demand):
        m = shop(demand)
        m.limit = pyo.Param(**{"mutable": True, **declaration})
        m.sales.setub(m.limit)
        return m

    return variant


def chain_through_a_block(demand):
    m = shop(demand)
    m.half = pyo.Param(mutable=True, initialize=m.demand / 2)
    m.b = pyo.Block()
    m.b.limit = pyo.Param([1, 2], mutable=True, default=lambda b, k: m.half + k)
    m.b.most = pyo.Constraint(expr=m.sales <= m.b.limit[2])
    return m


def moved_on_since(demand):
    m = with_limit(initialize=lambda m: m.demand / 2)(30.0)
    m.demand = demand
    return m


def expression_stored_in_a_param(demand):
    m = shop(demand)
    m.limit = pyo.Param([1], mutable=True, initialize=0)
    m.limit[1].set_value(m.demand / 2)
    m.most = pyo.Constraint(expr=m.sales <= m.limit[1])
    return m


@pytest.mark.parametrize(
    ("variant", "most"),
    [
        (with_limit(initialize=lambda m: 0.5 * m.demand), lambda d: d / 2),
        (with_limit(initialize=lambda m: max(pyo.value(m.demand) - 3, 4)), lambda d: max(d - 3, 4)),
        (chain_through_a_block, lambda d: d / 2 + 2),
        (moved_on_since, lambda d: d / 2),
        (expression_stored_in_a_param, lambda d: d / 2),
    ],
)
def test_derived_params_are_followed(variant, most):
    problem = by_annotation(variant)
    result = ucb.solve(problem, ucb.SAA())
    assert (result.objective, result.notes) == (approx(best_selling(most)), [])
    assert problem.model.demand.value == DEMANDS[0]
    plain = ucb.to_pyomo(problem)
    pyo.SolverFactory("highs").solve(plain)
    assert pyo.value(plain.cost) == approx(result.objective)


def test_an_affine_derived_param_keeps_every_formulation():
    formulation = ucb.TRO(1, ucb.Wasserstein(0.5))
    doubled = by_annotation(with_limit(initialize=lambda m: m.demand + 0), DEMANDS)
    assert ucb.solve(doubled, formulation).objective == approx(
        ucb.solve(by_annotation(plain_shop), formulation).objective
    )


def test_a_derived_param_that_was_set_since_keeps_its_value():
    problem = by_annotation(with_limit(initialize=lambda m: m.demand / 2))
    problem.model.limit = 7
    result = ucb.solve(problem, ucb.SAA())
    assert (result.objective, "limit has a rule" in " ".join(result.notes)) == (approx(-28), True)


def capped(m):
    return min(pyo.value(m.demand), 14)


def added(**components):
    def variant(demand):
        m = shop(demand)
        for name, make in components.items():
            m.add_component(name, make(m))
        return m

    return variant


def block_rule(b, k):
    b.most = pyo.Constraint(expr=b.model().sales <= capped(b.model()) + k)


def skipping(m):
    return m.sales <= 14 if pyo.value(m.demand) > 14 else pyo.Constraint.Skip


def listing_rule(m):
    yield m.sales <= capped(m)


def either(m):
    return [[m.sales <= capped(m)], [m.sales <= 0]]


def transformed(name):
    def variant(demand):
        m = shop(demand)
        m.bought = pyo.Var(bounds=(0, m.demand))
        m.most = pyo.Constraint(expr=m.sales <= m.bought)
        m.culprit = Disjunct()
        m.culprit.none = pyo.Constraint(expr=m.bought <= 0)
        m.other = Disjunct()
        m.other.some = pyo.Constraint(expr=m.bought <= 14)
        m.choice = Disjunction(expr=[m.culprit, m.other])
        pyo.TransformationFactory(name).apply_to(m)
        return m

    return variant


def same(m):
    return pyo.Constraint(expr=m.sales <= m.culprit)


def demand_too(m):
    return pyo.Constraint(expr=m.sales <= m.demand)


COPIES = {
    "constraint": added(culprit=lambda _: pyo.Constraint(rule=lambda m: m.sales <= capped(m))),
    "closure": added(culprit=lambda m: pyo.Constraint([0, 1], rule=lambda _, k: m.sales <= capped(m) + k)),
    "skip": added(culprit=lambda _: pyo.Constraint(rule=skipping), most=demand_too),
    "list": added(culprit=lambda _: pyo.ConstraintList(rule=listing_rule)),
    "bounds": added(culprit=lambda _: pyo.Var(bounds=lambda m: (0, capped(m))), most=same),
    "expression": added(culprit=lambda _: pyo.Expression(rule=capped), most=same),
    "immutable": added(culprit=lambda _: pyo.Param(initialize=capped), most=same),
    "block": added(culprit=lambda _: pyo.Block([0, 1], rule=block_rule)),
    "set": added(
        culprit=lambda _: pyo.Set(initialize=lambda m: range(int(capped(m)))),
        most=lambda m: pyo.Constraint(expr=m.sales <= len(m.culprit)),
    ),
    "filter": added(
        culprit=lambda _: pyo.Set(initialize=range(14), filter=lambda m, k: k < pyo.value(m.demand)),
        most=lambda m: pyo.Constraint(expr=m.sales <= len(m.culprit)),
    ),
    "range": added(
        culprit=lambda m: pyo.RangeSet(m.demand),
        most=lambda m: pyo.Constraint(expr=m.sales <= min(len(m.culprit), 14)),
    ),
    "disjunction": added(culprit=lambda _: Disjunction(rule=either)),
    "piecewise": added(
        culprit=lambda m: pyo.Piecewise(
            m.sales, m.stock, pw_pts=[0, 2, 5, 11, 14, 40], pw_constr_type="UB", f_rule=lambda m, x: min(x, capped(m))
        )
    ),
    "big-M": transformed("gdp.bigm"),
    "hull": transformed("gdp.hull"),
}


@pytest.mark.parametrize("variant", COPIES.values(), ids=COPIES)
def test_a_copy_is_refused_by_name_and_right_from_a_builder(variant):
    with pytest.raises(ucb.ModelError, match="culprit.*from_builder"):
        ucb.solve(by_annotation(variant), ucb.SAA())
    assert ucb.solve(by_builder(variant), ucb.SAA()).objective == approx(best_selling(lambda d: min(d, 14)))


@pytest.mark.parametrize(
    "copy", [lambda m: m.culprit.fix(m.demand), lambda m: m.culprit.setub(pyo.value(m.demand))], ids=["fix", "bound"]
)
def test_a_copy_outside_any_rule_is_noted(copy):
    problem = by_annotation(added(culprit=lambda _: pyo.Var(), most=same))
    copy(problem.model)
    assert any("culprit" in note and "from_builder" in note for note in ucb.solve(problem, ucb.SAA()).notes)


def test_a_coincidence_and_a_harmless_reading_refuse_nothing():
    def checked(m):
        assert pyo.value(m.demand) >= 0
        return m.sales <= m.demand

    variant = added(most=lambda _: pyo.Constraint(rule=checked), shelf=lambda m: pyo.Constraint(expr=m.sales <= 5))
    assert ucb.solve(by_annotation(variant), ucb.SAA()).objective == approx(best_selling(lambda d: min(d, 5)))


@pytest.mark.parametrize(("big_m", "is_noted"), [(2 * 5.0, True), (1.5 * 5.0, True), (13.7, False), (1000, False)])
def test_a_big_m_that_was_worked_out_beforehand_is_named(big_m, is_noted):
    m = plain_shop(5.0)
    m.open = pyo.Var(within=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.sales <= big_m * m.open)
    notes = ucb.solve(ucb.annotate(m, ["stock"], ["demand"], DEMANDS), ucb.SAA()).notes
    assert any("in switch" in note and "from_builder" in note for note in notes) == is_noted


@pytest.mark.parametrize("start", [lambda m: 0.9 * m.demand, lambda m: lambda m: pyo.value(m.demand) + 1])
def test_a_variable_that_is_fixed_where_the_param_put_it_is_refused(start):
    m = plain_shop(5.0)
    m.asked = pyo.Var(initialize=start(m))
    m.most = pyo.Constraint(expr=m.sales <= m.asked)
    problem = ucb.annotate(m, ["stock"], ["demand"], DEMANDS)
    m.asked.fix()
    with pytest.raises(ucb.ModelError, match=r"asked is fixed.*from_builder"):
        ucb.solve(problem)
    m.asked.fix(7)
    assert ucb.solve(problem).objective == approx(best_selling(lambda d: min(d, 7)))


def test_running_the_rules_again_leaves_the_model_and_its_generator_alone():
    rng, m = np.random.default_rng(0), plain_shop(5.0)
    m.noise = pyo.Param([1, 2], initialize=lambda m, k: rng.random())
    m.cuts = pyo.ConstraintList()
    m.action = pyo.BuildAction(rule=lambda m: m.cuts.add(m.stock <= 39 + rng.random()))
    state = rng.bit_generator.state
    assert ucb.solve(ucb.annotate(m, ["stock"], ["demand"], DEMANDS), ucb.SAA()).notes == []
    assert (len(m.cuts), rng.bit_generator.state) == (1, state)
