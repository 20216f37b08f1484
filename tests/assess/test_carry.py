"""Backtests with a carried state, known Params and a current policy, against a plain loop."""

import functools
import json
import signal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import stock
from pytest import approx
from scipy import stats
from stock import ITEMS

import pyomo_ucb as ucb
from pyomo_ucb.assess.backtest.decider import Decider
from pyomo_ucb.inputs.models import annotated

DEMAND, PRICE, ORDER = ([f"{name}[{item}]" for item in ITEMS] for name in ("demand", "price", "order"))
CARRY = {f"opening[{item}]": f"left[{item}]" for item in ITEMS}
START = WINDOW = 7
SALES = stock.sales(12)


def problem_of(table=SALES, model=None, **keywords):
    model = stock.store() if model is None else model
    return ucb.annotate(model, ["order"], ["demand"], table, time="week", known=["price"], **keywords)


def run(problem, formulation=None, **keywords):
    return ucb.backtest(problem, formulation, START, WINDOW, **{"carry": {"opening": "left"}, **keywords})


def best(period, values):
    return stock.sample_average(stock.store, ORDER, SALES[DEMAND][period - WINDOW : period].to_dict("records"), values)


def loop(decide, table=SALES):
    return stock.rolled(stock.store, table, DEMAND, PRICE, CARRY, START, decide)


by_hand = functools.cache(lambda: loop(best))


@pytest.mark.parametrize("options", [{}, {"method": "extensive"}, {"method": "lshaped", "gap": 1e-9}], ids=str)
def test_the_path_is_that_of_a_plain_loop(options):
    model, (profits, states) = stock.store(), by_hand()
    found = run(problem_of(model=model), carry={model.opening: model.left}, given={"price": [4.5, 5.5]}, **options)
    assert found.costs == approx(profits)
    assert found.states == [approx(each, abs=1e-5) for each in states]
    assert found.next_decision == approx(best(len(SALES), states[-1] | dict(zip(PRICE, [4.5, 5.5], strict=True))))
    assert [model.opening["nuts"].value, model.price["nuts"].value, model.left["nuts"].value] == [70, 5, None]


def test_each_baseline_carries_its_own_state():
    table = SALES.assign(**{"bought[nuts]": np.arange(12.0), "bought[bolts]": 4.0})
    found = run(problem_of(table), against="bought")
    current = loop(lambda period, values: dict(zip(ORDER, [period, 4], strict=True)))[0]
    assert found.beside["current policy"] == approx(current)
    assert found.beside["hindsight"] == approx(loop(lambda period, values: {})[0])
    assert found.beside["decided once"] == approx(loop(lambda period, values: found.decisions[0])[0])
    assert found.saving.mean == approx(np.mean(by_hand()[0]) - np.mean(current))
    with_features = run(problem_of(features=["price"]))
    assert with_features.beside["without features"] == approx(by_hand()[0])
    assert with_features.states != found.states


def pipeline(domain=pyo.NonNegativeReals):
    """An order takes two periods to arrive, so it is valued by what it would sell against one period's demand."""
    m = pyo.ConcreteModel()
    m.demand, m.stock = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=3)
    m.coming = pyo.Param([1, 2], mutable=True, initialize={1: 30, 2: 45})
    m.order, m.later = pyo.Var(within=domain), pyo.Var(bounds=(0, None))
    m.sold = pyo.Var(bounds=(0, m.demand))
    m.left = pyo.Expression(expr=m.stock + m.coming[1] - m.sold)
    m.has = pyo.Constraint(expr=m.left >= 0)
    m.needs = pyo.Constraint(expr=m.later >= 3 * m.demand - m.stock - m.coming[1] - m.coming[2] - m.order)
    m.profit = pyo.Objective(expr=5 * m.sold - 1.1 * m.order - 3 * m.later, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers], ids=str)
