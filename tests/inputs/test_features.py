"""`given`: one day's scenarios from its features."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import weeks
from pytest import approx
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import pyomo_ucb as ucb

FRIDAY = {"weekday": "FRI", "temperature": 12.5}
TRUE_MEAN = 100 + 40 + 25


def test_the_scenarios_are_the_true_mean_plus_errors_of_the_true_size():
    scenarios = weeks.annotated(weeks.days(700)).given(FRIDAY).data
    assert (len(scenarios), scenarios.mean(), scenarios.std()) == (700, approx(TRUE_MEAN, abs=1.5), approx(5, rel=0.1))


def test_errors_are_out_of_sample():
    """A full tree fits its own rows exactly."""
    assert weeks.annotated(weeks.days(), predictor=DecisionTreeRegressor()).given(FRIDAY).data.std() > 5


def test_a_users_regressor_predicts():
    exact = weeks.annotated(weeks.days(noise=0), predictor=LinearRegression())
    assert exact.given(FRIDAY).data == approx(TRUE_MEAN)


def encoding():
    encoder = make_column_transformer((OneHotEncoder(sparse_output=False), ["weekday"]), remainder="passthrough")
    return make_pipeline(encoder, LinearRegression())


@pytest.mark.parametrize(
    "predictor",
    [
        GridSearchCV(encoding(), {"linearregression__fit_intercept": [True]}, cv=2),
        TransformedTargetRegressor(encoding()),
    ],
    ids=["search", "wrapper"],
)
def test_a_wrapped_pipeline_gets_the_text_that_it_encodes(predictor):
    assert weeks.annotated(weeks.days(42, noise=0), predictor=predictor).given(FRIDAY).data == approx(TRUE_MEAN)


class Stubborn:
    def __init__(self, fitted):
        self.predict = fitted.predict

    def fit(self, features, outcomes):
        return self


@pytest.mark.parametrize(
    "wrap",
    [
        FrozenEstimator,
        Stubborn,
        lambda fitted: StackingRegressor([("tree", FrozenEstimator(fitted))], LinearRegression(), cv=2),
    ],
    ids=["frozen", "own class", "nested"],
)
def test_a_predictor_that_is_not_refitted_earns_no_certificate(wrap):
    days = weeks.days(40)
    fitted = DecisionTreeRegressor().fit(days[["temperature"]], days.demand)
    with pytest.warns(UserWarning, match="frozen or already fitted"):
        mild = weeks.annotated(days, features=["temperature"], predictor=wrap(fitted)).given({"temperature": 12})
    assert ucb.solve(mild, certify=0.95).certificate is None


def test_idle_features_do_little_harm():
    days, idle = weeks.days(60), [f"idle {at}" for at in range(20)]
    days[idle] = np.random.default_rng(1).normal(size=(60, 20))
    day = FRIDAY | dict.fromkeys(idle, 0.5)
    scenarios = weeks.annotated(days, features=[*weeks.FEATURES, *idle]).given(day).data
    assert (scenarios.mean(), scenarios.std()) == (approx(TRUE_MEAN, abs=5), approx(5, abs=1.5))


def test_order_spelling_and_an_upcoming_row_change_nothing():
    days = weeks.days(137)
    expected = weeks.annotated(days).given(FRIDAY).data
    assert weeks.annotated(days[::-1]).given({"date": "17 May 2024", "temperature": "12.5"}).data == approx(expected)
    tomorrow = pd.DataFrame({"date": [pd.Timestamp("2024-05-17")], "temperature": [12.5]})
    assert weeks.annotated(pd.concat([days, tomorrow])).given().data == approx(expected)
    assert weeks.annotated(None).with_data(days).given(FRIDAY).data == approx(expected)
    assert weeks.built(days).given(FRIDAY).data == approx(expected)


def test_a_tables_row_may_stand_for_the_day():
    days = weeks.days(40)
    problem = weeks.annotated(days[:39])
    expected = problem.given({"weekday": "Friday", "temperature": days.temperature[39]}).data
    assert problem.given(days.iloc[39]).data == approx(expected)
    assert problem.given(days[39:]).data == approx(expected)


def test_a_builder_takes_a_long_tables_items_as_its_columns():
    days = weeks.days(10)
    long = pd.concat([days.assign(food="cod"), days.assign(food="sole", demand=1.0)])
    keywords = {"time": "date", "features": ["temperature"], "items": "food"}
    problem = ucb.from_builder(lambda row: weeks.shop(row["cod"] + row["sole"]), ["order"], long, **keywords)
    assert ucb.solve(problem).first_stage["order"] == approx(weeks.best_order(days.demand + 1))


def test_the_tools_say_that_they_take_the_prediction_as_exact():
    friday = weeks.annotated(weeks.days(30)).given(FRIDAY)
    outcomes = ucb.evaluate(friday, {"order": 170}), ucb.optimum_bound(friday), ucb.optimum_interval(friday)
    assert all("prediction as exact" in " ".join(each.notes) for each in outcomes)


def test_a_window_takes_the_latest_rows():
    days = weeks.days()
    latest = weeks.annotated(days[-50:]).given(FRIDAY)
    assert weeks.annotated(days).given(FRIDAY, window=50).data == approx(latest.data)


def test_scenarios_stay_within_the_support_and_the_domain():
    days = weeks.days().assign(demand=lambda frame: frame.demand.round().clip(upper=190))
    model = weeks.shop(pyo.Param(mutable=True, initialize=100, within=pyo.NonNegativeIntegers))
    problem = ucb.annotate(model, ["order"], ["demand"], days, support=(0, 190), time="date", features=weeks.FEATURES)
    scenarios = problem.given({"weekday": "Sat", "temperature": 18}).data
    assert (scenarios.max(), (scenarios % 1).max()) == (190, 0)


@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
@pytest.mark.parametrize("make", [weeks.annotated, weeks.built])
def test_every_method_solves_the_day(make, method):
    friday = make(weeks.days(42)).given(FRIDAY)
    best = weeks.cost(weeks.best_order(friday.data), friday.data).mean()
    assert ucb.solve(friday, method=method, gap=1e-4).objective == approx(best, rel=2e-4)


@pytest.mark.parametrize("formulation", [ucb.APUB(), ucb.RobustSAA(), ucb.HoeffdingUCB(), ucb.BettingUCB()], ids=repr)
def test_a_certificate_names_its_day_and_is_never_finite_sample(formulation):
    model = weeks.shop()
    model.order.setub(300)
    problem = ucb.annotate(model, ["order"], ["demand"], support=(0, 300), time="date", features=weeks.FEATURES)
    result = ucb.solve(problem.with_data(weeks.days()).given(FRIDAY), formulation)
    true = weeks.cost(result.first_stage["order"], np.random.default_rng(0).normal(TRUE_MEAN, 5, 10**5)).mean()
    assert (result.certificate.kind, result.certificate.value > true) == ("asymptotic", True)
    assert "temperature 12.5" in result.certificate.statement
    assert "predictor" in result.certificate.assumptions[0]


@pytest.mark.parametrize("day", [FRIDAY | {"temperature": 60}, FRIDAY | {"weekday": "Holiday"}])
def test_a_day_unlike_any_seen_is_flagged_and_gets_no_promise(day):
    with pytest.warns(UserWarning, match="unlike any seen"):
        strange = weeks.annotated(weeks.days()).given(day)
    result = ucb.solve(strange, ucb.APUB())
    assert (result.certificate, "unlike any seen" in result.notes[0]) == (None, True)


def test_a_result_says_how_the_table_was_read_and_that_features_were_idle():
    result = ucb.solve(weeks.annotated(weeks.days(20)))
    assert (result.times[0], result.times[-1]) == ("2024-01-01", "2024-01-20")
    assert "Read: 20 rows of the data, from 2024-01-01 to 2024-01-20" in str(result)
    assert "features play no part" in result.notes[0]


def test_new_rows_need_no_dates_or_features():
    for problem in (weeks.annotated(weeks.days(20)), weeks.built(weeks.days(20))):
        for rows in ({"demand": [90.0, 110.0]}, np.array([[90.0], [110.0]])):
            assert ucb.evaluate(problem, {"order": 100}, rows).costs == approx([100, 141.3])


@pytest.mark.parametrize(
    ("keywords", "day", "message"),
    [
        ({}, {"weekday": "FRI"}, "No value is given for temperature"),
        ({}, FRIDAY | {"temprature": 1}, "not a feature"),
        ({}, None, "Give the day's weekday"),
        ({"features": []}, FRIDAY, "has no features"),
        ({"features": ["demand"]}, FRIDAY, "uncertain itself"),
        ({"predictor": LinearRegression}, FRIDAY, "such as Ridge"),
        ({"probabilities": np.arange(1, 21) / 210}, FRIDAY, "equally likely"),
    ],
)
def test_refusals(keywords, day, message):
    with pytest.raises(ucb.Error, match=message):
        weeks.annotated(weeks.days(20), **keywords).given(day)
