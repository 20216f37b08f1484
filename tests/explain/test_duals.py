import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, needs_mpi, python, sampled, vendor, vendor_problem
from planning import demands, one_sided_rates, shop, shop_problem

import pyomo_ucb as ucb
from pyomo_ucb.explain import explanation

SMOOTH = ["budget", "shelf", "market[item0]", "haul"]


def assert_are_rates(duals, objective, names, **keywords):
    """At a kink, any value between the two one-sided rates is a dual."""
    for name in names:
        rates = one_sided_rates(objective, name, **keywords)
        assert rates[0] - 1e-3 <= duals[name] <= rates[-1] + 1e-3, name


def optimum(formulation, **model):
    return lambda shift: ucb.solve(shop_problem(shift=shift, **model), formulation, gap=1e-10, certify=False).objective


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_the_newsvendor_is_at_a_kink_and_its_dual_is_the_cost_of_ordering(method):
    """Any one basis of each scenario gives 4 times the share of shortages, which is 4·2/10 or 4·3/10."""
    result = ucb.solve(vendor_problem(np.arange(1.0, 11.0)), method=method, fallback=method == "ph")
    assert result.duals == pytest.approx({"cover": 1.0})


@pytest.mark.parametrize(
    "formulation",
    [ucb.SAA(), ucb.APUB(), ucb.TRO(0.5, ucb.CVaR(0.8)), ucb.TRO(1, ucb.PhiDivergence("kl", 0.1))],
    ids=repr,
)
def test_duals_are_finite_differences(formulation):
    duals = ucb.solve(shop_problem(), formulation, method="lshaped", certify=False).duals
    assert duals["budget"] > 0.1
    assert_are_rates(duals, optimum(formulation), [*SMOOTH, "balance[item1]"])


@pytest.mark.parametrize(
    "formulation",
    [
        ucb.TRO(0.5, ucb.Wasserstein(1)),
        pytest.param(ucb.TRO(0.5, ucb.MeanInterval(0.9)), marks=pytest.mark.long),
        pytest.param(ucb.HoeffdingUCB(), marks=pytest.mark.long),
        pytest.param(ucb.BettingUCB(), marks=pytest.mark.long),
        pytest.param(ucb.Smoothed(64), marks=pytest.mark.long),
    ],
    ids=repr,
)
def test_a_worst_case_off_the_sample_has_duals_too(formulation):
    duals = ucb.solve(shop_problem(), formulation).duals
    assert_are_rates(duals, optimum(formulation), ["budget", "market[item0]"], sides=[1])


MARKS = {"expectation": ["served"], "cvar": {"served": 0.5}, "chance": {"served": 0.8}}


@pytest.mark.parametrize("formulation", [ucb.SAA(), pytest.param(ucb.APUB(0.8, 200), marks=pytest.mark.long)], ids=repr)
@pytest.mark.parametrize("kind", MARKS)
def test_a_constraint_across_scenarios_has_a_dual(kind, formulation):
    def solved(shift):
        m = shop(shift=shift, integer=True)
        m.served = pyo.Constraint(expr=m.sold["item1"] >= 0.3 * m.demand["item1"] + shift.get("served", 0))
        problem = ucb.annotate(m, [m.order, m.loan], [m.demand], demands(12), **{kind: MARKS[kind]})
        return ucb.solve(problem, formulation, gap=1e-9, certify=False)

    duals = solved({}).duals
    assert duals["served"] < -0.1
    assert_are_rates(duals, lambda shift: solved(shift).objective, ["served", "budget", "market[item0]"])


def test_the_scenario_approach_has_duals():
    def solved(shift):
        m = vendor()
        m.short.fix(0)
        m.cover.set_value(m.order >= m.demand + shift.get("cover", 0))
        return ucb.solve(vendor_problem(np.arange(1.0, 31.0), m), ucb.ScenarioApproach("cover", discard=2))

    assert solved({}).duals == pytest.approx({"cover": 1.0})
    assert one_sided_rates(lambda shift: solved(shift).objective, "cover") == pytest.approx([1, 1])


def test_integers_are_held_fixed_and_a_note_says_so():
    model = {"count": 8, "integer": True, "trucks": True}
    result = ucb.solve(shop_problem(**model))
    assert result.duals["haul"] == 0  # with trucks in fractions it is -2 / 11.3
    assert_are_rates(result.duals, optimum(ucb.SAA(), **model), ["budget"])
    assert any("integer variable held fixed" in note for note in result.notes)
    continuous = ucb.solve(shop_problem())
    assert continuous.duals["haul"] == pytest.approx(-2 / 11.3)
    assert continuous.notes == []


