"""Every kind of component is read, rewritten on a copy, or refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest
from common import as_creator
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from pytest import approx
from shops import DEMANDS, best, best_selling, by_annotation, by_builder, plain_shop, shop

import pyomo_ucb as ucb


@declare_custom_block(name="Shelf", new_ctype=True)
class ShelfData(BlockData):
    pass


def arc(m):
    m.taken = pyo.Var(bounds=(0, 9))
    m.till, m.door = Port(initialize={"goods": m.sales}), Port(initialize={"goods": m.taken})
    m.flow = Arc(source=m.till, destination=m.door)


def custom_block(m):
    m.shelf = Shelf()  # noqa: F821  (the decorator defines it)
    m.shelf.most = pyo.Constraint(expr=m.sales <= 9)


def reference_into_a_deactivated_block(m):
    m.old = pyo.Block()
    m.old.most = pyo.Constraint([9, 10], rule=lambda _, most: m.sales <= most)
    m.old.deactivate()
    m.kept = pyo.Reference(m.old.most)


def matrix(m):
    m.rows = MatrixConstraint([2.0], [0], [0, 1], [None], [18.0], [m.sales])


def logic(m):
    m.wide, m.hired = pyo.BooleanVar(), pyo.BooleanVar()
    m.is_wide = pyo.Var(within=pyo.Binary)
    m.wide.associate_binary_var(m.is_wide)
    m.needs = pyo.LogicalConstraint(expr=m.wide.implies(m.hired))
    m.nobody = pyo.LogicalConstraint(expr=~m.hired)
    m.most = pyo.Constraint(expr=m.sales <= 9 + 30 * m.is_wide)


def sos_of_level_one(m):
    m.channel = pyo.Var([9, 4, 6], bounds=lambda _, most: (0, most))
    m.through = pyo.Constraint(expr=m.sales == sum(m.channel.values()))
    m.one = pyo.SOSConstraint(var=m.channel, sos=1)


def sos_by_weight_with_implied_bounds(m):
    m.channel = pyo.Var([1, 2, 3], within=pyo.NonNegativeReals)
    m.most = pyo.Constraint([1, 2, 3], rule=lambda _, k: m.channel[k] <= {1: 7, 2: 6, 3: 2}[k])
    m.through = pyo.Constraint(expr=m.sales == sum(m.channel.values()))
    m.two = pyo.SOSConstraint(var=m.channel, sos=2, weights={1: 1, 3: 2, 2: 3})


def complementarity(m):
    m.over, m.room = pyo.Var(bounds=(0, 30)), pyo.Var(bounds=(1, 2))
    m.pair = Complementarity(expr=complements(m.over >= 0, m.room >= 0))
    m.most = pyo.Constraint(expr=m.sales <= 9 + m.over)


def ways_in(variant):
    creator = as_creator(variant, DEMANDS, lambda m: [m.stock], uncertain=["demand"])
    return by_annotation(variant), by_builder(variant), creator


@pytest.mark.parametrize(
    "limit_to_nine",
    [
        arc, custom_block, reference_into_a_deactivated_block, matrix, logic, sos_of_level_one,
        sos_by_weight_with_implied_bounds, complementarity,
    ],
)  # fmt: skip
def test_no_restriction_vanishes(limit_to_nine):
    def variant(demand):
        m = plain_shop(demand)
        limit_to_nine(m)
        return m

    problems = ways_in(variant)
    before = [part.name for part in problems[0].model.component_objects(active=True)]
    assert [ucb.solve(each, ucb.SAA()).objective for each in problems] == approx(
        [best_selling(lambda d: min(d, 9))] * 3
    )
    assert [part.name for part in problems[0].model.component_objects(active=True)] == before


@pytest.mark.parametrize("form", ["SOS2", "INC", "DCC"])
def test_a_concave_piecewise_cost(form):
    points, costs = [0, 10, 20, 40], [0, 35, 50, 70]

    def variant(demand):
        m = plain_shop(demand)
        m.bill = pyo.Var()
        m.curve = pyo.Piecewise(m.bill, m.stock, pw_pts=points, f_rule=costs, pw_constr_type="EQ", pw_repn=form)
        m.cost.expr = m.bill - 6 * m.sales
        return m

    expected = best(lambda stock, demand: np.interp(stock, points, costs) - 6 * min(stock, demand))
    assert [ucb.solve(each, ucb.SAA()).objective for each in ways_in(variant)] == approx([expected] * 3)


def stall(demand):
    """Sell at most 3, or pay 20 for a stall, where twice the demand's excess over the sales is lost too."""
    m = shop(demand)
    m.sales.setub(m.demand)
    m.fee = pyo.Var(bounds=(0, 20 + 2 * m.demand))
    m.small, m.large = Disjunct(), Disjunct()
    m.small.most = pyo.Constraint(expr=m.sales <= 3)
    m.large.paid = pyo.Constraint(expr=m.fee >= 20 + 2 * (m.demand - m.sales))
    m.choice = Disjunction(expr=[m.small, m.large])
    m.cost.expr += m.fee
    return m


def stall_costs(stock, demand):
    sales = min(stock, demand)
    return 2 * stock - 6 * min(sales, 3), 2 * stock - 6 * sales + 20 + 2 * (demand - sales)


def test_a_big_m_suits_every_row_even_of_later_data():
    problems = ways_in(stall)
    expected = best(lambda stock, demand: min(stall_costs(stock, demand)))
    assert [ucb.solve(each, ucb.SAA()).objective for each in problems] == approx([expected] * 3)
    later = [1.0, 39.0, 5000.0]
    for problem in problems:
        costs = ucb.evaluate(problem, {"stock": 35}, {"demand": later}).costs
        assert costs == approx([min(stall_costs(35, demand)) for demand in later])


def test_a_disjunct_may_be_first_stage():
    m = stall(DEMANDS[0])
    result = ucb.solve(ucb.annotate(m, [m.stock, m.large], [m.demand], DEMANDS), ucb.SAA())
    assert result.objective == approx(min(best(lambda *at, way=way: stall_costs(*at)[way]) for way in (0, 1)))
    assert list(result.first_stage) == ["stock", "large.binary_indicator_var"]


def test_what_is_not_understood_is_named():
    m = plain_shop(5.0)
    m.time = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.time)
    m.rate = DerivativeVar(m.level)
    with pytest.raises(ucb.ModelError, match="rate is a DerivativeVar.*Discretise"):
        ucb.annotate(m, [m.stock], [m.demand])
    m = plain_shop(5.0)
    m.free = pyo.Var()
    m.choice = Disjunction(expr=[[m.free <= m.demand], [m.sales <= 1]])
    with pytest.raises(ucb.ModelError, match="choice_disjuncts.*bounds"):
        ucb.solve(ucb.annotate(m, [m.stock], [m.demand], DEMANDS), ucb.SAA())
