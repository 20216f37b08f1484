"""The scenario approach and validated paths."""

import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import weight_sets as sets
from common import as_creator, mirrored, vendor, vendor_problem
from scipy.stats import beta, binom, norm

import pyomo_ucb as ucb
from models import linear_chance

NAME = "within_limit"
pytestmark = pytest.mark.filterwarnings("ignore:.*held-out observations are too few")


def chance_problem(count, width=3, seed=0):
    return linear_chance.build(width)._ucb_problem.with_data(
        linear_chance.sample(count, np.random.default_rng(seed), width)
    )


def least(rows_of, width=3, solver=None):
    x = cp.Variable(width)
    return cp.Problem(cp.Minimize(-cp.sum(x)), [cp.abs(x) <= 10, *rows_of(x)]).solve(solver)


def all_but(rows, most):
    def rows_of(x):
        out = cp.Variable(len(rows), boolean=True)
        return [rows @ x <= 5 + cp.multiply(10 * np.abs(rows).sum(axis=1), out), cp.sum(out) <= most]

    return least(rows_of, solver=cp.HIGHS)


@pytest.mark.parametrize("method", ["auto", "extensive", "lshaped", "ph"])
def test_scenario_approach(method):
    problem = chance_problem(300)
    result = ucb.solve(problem, ucb.ScenarioApproach([problem.model.within_limit], 0.99), method=method)
    assert result.objective == pytest.approx(least(lambda x: [problem.data @ x <= 5]), rel=2e-6)
    assert result.certificate.value == pytest.approx(1 - beta.ppf(0.99, 3, 298))


@pytest.mark.parametrize("discard", [2, 9])
def test_discarding(discard):
    problem = chance_problem(80)
    result = ucb.solve(problem, ucb.ScenarioApproach(NAME, discard=discard))
    assert (result.status, result.objective) == ("optimal", pytest.approx(all_but(problem.data, discard), rel=2e-6))
    violated = np.flatnonzero(problem.data @ list(result.first_stage.values()) > 5 + 1e-6)
    assert result.details["discarded"] == violated.tolist()
    ways = (discard + 2) * (discard + 1) / 2
    assert ways * binom.cdf(discard + 2, 80, 1 - result.certificate.value) == pytest.approx(0.05)


def test_sample_size():
    size = ucb.scenario_sample_size(10, 0.9, 0.95)
    assert binom.cdf(9, size, 0.1) <= 0.05 < binom.cdf(9, size - 1, 0.1)


def test_no_scenario_certificate_where_its_conditions_fail():
    model = vendor()
    model.service = pyo.Constraint(expr=model.short <= 1)
    result = ucb.solve(vendor_problem(np.arange(30.0), model), ucb.ScenarioApproach("service"))
    assert (result.first_stage["order"], result.certificate) == (pytest.approx(28), None)
    assert "objective depends on the observations" in result.notes[0]


def test_scenario_certificate_with_integers_is_weaker():
    problem = chance_problem(200)
    plain = ucb.solve(problem, ucb.ScenarioApproach(NAME)).certificate.value
    problem.model.x.domain = pyo.Integers
    assert ucb.solve(problem, ucb.ScenarioApproach(NAME)).certificate.value == pytest.approx(
        (0.05 / 21**3) ** (1 / 200)
    )
    assert plain > (0.05 / 21**3) ** (1 / 200)


def chance_paths(rows):
    mean, count, root = rows.mean(axis=0), len(rows), np.linalg.cholesky(np.cov(rows.T))

    def deviations(multiple):
        return least(lambda x: [mean @ x + multiple * cp.norm(root.T @ x) <= 5])

    def cvar(radius):
        level = cp.Variable()
        return least(
            lambda x: [0.1 * level + radius * cp.norm(x, "inf") + cp.sum(cp.pos(rows @ x - 5 - level)) / count <= 0]
        )

    def allowed(radius):
        return max(k for k in range(5) if k / count + np.sqrt(radius * k / count * (1 - k / count)) <= 0.1)

    return {
        "scenario": ([8, 25, 40], lambda s: least(lambda x: [rows[: int(s)] @ x <= 5])),
        "fast": ([0.2, 0.9], lambda s: s * least(lambda x: [rows @ x <= 5])),
        "saa": ([0.02, 0.1], lambda s: all_but(rows, int((0.1 - s) * count + 1e-9))),
        "phi": ([0.02, 0.3], lambda s: all_but(rows, allowed(s))),
        "wasserstein": ([0.01, 0.3], cvar),
        "moment": ([0, 9], lambda s: deviations(np.sqrt(s / count) + 3 * np.sqrt(1 + np.sqrt(2 * s / count)))),
        "ellipsoid": ([1, 9], lambda s: deviations(np.sqrt(s))),
        "polyhedral": ([0.5, 3], lambda s: least(lambda x: [mean @ x + s * rows.std(axis=0, ddof=1) @ cp.abs(x) <= 5])),
    }


