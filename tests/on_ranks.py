"""One set of problems through every method and tool. Each rank checks its own results; rank 0 prints them."""

import json
import sys
import warnings

import pyomo.environ as pyo
import reference
import stock
import weeks
from common import REWEIGHTING, farmer, module, reservoir, sampled, vendor_problem

import pyomo_ucb as ucb
from models import networks
from pyomo_ucb.backends.mpi import world


def solved(problem, formulation, **options):
    result = ucb.solve(problem, formulation, progress=False, **options)
    assert result.status == "optimal", (formulation, options)
    return result


def figures(few, is_full):
    inputs, mix, chance = ucb.input_uncertainty, sampled("product_mix", 30), sampled("linear_chance", 200)
    for method in ("extensive", "lshaped", "ph"):
        gap = 1e-3 if method == "ph" else 1e-6
        yield f"{method} farmer", solved(farmer(3), ucb.SAA(), method=method, gap=gap).objective
        yield f"{method} one row", solved(vendor_problem([4.0]), ucb.SAA(), method=method, gap=gap).objective
        yield f"{method} mix", solved(mix, ucb.APUB(), method=method, gap=gap).objective
    yield "recourse", sum(solved(farmer(5), ucb.SAA()).recourse(4).values())
    yield "bagging", ucb.optimum_bound(mix).value
    yield "interior start", solved(reservoir(24, 160), ucb.SAA()).objective
    if few:
        return
    for row in reference.ROWS[:: 1 if is_full else 5]:
        for method in ("extensive", "lshaped"):
            reference.check(row, method)
    for sense in (pyo.minimize, pyo.maximize):
        problem = farmer(10, sense=sense)
        for each in REWEIGHTING[:: 1 if is_full else 4]:
            yield f"ph {sense} {each}", solved(problem, each, method="ph", gap=1e-3).objective
    for method, gap in (("lshaped", 1e-6), ("ph", 1e-3)):
        yield (
            f"{method} marginals",
            solved(sampled("three_items", 20), ucb.RobustSAA(), method=method, gap=gap).objective,
        )
    yield "sampled start", solved(sampled("ten_products", 600), ucb.SAA()).objective
    yield "shared duals", solved(networks.problem(networks.yields, 20, 66), ucb.SAA(), method="lshaped").objective
    yield "generated", solved(networks.problem(networks.markets, 7, 4), ucb.TRO(1, ucb.Wasserstein(3))).objective
    yield "servers", solved(sampled("servers", 5), ucb.APUB(0.8, 50), method="lshaped").objective
    yield "scenario", solved(chance, ucb.ScenarioApproach("within_limit", discard=1)).objective
    yield "validated", solved(chance, ucb.Validated("within_limit", path="ellipsoid")).objective
    decision = {f"make[{product}]": 20 for product in range(1, 5)}
    yield "evaluate", ucb.evaluate(mix, decision).mean
    yield "information", ucb.value_of_information(farmer(3)).evpi
    yield "gap", ucb.gap_bound(mix, decision, method="batching").value
    yield "creator bound", ucb.optimum_bound(farmer(8)).value
    yield "price", ucb.price_of_data(sampled("newsvendor", 10), ucb.RobustSAA()).value
    yield "variance", inputs.variance_bootstrap(inputs.recourse_cost(mix, decision)).variance
    yield "fel", inputs.fel(inputs.recourse_cost(mix, decision)).upper
    yield "study", ucb.study(mix, module("product_mix").sample, [ucb.APUB()], 20, 5, 500).rows[0]["true_cost"]
    yield "compare", ucb.compare(mix, [ucb.APUB(), ucb.RobustSAA("lcx", threshold=0.1)], folds=2).certificate.value
    days = weeks.annotated(weeks.days(100))
    walked = ucb.backtest(days, start=30, window=30)
    yield "backtest", walked.mean + walked.limits.mean() + walked.next_limit
    store = ucb.annotate(stock.store(), ["order"], ["demand"], stock.sales(50), time="week", known=["price"])
    carried = ucb.backtest(store, start=10, window=10, carry={"opening": "left"}, given={"price": 5})
    yield "carried backtest", carried.mean + carried.next_limit + sum(map(sum, carried.beside.values()))
    yield "built backtest", ucb.backtest(weeks.built(weeks.days(14)), ucb.APUB(), start=10).mean
    yield "given", solved(days.given({"weekday": "Fri", "temperature": 9}), ucb.APUB()).certificate.value
    yield "creator compare", ucb.compare(farmer(12), [ucb.APUB()], folds=2).certificate.value


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = dict(figures("few" in sys.argv, "full" in sys.argv))
    assert all(other == found for other in world().allgather(found))
    if world().rank == 0:
        print(json.dumps(found))
