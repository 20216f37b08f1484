"""The solve plan: what runs, why, and what a result says of it."""

import json
import re

import cvxpy as cp
import highspy
import numpy as np
import pytest
from common import ROOT, farmer

import pyomo_ucb as ucb
from examples.promise_grid import Cell, problem_of
from pyomo_ucb.errors import SolverError
from pyomo_ucb.methods.plan import order
from pyomo_ucb.methods.plan.exact import hedging, lshaped, turns
from pyomo_ucb.methods.plan.strategy import Strategy

QUIET = {"progress": False, "certify": False}
HALF_WORST = ucb.TRO(0.5, ucb.WorstCase())


def methods(result):
    return [stage.method for stage in result.stages]


def half_worst_case(demands):
    """Half the mean and half the highest cost, where buying costs 1, being short 50, and holding 0.1."""
    order = cp.Variable(demands.shape[1], nonneg=True)
    missing = demands - order[None, :]
    costs = cp.sum(order) + cp.sum(cp.maximum(50 * missing, -0.1 * missing), axis=1)
    return cp.Problem(cp.Minimize((cp.mean(costs) + cp.max(costs)) / 2)).solve(cp.CLARABEL)


@pytest.fixture
def short_turns(monkeypatch):
    """L-shaped's first turn is one iteration, which cannot be enough for fifty items."""
    monkeypatch.setattr(turns, "_FEWEST_ITERATIONS", 1)
    monkeypatch.setattr(turns, "_NONZEROS_AN_ITERATION", np.inf)
    monkeypatch.setattr(turns, "_ITERATIONS_A_CUT", 1)
    return problem_of(Cell("shocked", 60, 50, 50), 2)


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_without_fallback_only_the_named_method_runs(method):
    result = ucb.solve(farmer(12), ucb.APUB(), method=method, fallback=False, gap=1e-3, **QUIET)
    costs = ucb.evaluate(farmer(12), result).costs
    assert (result.status, result.objective) == ("optimal", pytest.approx(ucb.apub_bound(costs)))
    (stage,) = result.stages
    assert (stage.method, stage.objective, stage.bound) == (method, result.objective, result.bound)
    assert 0 < stage.seconds <= result.seconds and "asked for" in stage.reason


def test_the_extensive_form_gets_a_turn_where_cuts_are_slow(short_turns):
    result = ucb.solve(short_turns, HALF_WORST, **QUIET)
    assert (result.status, result.method, methods(result)) == ("optimal", "extensive", ["lshaped", "extensive"])
    assert result.objective == pytest.approx(half_worst_case(short_turns.data), rel=1e-5)


@pytest.mark.parametrize("options", [{"method": "lshaped"}, {"fallback": False}])
def test_a_method_that_is_to_run_alone_keeps_its_turn(short_turns, options):
    result = ucb.solve(short_turns, HALF_WORST, **options, **QUIET)
    assert (result.status, methods(result)) == ("optimal", ["lshaped"])
    assert result.objective == pytest.approx(half_worst_case(short_turns.data), rel=1e-5)


def test_the_cuts_go_on_after_a_turn_that_did_not_finish(short_turns, monkeypatch):
    monkeypatch.setattr(turns, "solve_extensive", lambda job, last_iteration: None)
    result = ucb.solve(short_turns, HALF_WORST, **QUIET)
    assert (result.status, result.method) == ("optimal", "lshaped")
    assert methods(result)[:3] == ["lshaped", "extensive", "lshaped"]
    assert result.objective == pytest.approx(half_worst_case(short_turns.data), rel=1e-5)


def test_a_fallback_that_finishes_the_solve_is_shown(monkeypatch):
    monkeypatch.setattr(hedging, "solve_hedging", lambda job: None)
    result = ucb.solve(farmer(12), method="ph", **QUIET)
    assert (result.status, methods(result)) == ("optimal", ["ph", "lshaped"])
    with pytest.raises(SolverError):
        ucb.solve(farmer(12), method="ph", fallback=False, **QUIET)


def test_a_numerical_failure_is_raised_unless_another_method_may_finish(monkeypatch):
    def fail(job, **_):
        raise SolverError("Too hard.")

    monkeypatch.setattr(lshaped, "solve_lshaped", fail)
    result = ucb.solve(farmer(12), method="lshaped", **QUIET)
    assert (result.status, methods(result)) == ("optimal", ["lshaped", "extensive"])
    with pytest.raises(SolverError, match="Too hard"):
        ucb.solve(farmer(12), method="lshaped", fallback=False, **QUIET)


def test_a_new_strategy_takes_one_line(monkeypatch):
    class PlantNothing(Strategy):
        method = "fallow"

        def applies(self, job):
            return "It is free."

        def run(self, job):
            job.judge.offer(np.zeros(3))

    monkeypatch.setattr(order, "_PLAN", (PlantNothing(), *order._PLAN))
    first, *_, last = ucb.solve(farmer(12), **QUIET).stages
    assert (first.method, first.reason, first.bound) == ("fallow", "It is free.", -np.inf)
    assert last.objective < first.objective == pytest.approx(98_000)  # all the feed is bought


def test_the_manual_lists_the_strategies_in_their_order():
    table = re.findall(r"^\|[^|]*\|([^|]*)\|[^|]*\|$", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert re.findall(r"`(\w+)`", "".join(table)) == list(dict.fromkeys(type(each).__name__ for each in order._PLAN))


def test_stages_are_logged_saved_and_optional_in_a_file(tmp_path, capsys):
    result = ucb.solve(farmer(12), method="lshaped", progress=True)
    assert capsys.readouterr().err.startswith("lshaped: 12 scenarios")
    result.save(tmp_path / "new.json")
    assert ucb.Result.read(tmp_path / "new.json").stages == result.stages
    content = json.loads((tmp_path / "new.json").read_text())
    del content["stages"]
    (tmp_path / "old.json").write_text(json.dumps(content))
    assert ucb.Result.read(tmp_path / "old.json").stages == []


@pytest.mark.parametrize(
    "options", [{"random_seed": 7}, {"output_flag": False}, {"presolve": "on"}, {"mip_rel_gap": 0}]
)
def test_a_harmless_solver_option_changes_no_method(options):
    plain, tuned = (ucb.solve(farmer(300), solver_options=each, **QUIET) for each in (None, options))
    assert methods(tuned)[0] == methods(plain)[0] == "lshaped"
    assert tuned.objective == pytest.approx(plain.objective, rel=2e-6)


def test_a_limit_among_the_solver_options_goes_to_one_solver_run():
    result = ucb.solve(farmer(300), solver_options={"simplex_iteration_limit": 10**6}, **QUIET)
    assert methods(result) == ["extensive"] and "simplex_iteration_limit" in result.stages[0].reason


def test_a_harmless_option_reaches_every_solver_and_is_checked(monkeypatch):
    seeds, run = [], highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda self: seeds.append(self.getOptions().random_seed) or run(self))
    ucb.solve(farmer(300), ucb.APUB(), solver_options={"random_seed": 7})
    assert set(seeds) == {7}
    with pytest.raises(SolverError, match="random_sed"):
        ucb.solve(farmer(300), solver_options={"random_sed": 7})