def test_a_pipeline_of_orders_moves_up(domain):
    table, make = pd.DataFrame({"demand": SALES["demand[nuts]"]}), functools.partial(pipeline, domain)

    def decide(period, values):
        return stock.sample_average(make, ["order"], table[period - WINDOW : period].to_dict("records"), values)

    names = {"stock": "left", "coming[1]": "coming[2]", "coming[2]": "order"}
    profits, states = stock.rolled(make, table, ["demand"], [], names, START, decide)
    m = make()
    problem = ucb.annotate(m, [m.order], [m.demand], table)
    for carry in names, [(m.stock, m.stock + m.coming[1] - m.sold), (m.coming, [m.coming[2], m.order])]:
        found = run(problem, carry=carry)
        assert (found.costs, found.states) == (approx(profits), [approx(each, abs=1e-6) for each in states])
        assert found.notes == []


def test_the_model_is_compiled_once(monkeypatch):
    calls, read = [], annotated.read_model
    monkeypatch.setattr(annotated, "read_model", lambda *arguments: calls.append(1) or read(*arguments))
    assert (len(run(problem_of()).costs), len(calls)) == (5, 1)


def test_an_infeasible_period_leaves_the_state_and_is_noted():
    orders = pd.DataFrame({"nuts": [99, 5, 5, 5, 5], "bolts": 4})
    found = run(problem_of(), against=orders)
    later = loop(lambda period, values: dict(zip(ORDER, [5, 4], strict=True)), SALES[1:].reset_index())[0]
    assert found.beside["current policy"] == approx([-np.inf, *later])
    assert "“current policy”, the decision broke a constraint" in found.notes[0]
    assert "There is no saving" in str(found)


def test_past_decisions_in_a_long_table_a_separate_table_or_for_some_variables():
    orders = pd.DataFrame({"week": SALES.week, "order[nuts]": np.arange(12.0), "order[bolts]": 4.0})
    expected = loop(lambda period, values: dict(zip(ORDER, [period, 4], strict=True)))[0]
    parts = [
        SALES[["week"]].assign(item=item, demand=SALES[demand], price=SALES[price], bought=orders[order])
        for item, demand, price, order in zip(ITEMS, DEMAND, PRICE, ORDER, strict=True)
    ]
    long = pd.concat(parts).assign(bought=lambda frame: frame.bought.where(frame.week > SALES.week[3]))
    assert run(problem_of(long), against={"order": "bought"}).beside["current policy"] == approx(expected)
    coded = long.replace({"item": {"nuts": "N-1", "bolts": "B-2"}})
    labelled = problem_of(coded, columns={"demand": "demand", "demand[nuts]": "N-1", "demand[bolts]": "B-2"})
    assert run(labelled, against="bought").beside["current policy"] == approx(expected)
    assert run(problem_of(), against=orders[:3:-1].rename(columns={"week": "placed"})).beside[
        "current policy"
    ] == approx(expected)
    found = run(problem_of(SALES.assign(none=0.0)), against={"order[bolts]": "none"})

    def make():
        model = stock.store()
        model.order["bolts"].setub(0)
        return model

    def rest(period, values):
        return stock.sample_average(make, ORDER, SALES[DEMAND][period - WINDOW : period].to_dict("records"), values)

    assert found.beside["current policy"] == approx(loop(rest)[0])


def test_the_saving_has_students_interval_on_batch_means():
    found = run(problem_of(stock.sales(32)), against={"order[nuts]": 10, "order[bolts]": 3})
    means = (found.costs - found.beside["current policy"]).reshape(5, 5).mean(axis=1)
    assert (found.saving.lower, found.saving.upper) == approx(stats.ttest_1samp(means, 0).confidence_interval(0.95))
    assert "per week" in str(found)
    assert "day" not in str(found)


