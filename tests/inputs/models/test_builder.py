import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from common import METHODS, needs_mpi, python, vendor, vendor_costs, vendor_problem
from pytest import approx
from shops import DEMANDS, best, best_selling, by_builder, plain_shop

import pyomo_ucb as ucb

SAMPLE = np.random.default_rng(0).gamma(4, 5, 40)


def vendors(rows=SAMPLE, **keywords):
    return ucb.from_builder(lambda row: vendor(row["demand"]), ["order"], {"demand": rows}, **keywords)


def customers(row):
    """One variable a customer, so that no two rows have the same shape; and a price that jumps."""
    m = pyo.ConcreteModel()
    m.served = pyo.Var(range(row["customers"]), bounds=(0, 1))
    m.stock = pyo.Var(bounds=(0, 40))
    m.on_hand = pyo.Constraint(expr=sum(m.served.values()) <= m.stock)
    m.cost = pyo.Objective(expr=2 * m.stock - (9 if row["customers"] > 12 else 4) * sum(m.served.values()))
    return m


@pytest.mark.parametrize("method", [*METHODS, "ph"])
def test_rows_of_different_shapes(method):
    counts = [0, 7, 15, 3, 13]
    result = ucb.solve(ucb.from_builder(customers, "stock", {"customers": counts}), ucb.SAA(), method=method)
    assert result.objective == approx(best(lambda x, n: 2 * x - (9 if n > 12 else 4) * min(x, n), counts), rel=1e-5)
    assert list(result.recourse(3)) == ["served[0]", "served[1]", "served[2]"]


@pytest.mark.parametrize("formulation", [ucb.APUB(), ucb.TRO(0.5, ucb.Wasserstein(1, on_sample=True))], ids=repr)
def test_it_agrees_with_annotate_down_to_the_certificate(formulation):
    problems = vendors(support=(0, 90)), vendor_problem(SAMPLE, support=(0, 90))
    built, marked = (ucb.solve(problem, formulation, certify=0.9) for problem in problems)
    assert (built.objective, built.certificate.value) == approx((marked.objective, marked.certificate.value))


def test_other_data_evaluation_and_comparison():
    problem, later = vendors(), SAMPLE[:9] * 3
    assert (problem.columns, problem.data.shape, len(problem)) == (("demand",), (40, 1), 40)
    assert ucb.evaluate(problem, {"order": 30}, {"demand": later}).costs == approx(vendor_costs(30, later))
    assert ucb.solve(problem.with_data(later), ucb.SAA()).objective == approx(
        min(vendor_costs(x, later).mean() for x in later)
    )
    listed = [ucb.SAA(), ucb.APUB(0.8, 100), ucb.TRO(0.5, ucb.MeanVariance())]
    comparison = ucb.compare(problem, listed, folds=3)
    marked = ucb.compare(vendor_problem(SAMPLE), listed[:2], folds=3)
    assert comparison.recommended.first_stage == approx(marked.recommended.first_stage)
    assert "annotate" in str(comparison.skipped)
    assert ucb.value_of_information(problem).vss == approx(ucb.value_of_information(vendor_problem(SAMPLE)).vss)


@pytest.mark.parametrize("formulation", [ucb.TRO(1, ucb.Wasserstein(1)), ucb.RobustSAA(), ucb.HoeffdingUCB()], ids=repr)
def test_a_formulation_that_needs_a_formula_is_refused(formulation):
    with pytest.raises(ucb.ModelError, match="formula in the observation.*annotate"):
        ucb.solve(vendors(support=(0, 90)), formulation)


def test_a_first_stage_bound_that_varies_belongs_to_its_row():
    def variant(demand):
        m = plain_shop(demand)
        m.stock.setub(demand + 4)
        return m

    problem = by_builder(variant)
    assert ucb.solve(problem, ucb.SAA()).first_stage == approx({"stock": 6})
    assert ucb.evaluate(problem, {"stock": 12}, {"demand": [9.0, 30, 7]}).costs == approx([-30, -48, np.inf])
    assert ucb.solve(by_builder(variant, SAMPLE), ucb.APUB()).certificate is None


def test_a_made_up_row_at_which_the_builder_fails_is_skipped():
    prices = dict.fromkeys(range(1, 6), 3.0)
    rows = {"kind": np.random.default_rng(0).integers(1, 6, 40)}
    problem = ucb.from_builder(lambda row: vendor(prices[row["kind"]] * row["kind"]), ["order"], rows)
    assert ucb.solve(problem, ucb.APUB()).certificate.value >= 15 - 1e-6


