"""No promise without grounds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import farmer, sampled, vendor, vendor_problem
from scipy import stats
from scipy.signal import lfilter

import pyomo_ucb as ucb
from pyomo_ucb.certificates.order.copies import has_copies, row_labels
from pyomo_ucb.certificates.order.series import examine

DEMANDS = np.random.default_rng(0).gamma(4, 2, 60)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: farmer(3), "too few"),
        (lambda: vendor_problem(DEMANDS[:6]), "too few"),
        (lambda: vendor_problem(DEMANDS + np.arange(60) / 3), "drift"),
        (lambda: vendor_problem(np.tile(DEMANDS[:15], 4)), "copies"),
        (lambda: vendor_problem(np.repeat(DEMANDS[:15], 4)), "copies"),
        (lambda: vendor_problem(np.full(40, 3.0)), "alike"),
        (lambda: vendor_problem(DEMANDS, probabilities=DEMANDS / DEMANDS.sum()), "enumerated distribution"),
    ],
)
def test_rows_that_support_no_promise(problem, reason):
    result = ucb.solve(problem(), certify=0.95)
    assert (result.status, result.certificate) == ("optimal", None)
    assert reason in result.notes[-1]


def test_a_recourse_that_fails_beyond_the_data():
    model = vendor()
    model.short.setub(2)
    result = ucb.solve(vendor_problem(DEMANDS, model), ucb.APUB())
    assert result.certificate is None
    assert "penalised slack" in " ".join(result.notes)
    # Clopper and Pearson's bound on the demands that pass the largest one outside their fold, of two or of three.
    folds = [np.arange(60) * count // 60 for count in (2, 3)]
    failures = [sum((DEMANDS[of == at] > DEMANDS[of != at].max()).sum() for at in set(of)) for of in folds]
    bounds = [pytest.approx(stats.beta.ppf(0.975, each + 1, 60 - each)) for each in failures]
    assert result.details["infeasible_probability"] in bounds
    assert result.details["feasible_bound"] >= result.sample_average


def test_a_column_that_is_never_negative_is_taken_to_stay_so():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.limits = pyo.ConstraintList(rule=[m.sold <= m.demand, m.sold <= m.order])
    m.profit = pyo.Objective(expr=3 * m.sold - m.order, sense=pyo.maximize)
    certificate = ucb.solve(ucb.annotate(m, m.order, m.demand, DEMANDS), ucb.APUB()).certificate
    assert "demand stays as in the data, never negative" in certificate.assumptions


def test_dependence_widens_the_bound():
    rng = np.random.default_rng(1)
    series = 20 + lfilter([1], [1, -0.7], rng.normal(size=300))
    ordered, shuffled = (ucb.solve(vendor_problem(each), certify=0.95) for each in (series, rng.permutation(series)))
    assert "widened" in ordered.notes[-1]
    assert shuffled.notes == []
    assert ordered.certificate.value - ordered.objective > 1.5 * (shuffled.certificate.value - shuffled.objective)


def test_independent_and_discrete_rows_seldom_raise_an_alarm():
    rng = np.random.default_rng(0)
    samples = [rng.poisson(mean, (60, 1)) * 1.0 for mean in (0.2, 1, 4) for _ in range(100)]
    assert not any(has_copies(row_labels(each)) for each in samples)
    assert np.mean([examine(each).drifting.any() for each in samples]) < 0.04


def test_data_that_contradict_the_second_moment():
    result = ucb.solve(sampled("portfolio", 40), ucb.RobustSAA("lcx", second_moment=1e-6))
    assert result.certificate is None
    assert "second_moment" in " ".join(result.notes)