@pytest.mark.parametrize("carry", [None, {"opening": "left"}], ids=["apart", "carried"])
def test_the_fill_rate_is_that_of_the_periods(carry):
    m = stock.store()
    m.shelf.deactivate()
    m.fill = pyo.Constraint(expr=m.sold["bolts"] >= 0.995 * m.demand["bolts"])
    found = run(problem_of(model=m, expectation=["fill"]), carry=carry)
    demand, left, sold = SALES["demand[bolts]"].to_numpy(), 0.0, []
    for period, decision in enumerate(found.decisions, START):
        held, past = decision["order[bolts]"] + left, demand[period - WINDOW : period]
        assert np.minimum(held, past).mean() >= 0.995 * past.mean() - 1e-6
        sold.append(min(held, demand[period]))
        left = held - sold[-1] if carry else 0.0
    assert found.service_levels[0].rate == approx(np.sum(sold) / demand[START:].sum())
    assert ("Service levels" in str(found), (found.beside["hindsight"][0] >= found.costs[0])) == (True, True)


def test_decide_is_backtested_as_it_would_have_decided():
    table = stock.sales(14)
    found = ucb.backtest(problem_of(table), ucb.decide, start=13)
    alone = ucb.decide(problem_of(table[:13]).given(table.iloc[13]))
    assert (found.formulation, found.decisions[0]) == ("decide", approx(alone.first_stage))


@pytest.mark.parametrize("carry", [None, {"opening": "left"}], ids=["apart", "carried"])
def test_an_interrupted_backtest_says_so_and_resumes(carry, monkeypatch, tmp_path):
    problem, hindsight, calls = problem_of(stock.sales(50)), Decider.hindsight, []

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 36:
            signal.raise_signal(signal.SIGINT)
        return hindsight(*arguments)

    whole = run(problem, carry=carry)
    monkeypatch.setattr(Decider, "hindsight", interrupting)
    part = run(problem, carry=carry, checkpoint=tmp_path / "run")
    assert (part.status, part.costs, part.next_decision) == ("interrupted", approx(whole.costs[:35]), {})
    assert str(part).startswith("Partial backtest of SAA on the first 35 of 43 weeks")
    resumed = run(problem, carry=carry, checkpoint=tmp_path / "run")
    assert (resumed.costs.tolist(), resumed.states, len(calls)) == (whole.costs.tolist(), whole.states, 36 + 11)
    with pytest.raises(ucb.DataError, match="another problem"):
        run(problem, carry={"opening": "sold"}, checkpoint=tmp_path / "run")


def test_the_command_carries_and_compares(cli, tmp_path):
    SALES.assign(bought_nuts=5, bought_bolts=4).to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "store.py").write_text("import stock\nmodel = stock.store()\n")
    words = [tmp_path / "store.py", "--first-stage", "order", "--uncertain", "demand", "--data", tmp_path / "sales.csv"]
    words += ["--time", "week", "--known", "price", "--given", "price[nuts]=4.5,price[bolts]=5.5", "--window", WINDOW]
    words += ["--start", START, "--carry", "opening=left", "--against", "bought", "--json", tmp_path / "out.json"]
    code, out, _ = cli("backtest", *words, "--xlsx", tmp_path / "out.xlsx")
    saved = json.loads((tmp_path / "out.json").read_text())
    assert (code, saved["costs"], "saving over the current policy" in out) == (0, approx(by_hand()[0]), True)
    assert pd.read_excel(tmp_path / "out.xlsx", sheet_name="States", engine="openpyxl").shape == (6, 4)
    assert "Backtest of decide on 5 weeks" in cli("backtest", *words, "--formulation", "decide")[1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"carry": {"opening": "lft"}}, "no variable or Expression 'lft'"),
        ({"carry": {"left": "opening"}}, "no Param|is a Var"),
        ({"carry": {"opening": "takings"}}, "1 values for the 2 entries"),
        ({"carry": {"opening": "flows"}}, "is a Constraint"),
        ({"carry": {"demand": "left"}}, "is uncertain"),
        ({"carry": {"price": "left"}}, "is known"),
        ({"carry": {"opening": stock.store().left}}, "another model"),
        ({"carry": ["opening", "left"]}, "list of pairs"),
        ({"against": "bought"}, "no column 'bought'"),
        ({"against": {"sold": "price"}}, "not first-stage"),
        ({"against": pd.DataFrame({"week": SALES.week[:9], "nuts": 1, "bolts": 1})}, "no decision for 2024-03-04"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ucb.Error, match=message):
        run(problem_of(), **keywords)
