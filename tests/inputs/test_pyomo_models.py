"""Models as people write them, and the faults that users of similar tools have met."""

import gc
import weakref

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, as_creator, mirrored, sampled, vendor, vendor_costs, vendor_problem

import pyomo_ucb as ucb

DEMANDS = [3.0, 9, 5, 7, 1]
BEST = vendor_costs(7, DEMANDS).mean()
every_method = pytest.mark.parametrize("method", [*METHODS, "ph"])


def both_ways(build, rows, first_stage):
    model = build(rows[0])
    return ucb.annotate(model, first_stage(model), [model.demand], rows), as_creator(build, rows, first_stage)


def assert_solves(problems, method, value, decision):
    for problem in problems:
        result = ucb.solve(problem, ucb.SAA(), method=method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(value, rel=2e-6))
        assert {name: result.first_stage[name] for name in decision} == pytest.approx(decision, abs=1e-3)
    return result


@every_method
def test_idle_and_free_of_cost_variables(method):
    def build(demand):
        m = vendor(demand)
        m.idle, m.copy = pyo.Var(bounds=(2, 5)), pyo.Var()
        m.same = pyo.Constraint(expr=m.copy >= m.order)
        return m

    result = assert_solves(both_ways(build, DEMANDS, lambda m: [m.order, m.idle, m.copy]), method, BEST, {"order": 7})
    assert 2 <= result.first_stage["idle"] <= 5
    assert result.first_stage["copy"] >= 7 - 1e-3


@every_method
def test_fixed_middle_variable_and_split_component(method):
    def build(demand):
        m = pyo.ConcreteModel()
        m.demand, m.x = pyo.Param(mutable=True, initialize=demand), pyo.Var([1, 2, 3, 4], bounds=(0, 20))
        m.x[2].fix(4)
        m.cover = pyo.Constraint(expr=m.x[1] + m.x[4] >= m.demand)
        m.cost = pyo.Objective(expr=m.x[1] + m.x[4] * m.x[2] - m.x[3])
        return m

    problems = both_ways(build, DEMANDS, lambda m: [m.x[1], m.x[2], m.x[3]])
    result = assert_solves(problems, method, BEST - 20, {"x[1]": 7, "x[2]": 4, "x[3]": 20})
    assert result.recourse(1) == pytest.approx({"x[4]": 2}, abs=1e-3)


@every_method
def test_first_stage_is_matched_by_name(method):
    def build(demand):
        m = vendor(demand)
        m.other = pyo.Var(bounds=(1, 2))
        m.cost.expr += m.other
        return m

    problem = as_creator(build, DEMANDS, lambda m: [m.order, m.other][:: 1 if m.demand.value < 6 else -1])
    assert_solves([problem], method, BEST + 1, {"order": 7, "other": 1})


@every_method
def test_a_param_that_is_zero_at_first(method):
    def build(demand):
        m = vendor(demand)
        m.cover.set_value(m.demand * m.order + m.short >= 2 * m.demand)
        return m

    assert_solves(both_ways(build, [0.0, 3, 6], lambda m: [m.order]), method, 2, {"order": 2})


def test_each_solve_sees_the_model_as_it_is():
    model = vendor()
    problem = vendor_problem(DEMANDS, model)
    values = [ucb.solve(problem).objective]
    model.order.fix(2)
    values.append(ucb.solve(problem).objective)
    model.order.unfix()
    assert [*values, ucb.solve(problem).objective] == pytest.approx([BEST, vendor_costs(2, DEMANDS).mean(), BEST])
    assert (model.demand.value, model.order.value, model.short.value) == (10, 2, None)


