import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator, vendor, vendor_costs, vendor_problem
from planning import demands, shop, shop_problem

import pyomo_ucb as ucb
from pyomo_ucb.report.indexed import split_name

DEMANDS = np.arange(1.0, 11.0)


def ways_in(rows):
    m = shop()
    return {
        "annotate": lambda: ucb.annotate(m, [m.order, m.loan], [m.demand], rows),
        "builder": lambda: ucb.from_builder(lambda row: shop(demand=row), ["order", "loan"], rows),
        "creator": lambda: as_creator(lambda row: shop(demand=row), rows, lambda m: [m.order, m.loan]),
    }


@pytest.mark.parametrize("way", ["annotate", "builder", "creator"])
def test_the_second_stage_and_the_expressions_of_every_observation(way):
    rows = demands(7)
    result = ucb.solve(ways_in(rows)[way]())
    sold = np.minimum(rows, [result.first_stage[f"order[item{at}]"] for at in range(3)])
    recourse = result.to_frame("recourse")
    assert list(recourse)[1:] == ["variable", "component", "index_1", "value"]
    assert recourse.query("component == 'sold'").value.to_numpy().reshape(7, 3) == pytest.approx(sold)
    table = result.to_frame("expressions")
    assert list(table)[1:] == ["spend", "revenue[item0]", "revenue[item1]", "revenue[item2]", "fill_rate"]
    assert table.fill_rate.to_numpy() == pytest.approx(sold.sum(axis=1) / rows.sum(axis=1))
    others = table.spend + result.first_stage["loan"] + 2 * sold.sum(axis=1) / 11.3
    assert (table.filter(like="revenue").sum(axis=1) - others).to_numpy() == pytest.approx(result.costs)
    assert sum(result._explanation.objective_terms().values()) == pytest.approx(result.sample_average)


def test_the_second_stages_of_many_observations():
    many = np.random.default_rng(0).gamma(4, 2, 9000)
    result = ucb.solve(vendor_problem(many))
    short = result.to_frame("recourse").value.to_numpy()
    assert short == pytest.approx(np.maximum(many - result.first_stage["order"], 0), abs=1e-9)


def test_expressions_are_those_of_the_model_as_it_was_solved_and_leave_it_alone():
    m = vendor()
    m.price = pyo.Param(mutable=True, initialize=3)
    m.double = pyo.Param(mutable=True, initialize=lambda m: 2 * m.demand)
    m.row = pyo.Expression(expr=m.price * m.short + m.double)
    m.odd = pyo.Expression(expr=pyo.sqrt(m.short) + m.order / (m.demand - 1))
    result = ucb.solve(vendor_problem(DEMANDS, m))
    m.price, m.odd.expr = 100, 0
    table, short = result.to_frame("expressions"), np.maximum(DEMANDS - 8, 0)
    assert table.row.to_numpy() == pytest.approx(3 * short + 2 * DEMANDS)
    assert table.odd.to_numpy() == pytest.approx([np.nan, *(short[1:] ** 0.5 + 8 / (DEMANDS[1:] - 1))], nan_ok=True)
    assert (m.order.value, m.short.value, m.demand.value) == (None, None, 10)


def test_a_builder_that_has_changed_since_the_solve_is_noticed():
    prices = {"short": 4}

    def build(row):
        m = vendor(row[0])
        m.penalty = pyo.Expression(expr=prices["short"] * m.short)
        m.cost.expr = m.order + m.penalty
        return m

    result = ucb.solve(ucb.from_builder(build, "order", DEMANDS[:, None]))
    prices["short"] = 9
    with pytest.raises(ucb.ModelError, match="has changed"):
        result.to_frame("expressions")


def test_names_are_split_into_the_indices_that_made_them():
    keys = [("a,b", 1), ("1", -2), ("it's [x]", 2.5), ("New York", "2024-01-05")]
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(["north"])
    m.plant["north"].ship = pyo.Var(keys)
    found = [split_name(variable.name) for variable in m.plant["north"].ship.values()]
    assert found == [("plant.ship", ("north", *key)) for key in keys]


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_fix_is_the_same_as_fixing_in_the_model(method):
    problem, fixed = shop_problem(), shop_problem()
    fixed.model.order["item0"].fix(3)
    result = ucb.solve(problem, ucb.APUB(), method=method, fix={problem.model.order: {"item0": 3}}, certify=False)
    assert result.objective == pytest.approx(ucb.solve(fixed, ucb.APUB(), certify=False).objective, rel=1e-5)
    assert result.first_stage["order[item0]"] == 3
    assert "order[item0] = 3" in result.notes[0]
    assert not problem.model.order["item0"].fixed


@pytest.mark.parametrize("way", ["annotate", "builder", "creator"])
def test_fix_holds_on_fitted_scenarios_and_does_not_outlast_the_call(way):
    problem = ways_in(demands(8))[way]()
    result = ucb.solve(problem, ucb.Smoothed(16), fix={"order": {"item0": 1, "item1": 2}})
    assert [result.first_stage[f"order[item{at}]"] for at in (0, 1)] == [1, 2]
    assert ucb.solve(problem).first_stage["order[item0]"] > 5


def test_fixing_everything_evaluates_the_decision():
    result = ucb.solve(vendor_problem(DEMANDS), fix={"order": 4})
    assert result.costs == pytest.approx(vendor_costs(4, DEMANDS))


@pytest.mark.parametrize(
    ("fix", "error", "words"),
    [
        ({"ordr[item0]": 1}, ucb.DataError, r"order\[item0\]"),
        ({"sold": 1}, ucb.DataError, "not a first-stage variable"),
        ({"loan": "much"}, ucb.DataError, "finite number"),
        ({"loan": 0.5}, ucb.InfeasibleError, "an integer from 0 to 2"),
        ({"order": 100}, ucb.InfeasibleError, r"fix, which holds order\[item0\] = 100"),
        (["loan"], ucb.OptionError, "must be a dict"),
    ],
)
def test_a_fix_that_cannot_be_used_is_refused(fix, error, words):
    with pytest.raises(error, match=words):
        ucb.solve(shop_problem(integer=True), fix=fix)


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_a_stopped_solve_is_no_worse_than_its_start(method):
    problem = shop_problem()
    best = ucb.solve(problem)
    result = ucb.solve(problem, method=method, start=best, max_iterations=1, fallback=False)
    assert result.objective >= best.objective - 1e-9
    assert (result.stages[0].method, result.stages[0].objective) == ("start", pytest.approx(best.objective))


def test_a_poor_start_does_not_change_the_optimum():
    problem = shop_problem()
    best = ucb.solve(problem).objective
    assert ucb.solve(problem, start={"loan": 1}, method="lshaped").objective == pytest.approx(best)
    infeasible = ucb.solve(problem, start={"order": 100})
    assert infeasible.objective == pytest.approx(best)
    assert "breaks budget" in infeasible.notes[0]