@pytest.mark.parametrize("path", ["scenario", "fast", "saa", "phi", "wasserstein", "moment", "ellipsoid", "polyhedral"])
def test_chance_path(path):
    problem = chance_problem(400, seed=1)
    mesh, expected = chance_paths(problem.data[:40])[path]
    formulation = ucb.Validated(NAME, path=path, split=0.1, shuffle=False, mesh=mesh)
    try:
        table = ucb.solve(problem, formulation).details["path"]
    except ucb.InfeasibleError as error:
        table = error.path
    assert [row["objective"] for row in table] == pytest.approx([expected(s) for s in mesh], rel=1e-5)
    result = ucb.solve(problem, ucb.Validated(NAME, 0.8, path=path, split=0.1, shuffle=False))
    chosen, x = result.details["path"][result.details["chosen"]], np.array(list(result.first_stage.values()))
    assert chosen["estimate"] == (problem.data[40:] @ x <= 5 + 1e-7).mean() >= 0.8 + chosen["margin"]
    assert result.objective == min(row["objective"] for row in result.details["path"] if row["passed"])


@pytest.mark.parametrize("path", ["saa", "phi", "wasserstein", "moment", "ellipsoid", "polyhedral"])
def test_expectation_path(path):
    problem, s = chance_problem(300), 0.6
    rows = problem.data[:150]
    mean, root = rows.mean(axis=0), np.linalg.cholesky(np.cov(rows.T))
    ball = ucb.PhiDivergence("modified_chi2", s)
    left = {
        "saa": lambda x: mean @ x + s,
        "phi": lambda x: sets.support(rows @ x, lambda p: sets.shape_constraints(ball, p, np.full(150, 1 / 150))),
        "wasserstein": lambda x: mean @ x + s * cp.norm(x, "inf"),
        "moment": lambda x: mean @ x + np.sqrt(s / 150) * cp.norm(root.T @ x),
        "ellipsoid": lambda x: mean @ x + np.sqrt(s) * cp.norm(root.T @ x),
        "polyhedral": lambda x: mean @ x + s * rows.std(axis=0, ddof=1) @ cp.abs(x),
    }[path]
    result = ucb.solve(problem, ucb.Validated(expectation=NAME, path=path, shuffle=False, mesh=[s, 4.5, 40]))
    assert result.details["path"][0]["objective"] == pytest.approx(
        least(lambda x: [left(x) <= 5], solver=cp.CLARABEL), rel=1e-5
    )
    default = ucb.solve(problem, ucb.Validated(expectation=NAME, path=path, shuffle=False))
    assert (problem.data[150:] @ list(default.first_stage.values())).mean() < 5
    assert default.certificate.subject == "expectation"


def test_validators_margins():
    problem, margins = chance_problem(400), {}
    for validator in ("univariate", "normalized", "supremum", "binomial"):
        result = ucb.solve(problem, ucb.Validated(NAME, path="ellipsoid", validator=validator, mesh=[1, 2, 3, 9]))
        estimates, margins[validator] = np.array([[row["estimate"], row["margin"]] for row in result.details["path"]]).T
    errors = np.sqrt(estimates * (1 - estimates) / 200)
    assert margins["univariate"] == pytest.approx(norm.ppf(0.95) * errors)
    assert (margins["univariate"] <= margins["normalized"]).all()
    assert (margins["normalized"] <= norm.ppf(1 - 0.05 / 4) * errors * 1.02).all()
    assert np.ptp(margins["supremum"]) == 0
    assert binom.sf(estimates * 200 - 0.5, 200, estimates - margins["binomial"]) == pytest.approx(0.05 / 4)
    assert result.certificate.kind == "finite-sample"


