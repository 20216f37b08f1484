"""Sales that were limited by stock, and other imputed values: the estimates, the decision and the certificate."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from tabular import DEMAND, FOODS, LONG, WIDE, table

import pyomo_ucb as ucb
from examples.sold_out import DEMANDS, records, shop, trials

FLAGS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]], dtype=bool)


def sales(count=90, seed=0):
    demand = np.random.default_rng(seed).gamma(4, 25, (count, 1))
    return records(demand, 114.0)


def problem_of(data, **options):
    return ucb.annotate(shop(1), "order", "demand", data, **options)


def with_flags(form):
    return WIDE.assign(**{form.format(food): FLAGS[:, at] for at, food in enumerate(FOODS)})


@pytest.mark.parametrize(
    ("data", "censored"),
    [
        (with_flags("sold_out[{}]"), "sold_out"),
        (with_flags("{} sold out"), "sold_out"),
        (with_flags("{}_gone"), ["lamb_gone", "fish_gone"]),
        (WIDE.assign(a=FLAGS[:, 0], b=FLAGS[:, 1], c=FLAGS[:, 2]), ["a", "b", "c"]),
        (WIDE.assign(a=FLAGS[:, 0], b=FLAGS[:, 1]), {"demand[fish]": "a", "lamb": "b"}),
        (LONG.assign(gone=FLAGS.ravel()), "gone"),
        (LONG.assign(gone=np.where(FLAGS.ravel(), "Yes", "")), {"demand": "gone"}),
    ],
)
def test_each_item_has_its_own_flags(data, censored):
    read = table(data, censored=censored)
    assert read.recorded.censored.tolist() == FLAGS.tolist()
    assert (read.rows > WIDE.to_numpy()).tolist() == FLAGS.tolist()
    assert "2 censored" in read.reading


def test_a_shared_flag_applies_to_the_demand_and_not_to_the_price():
    data = WIDE.assign(price=[3.5, 4, 5, 4], gone=FLAGS[:, 0])
    assert table(data, [*DEMAND, "price"], censored="gone").recorded.censored[1].tolist() == [True] * 3 + [False]
    with pytest.raises(ucb.DataError, match="could apply to any of fish, price"):
        table(data, ["fish", "price"], censored="gone")


@pytest.mark.parametrize(
    ("flags", "message"), [([0, 2, 0, 0], "row 2.*'2', which is no flag"), ([1, 1, 1, 0], "censored in all but 1 of 4")]
)
def test_faults_in_the_flags(flags, message):
    with pytest.raises(ucb.DataError, match=message):
        table(WIDE.assign(gone=flags), censored="gone")


def test_flags_that_are_not_used_are_pointed_out():
    assert "pass censored=" in table(with_flags("{} sold out")).reading
    assert "pass censored=" in table(LONG.assign(stockout=FLAGS.ravel() * 1)).reading


def test_where_there_are_data_the_distribution_is_kaplan_and_meier_s():
    random = np.random.default_rng(0)
    demand, stock = DEMANDS["promotions"](random, 600)[:, 0], random.uniform(80, 220, 600)
    data = {"demand": np.minimum(demand, stock), "gone": demand >= stock}
    imputed = table(data, ["demand"], censored="gone").rows[:, 0]
    estimate = stats.ecdf(stats.CensoredData.right_censored(*data.values())).cdf
    points = np.linspace(80, 170, 30)
    assert stats.ecdf(imputed).cdf.evaluate(points) == approx(estimate.evaluate(points), abs=0.01)


def test_stock_that_follows_a_feature():
    random = np.random.default_rng(0)
    heat = random.uniform(10, 30, 400)
    demand, stock = 10 * heat + random.normal(0, 15, 400), 10 * heat + 6
    data = {"demand": np.minimum(demand, stock), "gone": demand >= stock, "heat": heat}
    errors = table(data, ["demand"], censored="gone", features=["heat"]).rows[:, 0] - 10 * heat
    assert np.quantile(errors, 0.9) == approx(15 * stats.norm.ppf(0.9), abs=3)


def test_imputing_keeps_counts_spreads_and_correlations():
    random = np.random.default_rng(0)
    complete = np.round(DEMANDS["five items"](random, 500))
    imputed = table(np.where(random.random((500, 5)) < 0.3, np.nan, complete), list("abcde"), missing="impute").rows
    assert not (imputed % 1).any()
    assert imputed.std(axis=0) == approx(complete.std(axis=0), rel=0.1)
    assert np.corrcoef(imputed.T).mean() == approx(np.corrcoef(complete.T).mean(), abs=0.04)


def test_past_observations_are_imputed_without_the_later_ones():
    data = sales()
    later_doubled = data.assign(**{"demand[1]": data["demand[1]"] * np.where(data.index < 40, 1, 2)})
    pasts = [table(each, ["demand[1]"], censored="sold_out").observations(slice(40)) for each in (data, later_doubled)]
    assert np.array_equal(pasts[0].rows(range(40)), pasts[1].rows(range(40)))


@pytest.mark.parametrize(("name", "stock_varies"), [("gamma", False), ("five items", True)])
def test_regret_is_under_a_quarter_of_that_from_sales(name, stock_varies):
    naive, censored, _, _ = np.mean(list(trials(DEMANDS[name], stock_varies, 300, 5, certify=False)), axis=0)
    assert censored < naive / 4


def test_imputed_demand_keeps_within_the_support():
    assert problem_of(sales(), censored="sold_out", support={"demand": (0, 150)}).data.max() == 150


def test_the_certificate_is_wider_and_says_what_it_assumes():
    problem = problem_of(sales(), censored="sold_out")
    result, as_if_exact = (ucb.solve(each, certify=0.95) for each in (problem, problem_of(problem.data)))
    assert result.first_stage == approx(as_if_exact.first_stage)
    assert result.certificate.value > as_if_exact.certificate.value
    assert "unseen tail" in str(result.certificate) and "censored" in str(result)


def test_a_guarantee_for_exact_observations_is_withheld():
    result = ucb.solve(problem_of(sales(), censored="sold_out", support=(0, 500)), ucb.BettingUCB())
    assert result.certificate is None
    assert "BettingUCB needs every value to be observed, and censored=" in " ".join(result.notes)


def test_imputing_does_not_narrow_the_certificate():
    margins = []
    for seed in range(4):
        random = np.random.default_rng(seed)
        demand = random.gamma(4, 25, 80)
        gappy = np.where(random.random(80) < 0.4, np.nan, demand)
        problems = [problem_of(demand), problem_of(gappy, missing="impute")]
        results = [ucb.solve(problem, certify=0.95) for problem in problems]
        margins.append([result.certificate.value - result.objective for result in results])
    complete, imputed = np.mean(margins, axis=0)
    assert imputed > 1.1 * complete


def test_new_data_may_have_flags_or_be_demand_itself():
    problem, new = problem_of(sales(), censored="sold_out"), sales(seed=1)
    flagged, exact = (ucb.evaluate(problem, {"order[1]": 114}, data) for data in (new, new[["demand[1]"]]))
    assert exact.mean == approx(114) and flagged.mean > 130
    assert "censored" in " ".join(flagged.notes)
    assert ucb.evaluate(problem_of(None), {"order[1]": 114}, new, censored="sold_out").mean == approx(flagged.mean)


def test_flags_in_a_log():
    days = pd.date_range("2025-03-03 09:00", periods=40, freq="12h")
    read = table(
        {"time": days, "demand": np.arange(40), "gone": np.arange(40) == 7}, ["demand"], period="day", censored="gone"
    )
    assert np.flatnonzero(read.recorded.censored).tolist() == [3]
    assert read.recorded.values[3, 0] == 13


def test_periods_without_any_stock_say_nothing_of_demand():
    demand = np.random.default_rng(0).poisson(0.7, 400)
    is_empty = np.arange(400) % 3 == 0
    data = {"demand": np.where(is_empty, 0, demand), "gone": is_empty}
    data["demand"][1], data["gone"][1] = 2, True
    assert table(data, ["demand"], censored="gone").rows[is_empty].mean() == approx(0.7, abs=0.12)


@pytest.mark.parametrize("unit", [6, 0.5])
def test_imputed_values_are_multiples_of_the_unit_that_is_sold(unit):
    packs = np.random.default_rng(0).poisson(5, 200)
    data = {"demand": unit * np.minimum(packs, 6), "gone": packs >= 6}
    imputed = table(data, ["demand"], censored="gone").rows[:, 0] / unit
    assert not (imputed % 1).any() and imputed.mean() == approx(packs.mean(), rel=0.05)


def hidden_promotions():
    return records(DEMANDS["promotions"](np.random.default_rng(0), 600), 120.0)


def test_a_second_mode_above_the_stock_is_pointed_out():
    assert "probably too low for demand[1]" in table(hidden_promotions(), ["demand[1]"], censored="sold_out").reading
    assert "too low" not in table(sales(600), ["demand[1]"], censored="sold_out").reading


def test_there_is_then_no_certificate():
    result = ucb.solve(problem_of(hidden_promotions(), censored="sold_out"), certify=0.95)
    assert result.certificate is None and "far heavier than the fitted one" in " ".join(result.notes)
