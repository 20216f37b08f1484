"""What the report says. test_report.py looks at it in a browser."""

import re
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from common import sampled, vendor, vendor_problem

import pyomo_ucb as ucb


def page_of(result, tmp_path, **keywords):
    result.report(tmp_path / "report.html", **keywords)
    return (tmp_path / "report.html").read_text()


def unfolded(page):
    return re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)


def test_it_opens_with_the_decision_the_certificate_and_the_saving(tmp_path):
    m = pyo.ConcreteModel()
    items = [f"item{at}" for at in range(200)]
    m.demand, m.short = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, None))
    m.order = pyo.Var(items, bounds=(0, 1))
    m.cover = pyo.Constraint(expr=sum(m.order.values()) + m.short >= m.demand)
    m.penalty = pyo.Expression(expr=4 * m.short)
    m.cost = pyo.Objective(expr=sum((1 + at / 1000) * m.order[item] for at, item in enumerate(items)) + m.penalty)
    problem = ucb.annotate(m, [m.order], [m.demand], np.random.default_rng(0).gamma(20, 1, 30))
    result = ucb.decide(problem, against={each.name: 0 for each in m.order.values()})
    page = page_of(result, tmp_path)
    order = ["Decision:", result.certificate.promise, result.saving.sentence, "item0", "penalty", "cover"]
    assert sorted(order, key=page.index) == order
    assert "Watch:</strong> The certificate is" in page
    assert "item199" in page
    assert "item199" not in unfolded(page)


def test_service_levels_are_shown_everywhere(tmp_path):
    m = vendor()
    m.served = pyo.Constraint(expr=m.short <= 0.25)
    problem = vendor_problem(np.arange(1.0, 21.0), m, expectation=[m.served])
    result = ucb.solve(problem)
    assert "at most 0.25" in str(ucb.evaluate(problem, result))
    assert result.to_frame("service_levels").achieved.tolist() == pytest.approx([0.25])
    page = page_of(result, tmp_path)
    assert "at most 0.25" in str(result)
    assert page.index("cost breakdown") < page.index("at most 0.25") < page.index("bind most")


def test_the_legend_is_clear_of_the_histogram():
    figure = ucb.solve(vendor_problem(np.arange(1.0, 31.0)), ucb.APUB(), certify=False).plot()
    figure.draw_without_rendering()
    assert not figure.legends[0].get_window_extent().overlaps(figure.axes[0].get_window_extent())


@pytest.fixture(scope="module")
def problem():
    return sampled("product_mix", 20)


def test_a_baseline_that_did_not_finish_is_not_compared_with(problem, tmp_path):
    result = ucb.solve(problem, ucb.APUB(), certify=False)
    stopped = replace(ucb.solve(problem, fix={"make": 0}), status="time_limit")
    page = page_of(result, tmp_path, baseline=stopped)
    assert "SAA did not finish" in page
    assert "better than" not in page
    assert "by the sample average" not in page


def test_the_baseline_has_the_users_method_and_what_is_left_of_the_time_limit(problem):
    result = ucb.solve(problem, ucb.APUB(), certify=False, method="ph", rho=1, gap=0.01, time_limit=1000)
    left = result._explanation.seconds_left
    assert left <= 1000 - result.seconds + 0.1
    assert result._baseline().stages[0].method == "ph"
    assert result._explanation.seconds_left < left


def test_no_baseline_is_solved_once_the_time_is_up(problem, tmp_path):
    result = ucb.solve(problem, ucb.APUB(), certify=False, time_limit=1000)
    result._explanation.seconds_left = -10
    page = page_of(result, tmp_path)
    assert "no result of SAA" in page
    assert "could not be worked out" in page