@pytest.mark.parametrize("method", METHODS)
def test_blocks_expressions_ranges_and_uncertainty_everywhere(method):
    m, keys = pyo.ConcreteModel(), [("a b", 1), ("c", 2)]
    m.p = pyo.Param(["cost", "need", "cap"], mutable=True, initialize=1)
    m.shop = pyo.Block()
    m.shop.buy = pyo.Var(keys, within=pyo.NonNegativeIntegers, bounds=(0, 6))
    m.shop.late = pyo.Var(bounds=(None, 5 * m.p["cap"]))
    m.shop.stock = pyo.Expression(expr=m.p["cap"] * m.shop.buy["a b", 1] + m.shop.buy["c", 2] / m.p["cost"])
    m.shop.need = pyo.Constraint(
        expr=(m.p["need"] * m.p["cap"], m.shop.stock + pyo.sqrt(m.p["cost"]) * m.shop.late, 40)
    )
    m.gain = pyo.Objective(
        expr=7 - 0.6 * m.shop.buy["c", 2] - m.p["cost"] ** 2 * m.shop.late - 2.9 * m.shop.buy["a b", 1],
        sense=pyo.maximize,
    )
    data = np.random.default_rng(0).uniform([1, 4, 1], [2, 9, 2], (9, 3))
    cost, need, cap = data.T

    def profit(a, c):
        late = (need * cap - cap * a - c / cost) / np.sqrt(cost)
        return (7 - 0.6 * c - cost**2 * late - 2.9 * a).mean() if (late <= 5 * cap).all() else -np.inf

    result = ucb.solve(ucb.annotate(m, m.shop.buy[...], "p", data), method=method)
    assert result.objective == pytest.approx(max(profit(a, c) for a in range(7) for c in range(7)))
    result.load(m)
    assert profit(m.shop.buy["a b", 1].value, m.shop.buy["c", 2].value) == pytest.approx(result.objective)


@pytest.mark.parametrize(
    "formulation",
    [
        ucb.SAA(),
        ucb.APUB(),
        ucb.TRO(0.5, ucb.Wasserstein(2)),
        ucb.TRO(0.5, ucb.MeanVariance()),
        ucb.RobustSAA(),
        ucb.HoeffdingUCB(),
    ],
    ids=repr,
)
def test_maximising_mirrors_minimising(formulation):
    problem = sampled("newsvendor", 40)
    low, high = ucb.solve(problem, formulation), ucb.solve(mirrored(problem), formulation)
    assert [high.objective, high.bound, *high.costs] == pytest.approx([-low.objective, -low.bound, *-low.costs])
    if low.certificate:
        assert high.certificate.value == pytest.approx(-low.certificate.value)
        assert "at least" in high.certificate.statement


@every_method
def test_unequal_probabilities_are_honoured(method):
    weighted = vendor_problem([3.0, 9, 5], probabilities=[0.5, 0.125, 0.375])
    repeated = vendor_problem([3.0] * 4 + [9] + [5] * 3)
    for formulation in (ucb.SAA(), ucb.TRO(0.7, ucb.PhiDivergence("kl", 0.2)), ucb.TRO(0.7, ucb.Wasserstein(0.5))):
        assert ucb.solve(weighted, formulation, method=method).objective == pytest.approx(
            ucb.solve(repeated, formulation).objective, rel=3e-6
        )


@pytest.mark.parametrize(
    "formulation",
    [ucb.APUB(), ucb.RobustSAA(), ucb.HoeffdingUCB(), ucb.ScenarioApproach("cover"), ucb.Validated("cover")],
    ids=repr,
)
def test_unequal_probabilities_are_refused_by_guarantees(formulation):
    with pytest.raises(ucb.DataError, match="equally likely"):
        ucb.solve(vendor_problem([3.0, 9], probabilities=[0.3, 0.7], support=(0, 10)), formulation)


@pytest.mark.parametrize("demands", [[5.0], [5.0] * 6])
def test_no_variation_promises_nothing_asymptotic(demands):
    result = ucb.solve(vendor_problem(demands), ucb.APUB())
    assert (result.objective, result.certificate) == (pytest.approx(5), None)
    assert "no confidence is claimed" in " ".join(str(result).split())
    assert ucb.solve(vendor_problem(demands, support=(0, 10)), ucb.RobustSAA()).certificate.value > 5


