"""Running a model's rules again changes nothing of the user's, and finds a copied number in any kind of component."""

import contextlib
import functools
import itertools
import random
import runpy
import sqlite3
import threading
import weakref
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData, ScalarBlock, declare_custom_block
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pytest import approx
from shops import DEMANDS, best_selling, plain_shop, shop

import pyomo_ucb as ucb


def solved(m, uncertain="demand"):
    return ucb.solve(ucb.annotate(m, ["stock"], [uncertain], DEMANDS), ucb.SAA())


def by_closure(m, log):
    def rule(_):
        m.cuts.add(m.stock <= 14)
        log.append("ran")

    return rule


def by_default_arguments(m, log):
    def rule(_, m=m, note=log.append):
        m.cuts.add(m.stock <= 14)
        note("ran")

    return rule


def by_helper_in_a_table(m, log):
    helpers = {"limit": (functools.partial(by_closure(m, log), None),)}
    return lambda _: helpers["limit"][0]()


def by_object_that_cannot_be_copied(m, log):
    class Planner:
        entries = log

        def __init__(self):
            self.lock, self.library = threading.Lock(), pyo

        def limit(self):
            with self.lock:
                m.cuts.add(m.stock <= 14)
            Planner.entries.append("ran")

    class Careful(Planner):
        def limit(self):
            super().limit()

    planner = Careful()
    return lambda _: planner.limit()


def by_cached_function_and_weak_reference(m, log):
    model = weakref.ref(m)

    @functools.cache
    def limit(_):
        model().cuts.add(model().stock <= 14)
        log.append("ran")

    return limit


def by_attribute_of_the_model(m, log):
    m.helper = by_closure(m, log)
    return lambda b: b.model().helper(b)


@pytest.mark.parametrize("kind", [pyo.Block, pyo.BuildAction])
@pytest.mark.parametrize(
    "make",
    [
        by_closure,
        by_default_arguments,
        by_helper_in_a_table,
        by_object_that_cannot_be_copied,
        by_attribute_of_the_model,
        by_cached_function_and_weak_reference,
    ],
)
def test_a_rule_that_reaches_the_model_from_outside_edits_only_a_copy(make, kind):
    m, log = plain_shop(1.5), []
    m.cuts = pyo.ConstraintList()
    rule = make(m, log)
    m.extra = kind(rule=lambda b: rule(b))
    result = solved(m)
    assert (result.objective, result.notes) == (approx(best_selling(lambda d: min(d, 14))), [])
    assert (len(m.cuts), log) == (1, ["ran"])


SCRIPT = """
import itertools, random
import numpy as np
from random import gauss
import pyomo.environ as pyo
from shops import plain_shop
import settings

m, calls, numbers = plain_shop(1.5), 0, itertools.count()

def rule(block):
    global calls
    calls += 1
    np.random.seed(calls), next(numbers), random.random(), np.random.rand(), gauss(0, 1)
    settings.seen.append(calls)
    import settings as again
    again.last = calls
    print("building")
    with open(__file__ + ".log", "a") as log:
        log.write("built")
    m.cost.expr += 7

m.fee = pyo.Block(rule=rule)
m.price = pyo.Param(initialize=lambda m: settings.seen.append("price") or 3)
"""


def test_a_scripts_globals_modules_files_and_generators_are_left_alone(tmp_path, monkeypatch, capsys):
    (tmp_path / "settings.py").write_text("seen = []")
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(tmp_path)
    script = runpy.run_path(str(tmp_path / "script.py"))["rule"].__globals__
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    assert solved(script["m"]).objective == approx(best_selling(lambda d: d) + 7)
    assert (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]) == before
    assert (script["calls"], next(script["numbers"])) == (1, 1)
    assert (script["settings"].seen, script["settings"].last) == ([1, "price"], 1)
    assert (capsys.readouterr().out, (tmp_path / "script.py.log").read_text()) == ("building\n", "built")


def test_the_users_params_never_hold_another_value():
    m, seen, is_done = shop(1.5), set(), threading.Event()
    m.limit = pyo.Param(mutable=True, initialize=lambda m: max(pyo.value(m.demand) - 3, 4))
    m.most = pyo.Constraint(expr=m.sales <= m.limit)

    def look():
        while not is_done.wait(1e-5):
            seen.add((m.demand.value, m.limit.value))

    looker = threading.Thread(target=look)
    looker.start()
    try:
        ucb.solve(ucb.annotate(m, ["stock"], ["demand"], np.linspace(1, 30, 2000)), ucb.SAA())
    finally:
        is_done.set()
        looker.join()
    assert seen == {(1.5, 4)}


def most(m):
    return 0.7 * pyo.value(m.demand)


@declare_custom_block(name="Shelf")
class ShelfData(BlockData):
    def limit(self):
        return most(self.model())


class Rationing(ScalarBlock):
    """A kind of component that keeps its rule in a field of its own."""

    def __init__(self, ration):
        super().__init__()
        self._ration = ration


def conditions(m):
    yield complements(m.sales <= most(m), m.stock >= 0)


def counted(m, count):
    return m.sales <= most(m) if count < 3 else pyo.ConstraintList.End


def sets_a_param(b):
    b.limit = pyo.Param(mutable=True, initialize=most(b.model()))


def follows_the_one_before(b, t):
    b.level = pyo.Var(bounds=(0, 9))
    if t:
        b.rise = pyo.Constraint(expr=b.level <= b.parent_component()[t - 1].level + most(b.model()))


