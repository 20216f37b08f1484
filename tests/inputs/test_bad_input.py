"""Every refusal names its cause."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from common import METHODS, as_creator, sampled, vendor, vendor_problem

import pyomo_ucb as ucb
from pyomo_ucb import limits

every_method = pytest.mark.parametrize("method", [*METHODS, "ph"])


def changed(change):
    model = vendor()
    change(model)
    return model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.cost.deactivate(), "no active objective"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.order)), "2 active objectives: cost, other"),
        (
            lambda m: m.add_component("curve", pyo.Constraint(expr=m.order * m.short <= 3)),
            "curve is nonlinear.*order.short",
        ),
        (lambda m: m.add_component("odd", pyo.Constraint(expr=float("nan") * m.order <= 3)), "order in odd is nan"),
    ],
)
def test_bad_model(change, message):
    with pytest.raises(ucb.ModelError, match=message):
        ucb.solve(vendor_problem([1.0, 2], changed(change)))


def test_immutable_and_misspelt_components():
    model = changed(lambda m: m.add_component("price", pyo.Param([1, 2], initialize=3)))
    with pytest.raises(ucb.ModelError, match="price is an immutable Param.*mutable=True"):
        ucb.annotate(model, [model.order], [model.price])
    with pytest.raises(ucb.ModelError, match="Did you mean 'order'"):
        ucb.annotate(model, ["ordre"], ["demand"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[1, 2], [3, 4]], "2 columns, but need 1"),
        ([1, np.nan], "demand in observation 1.* NaN"),
        ([], "no observations"),
        ([1, 50], "is 50, outside its support"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ucb.DataError, match=message):
        vendor_problem(data, support=(0, 10))


def test_bad_creators():
    with pytest.raises(ucb.ModelError, match="first stages of scenarios s0 and s1 differ.*short"):
        ucb.solve(as_creator(vendor, [1, 2], lambda m: [m.order, m.short][: m.demand.value]))

    def three_stages(name):
        model = as_creator(vendor, [1], lambda m: [m.order])._create("s0")
        model._mpisppy_node_list *= 2
        return model

    with pytest.raises(ucb.ModelError, match="3 stages"):
        ucb.solve(ucb.from_creator(three_stages, ["a"]))
    with pytest.raises(ucb.ModelError, match="scenario s1, raised ZeroDivisionError"):
        ucb.solve(as_creator(lambda row: vendor(1 / row), [1, 0], lambda m: [m.order]))


@every_method
def test_infeasible_scenario_is_named(method):
    model = changed(lambda m: (m.order.setub(5), m.short.setub(1)))
    with pytest.raises(ucb.InfeasibleError, match="observation 2 .*cover"):
        ucb.solve(vendor_problem([1.0, 2, 50, 3], model), ucb.APUB(), method=method)


@every_method
def test_unbounded_direction_is_named(method):
    with pytest.raises(ucb.UnboundedError, match="order rises"):
        ucb.solve(vendor_problem([1.0, 2, 3], changed(lambda m: m.cost.set_value(m.short - m.order))), method=method)


def test_integer_recourse_is_never_relaxed():
    problem = vendor_problem(
        [1.5, 2.5], changed(lambda m: (m.order.setub(1), setattr(m.short, "domain", pyo.NonNegativeIntegers)))
    )
    assert ucb.solve(problem).objective == pytest.approx(0.5 + 4 * 1.5)
    assert ucb.solve(problem, method="lshaped").objective == pytest.approx(0.5 + 4 * 1.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: ucb.APUB(confidence=95), "Did you mean confidence=0.95"),
        (lambda p: ucb.APUB(confidense=0.9), "Did you mean 'confidence'"),
        (lambda p: ucb.solve(p, timelimit=3), "Did you mean 'time_limit'"),
        (lambda p: ucb.solve(p, method="lshape"), "Did you mean 'lshaped'"),
        (lambda p: ucb.solve(p, ucb.APUB), r"such as APUB\(\)"),
        (lambda p: ucb.solve(p, rho=1), "method='ph'"),
        (lambda p: ucb.sweep(p, [ucb.SAA()], gapp=1), "Did you mean 'gap'"),
        (lambda p: ucb.optimum_bound(p, resample=10), "Did you mean 'resamples'"),
        (lambda p: ucb.RobustSAA("kolmogorov"), "Choose from: chi2, g, ks"),
        (lambda p: ucb.TRO(2, ucb.WorstCase()), r"theta must lie in \[0, 1\]"),
        (lambda p: ucb.APUB(resamples=10**9), "past the limit"),
    ],
)
def test_bad_option(call, message):
    with pytest.raises(ucb.OptionError, match=message):
        call(vendor_problem([1.0, 2]))


def test_limits_refuse_before_the_work(tmp_path):
    with pytest.raises(ucb.OptionError, match="past the limit"):
        ucb.solve(vendor_problem(np.arange(10_000.0)), ucb.APUB(resamples=10**6))
    with pytest.raises(ucb.DataError, match="past the limit"):
        ucb.from_creator(vendor, itertools.repeat("scenario"))
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(ucb.DataError, match="past the limit"):
        vendor_problem(tmp_path / "huge.csv")


def test_conditions_of_the_moving_shapes():
    with pytest.raises(ucb.ModelError, match=r"efficiency\[1\] enters.*labour\[1\].*TotalVariation"):
        ucb.solve(sampled("product_mix_random_recourse", 9), ucb.TRO(0.5, ucb.Wasserstein(1)))
    with pytest.raises(ucb.ModelError, match="continuous recourse"):
        ucb.solve(sampled("servers", 5), ucb.TRO(0.5, ucb.MeanVariance()))
    capped = vendor_problem([1.0, 2], changed(lambda m: m.short.setub(m.demand)), support=(0, 9))
    with pytest.raises(ucb.ModelError, match="lets demand take any value.*TotalVariation"):
        ucb.solve(capped, ucb.TRO(0.5, ucb.MeanVariance()))
    with pytest.raises(ucb.ModelError, match="limit of 8 pieces"):
        ucb.solve(sampled("ten_products", 9), ucb.RobustSAA("lcx"))


def test_conditions_of_the_guarantees():
    with pytest.raises(ucb.DataError, match="bounded support, and that of demand is not"):
        ucb.solve(vendor_problem([1.0, 2]), ucb.HoeffdingUCB())
    with pytest.raises(ucb.ModelError, match="must separate by column.*tail"):
        ucb.solve(sampled("portfolio", 9), ucb.RobustSAA("ks"))
    with pytest.raises(ucb.DataError, match="not among `points`"):
        ucb.solve(vendor_problem([1.0, 2]), ucb.RobustSAA("chi2", points=[1, 3]))
    limited = vendor_problem([1.0, 2], changed(lambda m: (m.order.setub(5), m.short.setub(1))), support=(0, 9))
    for formulation in (ucb.RobustSAA("ks"), ucb.HoeffdingUCB(), ucb.RobustSAA("g", points=[1, 2, 9])):
        with pytest.raises(ucb.InfeasibleError, match=r"support point \(demand = 9\)"):
            ucb.solve(limited, formulation)