def test_each_solve_builds_each_row_once_and_anew():
    calls, scale = [], {"by": 1}

    def build(row):
        calls.append(row["demand"])
        return vendor(scale["by"] * row["demand"])

    problem = ucb.from_builder(build, ["order"], {"demand": DEMANDS})
    result = ucb.solve(problem, ucb.SAA())
    result.recourse(2)
    assert calls == DEMANDS
    scale["by"] = 2
    assert ucb.solve(problem, ucb.SAA()).objective == approx(2 * result.objective)


@pytest.mark.parametrize(
    ("data", "read", "keywords"),
    [
        (np.c_[DEMANDS, DEMANDS], lambda row: row.sum() / 2, {}),
        (DEMANDS, lambda row: row[0], {}),
        ([{"a": each, "day": "Monday"} for each in DEMANDS], lambda row: row["a"], {}),
        ({"a": np.c_[np.zeros(5), DEMANDS]}, lambda row: row["a"][1], {}),
        ({"a": {"x": DEMANDS, ("y", 1): np.zeros(5)}}, lambda row: row["a"]["x"] + row["a"]["y", 1], {}),
        (pd.DataFrame({7: DEMANDS, "probability": 0.2}), lambda row: sum(row.values()), {}),
        (pd.DataFrame({"Sold": DEMANDS}), lambda row: (lambda a: a)(**row), {"columns": {"a": "Sold"}}),
        (
            "Date;a;Remark\n2024-01-01;5,0;x\n2024-01-02;26;\n2024-01-03;11;y\n2024-01-04;2;\n2024-01-05;17;\n",
            lambda row: row["a"],
            {},
        ),
    ],
)
def test_kinds_of_data(data, read, keywords, tmp_path):
    if isinstance(data, str):
        (tmp_path / "days.csv").write_text(data)
        data = tmp_path / "days.csv"
    problem = ucb.from_builder(lambda row: plain_shop(float(read(row))), lambda m: [m.stock], data, **keywords)
    result = ucb.solve(problem, ucb.SAA())
    assert (result.objective, result.notes) == (approx(best_selling(lambda d: d)), [])


@pytest.mark.parametrize(
    ("build", "data", "message"),
    [
        (lambda row: vendor(row["demand"]), {"demands": [1, 2]}, "Did you mean 'demands'"),
        (lambda row: vendor(row.get("demand", 0)), {"demand": [1, "many"], "b": [1, 2]}, "must hold numbers.*many"),
        (lambda row: vendor(1 / row["demand"]), {"demand": [1, 0]}, "data row 2.*ZeroDivisionError"),
        (lambda row: None, {"demand": [1, 2]}, "must be a Pyomo ConcreteModel"),
        (vendor(), {"demand": [1, 2]}, "use annotate"),
    ],
)
def test_faults_are_named(build, data, message):
    with pytest.raises(ucb.Error, match=message):
        ucb.solve(ucb.from_builder(build, ["order"], data), ucb.SAA())


def test_a_nonlinear_builder_that_reuses_its_model():
    m = pyo.ConcreteModel()
    m.x, m.cost = pyo.Var(bounds=(0, 50)), pyo.Objective(expr=0)

    def build(row):
        m.cost.expr = (m.x - row[0]) ** 2 if row[0] > 6 else m.x
        return m

    problem = ucb.from_builder(build, ["x"], DEMANDS)
    assert ucb.solve(problem, ucb.SAA(), solver="highs").first_stage == approx({"x": 53 / 3}, rel=1e-4)
    with pytest.raises(ucb.ModelError, match="nonlinear"):
        ucb.solve(problem, ucb.SAA())


ON_RANKS = """
import json, sys
import numpy as np, pyomo_ucb as ucb
from common import vendor
from pyomo_ucb.backends.mpi import world
calls = []
rows = np.random.default_rng(0).gamma(4, 5, 40)
problem = ucb.from_builder(lambda row: calls.append(row[0]) or vendor(row[0]), ["order"], rows)
ucb.solve(problem, ucb.SAA(), method="lshaped")
shares = world().allgather(list(calls))
result = ucb.solve(problem, ucb.APUB())
figures = [result.objective, result.certificate.value, ucb.evaluate(problem, result, rows[:7] + 1).mean]
if world().rank == 0:
    print(json.dumps([shares, figures, result.recourse(39)]))
"""


@needs_mpi
def test_each_row_is_built_on_one_rank():
    done = python("-c", ON_RANKS, ranks=2)
    assert done.returncode == 0, done.stderr
    shares, figures, recourse = json.loads(done.stdout)
    result = ucb.solve(vendor_problem(SAMPLE), ucb.APUB())
    assert shares == [SAMPLE[:20].tolist(), SAMPLE[20:].tolist()]
    later = vendor_costs(result.first_stage["order"], SAMPLE[:7] + 1).mean()
    assert (figures, recourse) == (
        approx([result.objective, result.certificate.value, later]),
        approx(result.recourse(39)),
    )