KINDS = {
    "complementarity": lambda m: Complementarity(rule=lambda m: complements(m.sales <= most(m), m.stock >= 0)),
    "indexed": lambda m: Complementarity([1], rule=lambda m, k: complements(m.sales <= most(m), m.stock >= k)),
    "list of them": lambda m: ComplementarityList(rule=conditions),
    "counted list": lambda m: pyo.ConstraintList(rule=counted),
    "ordered set": lambda m: pyo.SOSConstraint(rule=lambda m: ([m.sales, m.stock], [2, most(m)]), sos=1),
    "action": lambda m: pyo.BuildAction(rule=lambda m: m.sales.setub(most(m))),
    "edit from a block": lambda m: pyo.Block(rule=lambda b: m.cost.set_value(m.cost.expr + most(m) * m.stock)),
    "param in a block": lambda m: pyo.Block(rule=sets_a_param),
    "chain of blocks": lambda m: pyo.Block([0, 1], rule=follows_the_one_before),
    "custom block": lambda m: Shelf(rule=lambda b: b.add_component("c", pyo.Constraint(expr=m.sales <= b.limit()))),  # noqa: F821
    "unknown kind": lambda m: Rationing(most),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_a_copied_number_is_refused_in_any_kind_of_component(make):
    m = plain_shop(1.5)
    m.culprit = make(m)
    with pytest.raises(ucb.ModelError, match="rule of culprit.*from_builder"):
        solved(m)


@pytest.mark.parametrize("limit", [lambda b: b.need, lambda b: 0.7 * pyo.value(b.need)], ids=["the Param", "a copy"])
def test_a_param_that_a_blocks_rule_declares_is_watched_in_that_rule(limit):
    def site(b):
        b.need = pyo.Param(mutable=True, initialize=1.5, within=pyo.NonNegativeReals)
        b.start = pyo.Var(initialize=b.need)
        b.most = pyo.Constraint(expr=b.model().sales <= limit(b))

    m = shop(1.5)
    m.site = pyo.Block(rule=site)
    if limit(m.site) is m.site.need:
        result = solved(m, "site.need")
        assert (result.objective, result.notes) == (approx(best_selling(lambda d: d)), [])
    else:
        with pytest.raises(ucb.ModelError, match=r"rule of site uses the number that site\.need"):
            solved(m, "site.need")


class Plain:
    share = 0.5


@dataclass(frozen=True)
class Frozen:
    share: float = 0.5


@pytest.mark.parametrize("kind", [Plain, Frozen])
def test_indices_may_be_the_users_own_objects(kind):
    m, customer = shop(1.5), kind()
    m.customers = pyo.Set(initialize=[customer])
    m.limit = pyo.Param(m.customers, mutable=True, initialize=lambda m, c: c.share * m.demand)
    m.most = pyo.Constraint(m.customers, rule=lambda m, c: m.sales <= m.limit[c])
    assert solved(m).objective == approx(best_selling(lambda d: d / 2))

    def site(b, c):
        if isinstance(c, kind) and c == customer:
            b.most = pyo.Constraint(expr=m.sales <= most(m))

    m.culprit = pyo.Block(m.customers, rule=site)
    with pytest.raises(ucb.ModelError, match="rule of culprit uses"):
        solved(m)


def test_a_derived_param_may_use_a_database_but_not_a_spent_generator():
    m, shares = shop(1.5), (share for share in [0.5])
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        m.limit = pyo.Param(mutable=True, initialize=lambda m: database.execute("select 0.5").fetchone()[0] * m.demand)
        m.most = pyo.Constraint(expr=m.sales <= m.limit)
        assert solved(m).objective == approx(best_selling(lambda d: d / 2))
        m.spent = pyo.Param(mutable=True, initialize=lambda m: next(shares) * m.demand)
        with pytest.raises(ucb.ModelError, match="spent has a rule.*second time"):
            solved(m)


def test_a_rule_that_cannot_run_twice_or_never_repeats_itself_is_noted():
    m, limits, counter = plain_shop(1.5), (each for each in [50]), itertools.count(60)
    m.once = pyo.Constraint(rule=lambda m: m.sales <= next(limits) + pyo.value(m.demand))
    m.moving = pyo.Constraint(rule=lambda m: m.sales <= next(counter) + 0 * pyo.value(m.demand))
    notes = " ".join(solved(m).notes)
    assert "rule of once could not be run again" in notes and "rule of moving reads" in notes


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("way", ["annotate", "builder", pytest.param("to_pyomo", marks=pytest.mark.long)])
def test_an_expression_that_is_nested_a_thousand_deep(way, is_named):
    def build(row):
        m = shop(row["demand"])
        m.kept, levels = pyo.Expression(range(1000)), [m.sales]
        for step in range(1000):
            m.kept[step] = 1.0005 * (levels[-1] + 0.001)
            levels.append(m.kept[step] if is_named else m.kept[step].expr)
        m.most = pyo.Constraint(rule=lambda m: levels[-1] <= m.demand)
        return m

    growth, added = 1.0005**1000, 0.001 * sum(1.0005**step for step in range(1, 1001))
    data = {"demand": DEMANDS}
    problem = ucb.annotate(build({"demand": 1.5}), "stock", "demand", data)
    if way == "to_pyomo":
        plain = ucb.to_pyomo(problem)
        pyo.SolverFactory("highs").solve(plain)
        found = pyo.value(plain.cost)
    else:
        found = ucb.solve(ucb.from_builder(build, "stock", data) if way == "builder" else problem, ucb.SAA()).objective
    sold = (np.array(DEMANDS) - added) / growth
    assert found == approx(min(2 * stock - 6 * np.minimum(stock, sold).mean() for stock in sold))