def test_held_out_rows_never_move_the_path_and_maximising_mirrors():
    problem, formulation = chance_problem(200), ucb.Validated(NAME, path="ellipsoid", shuffle=False)
    other = problem.with_data(np.vstack([problem.data[:100], chance_problem(100, seed=5).data]))
    paths = [
        [row["objective"] for row in ucb.solve(each, formulation).details["path"]]
        for each in (problem, other, mirrored(problem))
    ]
    assert paths[0] == paths[1] == pytest.approx(np.negative(paths[2]))


def test_nothing_passes():
    with pytest.raises(ucb.InfeasibleError, match=r"No decision .* short\. About [\d,]+ held-out observations"):
        ucb.solve(chance_problem(20), ucb.Validated(NAME, path="ellipsoid", validator="binomial"))


def test_few_rows_warn():
    with pytest.warns(UserWarning, match="10 held-out observations are too few"):
        ucb.solve(chance_problem(20), ucb.Validated(NAME, path="ellipsoid"))


@pytest.mark.parametrize("validator", ["normalized", "univariate"])
@pytest.mark.parametrize("violations", [1, 2])
def test_a_narrow_pass_earns_no_certificate(validator, violations):
    """At a true 90%, at most one violation in 100 has a chance of 0.03%, and at most two of 0.19%."""
    demands = np.random.default_rng(0).uniform(0, 10, 200)
    demands[0], demands[150 : 150 + violations] = 10, 20 + np.arange(violations)
    problem = as_creator(with_service, demands, lambda m: [m.order])
    result = ucb.solve(problem, ucb.Validated("cover", validator=validator, shuffle=False))
    assert result.first_stage["order"] <= 8
    assert (result.certificate is not None) == (binom.cdf(violations, 100, 0.1) < 0.001)


def with_service(demand=0.0):
    model = vendor(demand)
    model.short.setub(2)
    model.cost.set_value(model.order)
    return model


def test_constraints_with_recourse_on_a_creator():
    demands = np.random.default_rng(0).uniform(0, 10, 200)
    problem = as_creator(with_service, demands, lambda m: [m.order])
    result = ucb.solve(problem, ucb.Validated("cover", 0.7, shuffle=False))
    chosen = result.details["path"][result.details["chosen"]]
    assert chosen["estimate"] == (demands[100:] <= result.first_stage["order"] + 2 + 1e-9).mean()
    assert ucb.solve(problem, ucb.ScenarioApproach("cover", discard=3)).objective == pytest.approx(
        np.sort(demands)[-4] - 2
    )
    with pytest.raises(ucb.ModelError, match="hold short. These can: scenario, fast, saa, phi"):
        ucb.solve(problem, ucb.Validated("cover", path="ellipsoid"))


def test_joint_constraints():
    m, data = pyo.ConcreteModel(), np.random.default_rng(0).normal(5, 1, (9, 2))
    m.need, m.stock = pyo.Param([0, 1], mutable=True), pyo.Var([0, 1], bounds=(0, 20))
    m.enough = pyo.Constraint([0, 1], rule=lambda m, i: m.stock[i] >= m.need[i])
    m.cost = pyo.Objective(expr=m.stock[0] + 2 * m.stock[1])
    best = min(data[list(kept)].max(axis=0) @ [1, 2] for kept in itertools.combinations(range(9), 7))
    assert ucb.solve(
        ucb.annotate(m, m.stock, m.need, data), ucb.ScenarioApproach(m.enough, discard=2)
    ).objective == pytest.approx(best)


def test_a_missing_bound_is_asked_for_by_name():
    problem = chance_problem(40)
    problem.model.x[2].setlb(None)
    with pytest.raises(ucb.ModelError, match=r"x\[2\] needs a lower bound"):
        ucb.solve(problem, ucb.Validated(NAME, path="saa"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_share_with_no_integer_between_its_bounds_draws_no_warning():
    m = pyo.ConcreteModel()
    m.usage, m.share = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0.2, 0.8))
    m.fits, m.sent = pyo.Constraint(expr=m.share * m.usage <= 20), pyo.Objective(expr=-m.share)
    loads = np.random.default_rng(0).permutation(np.linspace(1, 40, 100))
    result = ucb.solve(ucb.annotate(m, [m.share], [m.usage], loads), ucb.ScenarioApproach("fits"))
    assert (result.objective, result.certificate.value) == pytest.approx((-0.5, 0.05 ** (1 / 100)))
