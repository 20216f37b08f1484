import signal

import numpy as np
import pytest
from common import mirrored, sampled, vendor_costs, vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb.methods.run.context import Run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NOISE = np.random.default_rng(0).normal(size=60)


def test_every_row_serves_and_the_choosing_is_charged():
    problem = sampled("newsvendor", 45)
    found = ucb.compare(problem, folds=3)
    families = {"SAA", "Smoothed", "APUB", "TRO, Wasserstein", "Robust SAA, ks", "Hoeffding UCB"}
    assert {row["family"] for row in found.rows} >= families
    assert found.selection_rows == found.holdout_rows == list(range(45))
    assert found.certificate.value > found.holdout_costs.mean() >= found.recommended.sample_average
    assert -ucb.compare(mirrored(problem), folds=3).certificate.value == pytest.approx(found.certificate.value)


def test_one_candidate_is_charged_nothing():
    problem = sampled("newsvendor", 45)
    alone = ucb.solve(problem, ucb.SAA(), certify=0.95).certificate.value
    assert ucb.compare(problem, [ucb.SAA()]).certificate.value == pytest.approx(alone, rel=0.01)


def test_rows_that_are_held_out_take_no_part_in_the_decision():
    problem, candidates = sampled("newsvendor", 45), [ucb.APUB(), ucb.RobustSAA()]
    found = ucb.compare(problem, candidates, folds=3, holdout=1 / 3)
    assert sorted(found.selection_rows + found.holdout_rows) == list(range(45))
    data = problem.data.copy()
    data[found.holdout_rows] = sampled("newsvendor", 15, 1).data
    again = ucb.compare(problem.with_data(data), candidates, folds=3, holdout=1 / 3)
    assert again.first_stage == pytest.approx(found.first_stage)
    assert again.certificate.value != pytest.approx(found.certificate.value)


def test_compare_says_why_others_do_not_suit():
    found = ucb.compare(sampled("product_mix_random_recourse", 24), folds=2)
    assert "efficiency[1] enters" in found.skipped["TRO, Wasserstein"]
    assert "Hoeffding UCB was left out" in str(found)


def test_ordered_rows_are_validated_on_later_ones():
    data = NOISE + np.arange(60) / 10
    found = ucb.compare(vendor_problem(data), [ucb.APUB()], ordered=True, folds=2, holdout=1 / 3)
    assert found.holdout_rows == list(range(40, 60))
    assert "drift" in found.warnings[0]
    assert found.certificate is None
    costs = [
        vendor_costs(np.sort(data[:start])[int(0.75 * start)], data[start:stop]) for start, stop in ((13, 27), (27, 40))
    ]
    plain = next(row for row in found.rows if row["family"] == "SAA")
    assert plain["validated"] == pytest.approx(np.concatenate(costs).mean())


def test_only_dependent_rows_draw_a_warning():
    weekly = NOISE + 3 * (np.arange(60) % 7 > 4)
    assert "dependent" in ucb.compare(vendor_problem(weekly), [ucb.APUB()]).warnings[0]
    assert ucb.compare(vendor_problem(NOISE + 5), [ucb.APUB()]).warnings == []


def test_an_interrupted_comparison_says_that_it_is_partial():
    class Interrupting(ucb.Shape):
        def worst_case(self, costs, probabilities):
            if not sent:
                sent.append(signal.raise_signal(signal.SIGINT))
            return probabilities

    sent = []
    found = ucb.compare(sampled("newsvendor", 45), [ucb.APUB(0.5), ucb.TRO(0.5, Interrupting())], folds=2)
    assert (found.status, len(found.rows)) == ("interrupted", 2)
    assert str(found).startswith("Partial comparison")
    assert "interrupted before 1 of the 3 candidates were scored" in found.warnings[0]


def test_every_solve_uses_the_users_method(monkeypatch):
    used, record = set(), Run.record_stage
    monkeypatch.setattr(Run, "record_stage", lambda run, method, *rest: (used.add(method), record(run, method, *rest)))
    ucb.compare(sampled("newsvendor", 45), [ucb.APUB(0.5), ucb.Smoothed(32)], folds=2, method="extensive")
    assert used == {"extensive"}