@every_method
@pytest.mark.parametrize("status", ["kUnknown", "kTimeLimit"])
def test_a_failed_subproblem_is_retried_cold(method, status, monkeypatch):
    problem, calls = sampled("product_mix", 30), []
    expected = ucb.solve(problem, ucb.APUB()).objective

    class Flaky(highspy.Highs):
        """Every third run solves nothing, and so leaves the last solution in place."""

        def run(self):
            calls.append(None)
            self.failed = len(calls) % 3 == 0
            return highspy.HighsStatus.kWarning if self.failed else super().run()

        def getModelStatus(self):
            return getattr(highspy.HighsModelStatus, status) if self.failed else super().getModelStatus()

    monkeypatch.setattr(highspy, "Highs", Flaky)
    result = ucb.solve(problem, ucb.APUB(), method=method, gap=1e-4)
    assert len(calls) > 3
    assert result.bound - 1e-6 <= expected <= result.objective + 1e-6
    assert result.status == "optimal"


def test_a_creator_is_called_once_and_its_models_let_go():
    made = []

    def build(demand):
        made.append(weakref.ref(model := vendor(demand)))
        return model

    problem = as_creator(build, DEMANDS, lambda m: [m.order])
    ucb.sweep(problem, [ucb.SAA(), ucb.APUB()])
    ucb.solve(problem).recourse("s1")
    gc.collect()
    assert [each() for each in made] == [None] * len(DEMANDS)


def test_a_creator_with_uncertain_params_is_checked():
    problem = as_creator(vendor, DEMANDS, lambda m: [m.order], uncertain=["demand"], support=(0, 12))
    formulation = ucb.TRO(1, ucb.Wasserstein(0.3))
    assert ucb.solve(problem, formulation).objective == pytest.approx(
        ucb.solve(vendor_problem(DEMANDS, support=(0, 12)), formulation).objective
    )

    def more_varies(demand):
        m = vendor(demand)
        m.cost.expr += demand * m.short
        return m

    with pytest.raises(ucb.ModelError, match="differ in more than.*cost of short"):
        ucb.solve(as_creator(more_varies, DEMANDS, lambda m: [m.order], uncertain=["demand"]))
    with pytest.raises(ucb.ModelError, match="uncertain="):
        ucb.solve(as_creator(vendor, DEMANDS, lambda m: [m.order]), formulation)


@every_method
@pytest.mark.parametrize(
    "formulation", [ucb.SAA(), ucb.APUB(0.8, 50), ucb.TRO(0.5, ucb.PhiDivergence("kl", 0.1))], ids=repr
)
def test_integer_recourse_against_enumeration(formulation, method):
    problem = sampled("servers", 6)
    result = ucb.solve(problem, formulation, method=method, max_iterations=4 if method == "ph" else None)

    def risk(costs):
        if isinstance(formulation, ucb.TRO):
            return (costs.mean() + formulation.shape.worst_case(costs, np.full(6, 1 / 6)) @ costs) / 2
        return ucb.apub_bound(costs, 0.8, 50) if isinstance(formulation, ucb.APUB) else costs.mean()

    best = min(map(risk, server_costs(problem.data)))
    if method == "ph":
        assert result.bound - 1e-6 <= best <= result.objective + 1e-6
        assert "heuristic" in " ".join(result.notes)
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(best))


def server_costs(rows):
    """Every choice of servers × every row, by trying every assignment."""
    from models.servers import LOAD, OPENING

    clients, costs = np.arange(6), []
    choices, openings = np.indices([4] * 6).reshape(6, -1).T, np.indices([2] * 4).reshape(4, -1).T
    for present in rows:
        loads = np.einsum("acs,c->as", np.eye(4)[choices], present * LOAD)
        revenue = (12 + (5 * clients + 7 * choices) % 11) @ present
        overflow = np.maximum(loads - 20 * openings[:, None], 0).sum(axis=2)
        costs.append(openings @ OPENING + (15 * overflow - revenue).min(axis=1))
    return np.transpose(costs)
