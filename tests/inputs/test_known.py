"""Known Params, features with a value for each entry, and entries that share strength."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import stock
from pytest import approx
from sklearn.linear_model import LinearRegression
from stock import ITEMS

import pyomo_ucb as ucb

SALES = stock.sales(12)
DEMAND, PRICE, ORDER = ([f"{name}[{item}]" for item in ITEMS] for name in ("demand", "price", "order"))
NEXT = dict(zip(PRICE, [3.0, 5.5], strict=True))


def long(table):
    parts = [
        {"week": table.week, "item": i, "units": table[f"demand[{i}]"], "price": table[f"price[{i}]"]} for i in ITEMS
    ]
    return pd.concat(map(pd.DataFrame, parts))


def store(table, **keywords):
    return ucb.annotate(stock.store(), ["order"], ["demand"], table, **{"time": "week", "known": ["price"], **keywords})


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_a_given_price_is_as_good_as_one_set_in_the_model(method):
    plain = ucb.annotate(stock.put(stock.store(), NEXT), ["order"], ["demand"], SALES[DEMAND])
    given = store(SALES).given({"price": {"nuts": 3, "bolts": 5.5}})
    expected, found = ucb.solve(plain), ucb.solve(given, method=method, gap=1e-5)
    assert (given.columns, found.objective, found.notes) == (tuple(DEMAND), approx(expected.objective, rel=1e-4), [])
    assert found.to_frame("expressions").takings.mean() == approx(
        expected.to_frame("expressions").takings.mean(), rel=0.01
    )


def awkward():
    """`rate` is in a bound, a first-stage coefficient and cost, a product with the data, and a derived Param."""
    m = pyo.ConcreteModel()
    m.demand, m.rate = pyo.Param(mutable=True, initialize=20), pyo.Param(mutable=True, initialize=0)
    m.fine = pyo.Param(mutable=True, initialize=lambda m: 4 + pyo.exp(m.rate))
    m.order, m.short = pyo.Var(bounds=(0, 30 + m.rate)), pyo.Var(bounds=(0, None))
    m.budget = pyo.Constraint(expr=m.rate * m.order <= 70)
    m.cover = pyo.Constraint(expr=m.order + m.short >= (1 + m.rate) * m.demand / 4)
    m.cost = pyo.Objective(expr=(1 + m.rate) * m.order + m.fine * m.short + m.rate**2)
    return m


@pytest.mark.parametrize("rate", [0, 0.5, 3])
@pytest.mark.parametrize("formulation", [ucb.SAA(), ucb.TRO(0.5, ucb.Wasserstein(1.0))], ids=repr)
def test_a_known_param_may_stand_anywhere(rate, formulation):
    table = pd.DataFrame({"demand": SALES["demand[nuts]"], "Rate (%)": 1.0})
    plain = ucb.annotate(stock.put(awkward(), {"rate": rate, "fine": 4 + np.exp(rate)}), "order", "demand", table)
    known = ucb.annotate(awkward(), "order", "demand", table, known="rate", columns={"rate": "Rate (%)"})
    assert ucb.solve(known.given({"rate": rate}), formulation).objective == approx(
        ucb.solve(plain, formulation).objective
    )


def test_every_layout_and_every_way_to_give_the_period_agree():
    expected = store(SALES, features="price").given(NEXT | {"price[nuts]": 4.2}).data
    upcoming = pd.DataFrame({"week": pd.Timestamp("2024-03-25"), "item": ITEMS, "price": [4.2, 5.5]})
    renamed = SALES.rename(columns={"price[nuts]": "nuts price", "price[bolts]": "Price_bolts"})
    assert store(pd.concat([long(SALES), upcoming]), features="price").given().data == approx(expected)
    for problem in store(long(SALES), features="price"), store(renamed, features="price", known=None):
        for price in [4.2, 5.5], np.array([4.2, 5.5]), "4.2,5.5", pd.Series({"bolts": 5.5, "nuts": 4.2}):
            assert problem.given({"price": price}).data == approx(expected)
        assert problem.given(upcoming[::-1]).data == approx(expected)


def test_a_builder_gets_the_known_values_in_its_row():
    def build(row):
        values = {f"demand[{i}]": row[i] for i in ITEMS} | {f"price[{i}]": row["price"][i] for i in ITEMS}
        return stock.put(stock.store(), values)

    built = ucb.from_builder(build, ["order"], long(SALES), time="week", items="item", known=["price"])
    assert ucb.solve(built.given(NEXT)).objective == approx(ucb.solve(store(SALES).given(NEXT)).objective)
    assert ucb.backtest(built, start=10).costs == approx(ucb.backtest(store(SALES), start=10).costs)
    with pytest.raises(ucb.DataError, match="needs the period's price"):
        ucb.solve(built)


def test_without_a_given_period():
    problem, plan = store(SALES), dict(zip(ORDER, [0, 10], strict=True))
    assert "For price, this decision takes the value that the model holds" in ucb.solve(problem).notes[0]
    assert "no decision for the next week" in ucb.backtest(problem, start=10).notes[0]
    profits = stock.rolled(stock.store, SALES, DEMAND, PRICE, {}, 8, lambda period, values: plan)[0]
    assert ucb.evaluate(problem, plan).costs[8:] == approx(profits)
    assert ucb.evaluate(problem, plan, SALES[8:]).costs == approx(profits)


def any_model(count):
    m = pyo.ConcreteModel()
    m.value, m.x = pyo.Param(range(count), mutable=True, initialize=1), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x * sum(m.value.values()))
    return m


def hours(days, seed=0):
    """Each hour is its forecast, a bias and noise."""
    rng, times = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=24 * days, freq="h")
    forecast = 50 + 20 * np.sin(times.hour / 4) + rng.normal(0, 15, len(times))
    return pd.DataFrame({"time": times, "forecast": forecast, "value": forecast + 3 + rng.normal(0, 4, len(times))})


def test_an_hourly_forecast_predicts_each_hour():
    table = hours(21)
    problem = ucb.annotate(any_model(24), "x", "value", table[:-24], time="time", features="forecast")
    scenarios = problem.given(table[-24:]).data
    assert np.sqrt(np.mean((scenarios.mean(axis=0) - table.forecast[-24:] - 3) ** 2)) < 1.3
    assert scenarios.std(axis=0).mean() == approx(4, rel=0.1)
    table.loc[len(table) - 24 :, "value"] = np.nan
    assert problem.with_data(table).given().data == approx(scenarios)
    apart = [table[["time", "value"]].dropna(), table[["time", "forecast"]]]
    assert problem.with_data(apart).given().data == approx(scenarios)


def test_a_users_regressor_gets_each_entrys_own_values():
    table = SALES.assign(**{"demand[nuts]": 90 - 7 * SALES["price[nuts]"], "demand[bolts]": 3 * SALES["price[bolts]"]})
    problem = store(table, features="price", predictor=LinearRegression())
    assert problem.given({"price": 5}).data == approx(np.tile([55, 15], (12, 1)))


def test_an_item_that_was_never_promoted_takes_the_lift_of_the_others():
    rng, sizes = np.random.default_rng(0), np.geomspace(20, 2000, 12)
    promoted = (rng.random((30, 12)) < 0.2) * (np.arange(12) != 11)
    values = sizes * (1 + 0.5 * promoted) * rng.normal(1, 0.05, promoted.shape)
    table = pd.DataFrame({"day": np.repeat(range(30), 12), "item": np.tile(range(12), 30)})
    table = table.assign(value=values.ravel(), promoted=promoted.ravel())
    problem = ucb.annotate(any_model(12), "x", "value", table, time="day", items="item", features="promoted")
    assert problem.given({"promoted": True}).data.mean(axis=0) == approx(1.5 * sizes, rel=0.08)


def test_similar_items_predict_better_together_than_alone():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=28)
    means = np.outer(np.array([1, 1, 1, 1.1, 1.3, 1.6, 0.7]), np.geomspace(4, 40, 16))
    counts = rng.poisson(means[dates.day_of_week])

    def predicted(items):
        table = pd.DataFrame(counts[:, items], columns=[f"value[{at}]" for at in range(len(items))]).assign(date=dates)
        problem = ucb.annotate(any_model(len(items)), "x", "value", table, time="date", features="weekday")
        return np.array([problem.given({"date": date}).data.mean(axis=0) for date in dates[:7]])

    together, alone = predicted(range(16)), np.hstack([predicted([at]) for at in range(16)])
    assert ((together - means) ** 2 / means).mean() < 0.5 * ((alone - means) ** 2 / means).mean()


def test_a_lasting_level_is_followed_without_each_hours_noise():
    rng, level = np.random.default_rng(1), np.zeros(150)
    for day in range(1, 150):
        level[day] = 0.8 * level[day - 1] + rng.normal(0, 12)
    table = hours(150).assign(value=100 + np.repeat(level, 24) + rng.normal(0, 6, 150 * 24))[["time", "value"]]
    predicted = ucb.annotate(any_model(24), "x", "value", table, time="time").given({}).data.mean(axis=0)
    assert (predicted.mean(), predicted.std()) == (approx(100 + 0.8 * level[-1], abs=4), approx(0, abs=1))


def test_a_price_far_from_any_seen_is_flagged():
    with pytest.warns(UserWarning, match=r"price is 12 for demand\[bolts\]"):
        store(SALES, features="price").given({"price": [5, 12]})


@pytest.mark.parametrize(
    ("keywords", "given", "message"),
    [
        ({}, None, "Give the week's price"),
        ({}, {"price": [1, 2, 3]}, "has 3 values"),
        ({}, {"price": {"nuts": 1}}, r"No value is given for price\[bolts\]"),
        ({}, {"price": {"nuts": 1, "screws": 2}}, "no entry 'screws'"),
        ({"known": ["demand"]}, None, "both uncertain and known"),
        ({"known": ["opening"]}, None, "no column 'opening"),
    ],
)
def test_refusals(keywords, given, message):
    with pytest.raises(ucb.Error, match=message):
        store(SALES, **keywords).given(given)