def test_builders_creators_and_unequal_probabilities_give_the_same_duals():
    rows, weights = demands(6), np.array([1, 2, 1, 3, 1, 1])
    m = shop()
    weighted = ucb.annotate(m, [m.order, m.loan], [m.demand], rows, probabilities=weights / weights.sum())
    repeated = np.repeat(rows, weights, axis=0)
    built = ucb.from_builder(lambda row: shop(demand=row), ["order", "loan"], repeated)
    created = as_creator(lambda row: shop(demand=row), repeated, lambda m: [m.order, m.loan])
    expected = ucb.solve(weighted).duals
    for problem in (built, created):
        duals = ucb.solve(problem).duals
        assert duals.keys() == expected.keys()
        assert [duals[name] for name in SMOOTH] == pytest.approx([expected[name] for name in SMOOTH])


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_duals_are_in_the_users_units(scale):
    m = vendor()
    m.cover.set_value(1000 * (m.order + m.short) >= 1000 * m.demand)
    m.cost.expr = scale * m.cost.expr
    assert ucb.solve(vendor_problem(np.arange(1.0, 11.0), m)).duals["cover"] in (
        pytest.approx(scale / 1000),
        pytest.approx(-scale / 1000),  # Pyomo may hold `a >= b` as `b - a <= 0`
    )


def test_the_dual_suffix_is_filled_as_pyomo_would():
    m = shop()
    m.flipped = pyo.Constraint(expr=m.order["item1"] >= 0.3 * m.order["item0"])
    m.ranged = pyo.Constraint(expr=(1, m.order["item2"], 12))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("highs").solve(m)
    expected = {constraint.name: dual for constraint, dual in m.dual.items()}
    assert min(abs(expected[name]) for name in ("flipped", "ranged")) > 0.01
    m.dual.clear()
    ucb.solve(ucb.annotate(m, [m.order, m.loan], [m.demand], np.full((2, 3), 20.0))).load(m)
    found = {constraint.name: dual for constraint, dual in m.dual.items()}
    assert found.keys() == expected.keys()
    for name in ("budget", "flipped", "ranged", "haul"):
        assert found[name] == pytest.approx(expected[name])


@pytest.mark.long
def test_a_nonlinear_model_has_duals():
    if not pyo.SolverFactory("pounce").available(exception_flag=False):
        pytest.skip("there is no nonlinear solver")
    m = pyo.ConcreteModel()
    m.demand, m.order, m.miss = pyo.Param(mutable=True, initialize=1), pyo.Var(), pyo.Var()
    m.limit = pyo.Constraint(expr=m.order <= 2)
    m.balance = pyo.Constraint(expr=m.miss + m.order == m.demand)
    m.cost = pyo.Objective(expr=m.miss**2)
    result = ucb.solve(ucb.annotate(m, [m.order], [m.demand], [3.0, 4.0, 8.0]), solver="pounce")
    assert result.duals == pytest.approx({"limit": -6.0, "balance": 6.0}, rel=1e-3)  # 2 (mean demand - limit)


def test_a_solve_computes_no_duals_and_a_saved_result_keeps_them(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(explanation, "extensive_duals", None)
        result = ucb.solve(sampled("product_mix", 20), ucb.APUB())
        assert "optimal" in str(result)
    result.save(tmp_path / "result.json")
    assert ucb.Result.read(tmp_path / "result.json").duals == result.duals != {}
    assert pickle.loads(pickle.dumps(result)).duals == result.duals


def test_a_large_result_is_saved_without_waiting_for_its_duals(monkeypatch, tmp_path):
    monkeypatch.setattr(explanation, "_BRIEF_NONZEROS", 0)
    result = ucb.solve(shop_problem())
    result.save(tmp_path / "result.json")
    with pytest.raises(ucb.OptionError, match="saved without duals"):
        _ = ucb.Result.read(tmp_path / "result.json").duals
    asked = result.duals
    result.save(tmp_path / "result.json")
    assert ucb.Result.read(tmp_path / "result.json").duals == asked


ON_THE_LAST_RANK = """
import sys; sys.path.insert(0, "tests/explain")
import numpy as np, pyomo_ucb as ucb
from common import as_creator
from mpi4py import MPI
from planning import demands, shop, shop_problem
built = ucb.from_builder(lambda row: shop(demand=row), ["order", "loan"], demands(9))
created = as_creator(lambda row: shop(demand=row), demands(9), lambda m: [m.order, m.loan])
for problem in (shop_problem(9), built, created):
    for formulation in (ucb.SAA(), ucb.Smoothed(16)):
        alone, together = (ucb.solve(problem, formulation, comm=comm) for comm in (MPI.COMM_SELF, None))
        if MPI.COMM_WORLD.rank == 1:
            assert together.duals.keys() == alone.duals.keys()
            assert np.isclose(together.duals["budget"], alone.duals["budget"])
            assert np.allclose(together.to_frame("expressions").spend, alone.to_frame("expressions").spend)
            print("agreed")
"""


@needs_mpi
@pytest.mark.long
def test_one_rank_alone_may_ask():
    done = python("-c", ON_THE_LAST_RANK, ranks=2, timeout=100)
    assert done.stdout.count("agreed") == 6, done.stderr
