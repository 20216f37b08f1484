"""A checkpoint belongs to a problem by the names in it, whatever their order."""

import shutil

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb

PRICES = {"bread": 1.0, "cake": 2.0, "tart": 3.5}
ITEMS = tuple(PRICES)
DEMANDS = dict(zip(ITEMS, np.random.default_rng(5).gamma(4, 10, (3, 40)), strict=True))
QUIET = {"certify": False, "gap": 1e-7}


def bakery(items, demand, is_shared):
    """Missing an item costs 5. With `is_shared`, overtime is one resource, which ties the items together."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(items, mutable=True, initialize=demand)
    m.bake, m.rush, m.miss = (pyo.Var(items, bounds=(0, 200)) for _ in range(3))
    m.meet = pyo.Constraint(items, rule=lambda m, i: m.bake[i] + m.rush[i] + m.miss[i] >= m.demand[i])
    m.overtime = pyo.Constraint(expr=sum(m.rush[i] for i in (items if is_shared else ["cake"])) <= 10)
    m.cost = pyo.Objective(expr=sum(PRICES[i] * m.bake[i] + 4 * m.rush[i] + 5 * m.miss[i] for i in items))
    return m


def annotated(items, is_shared=True):
    m = bakery(items, 0, is_shared)
    return ucb.annotate(m, [m.bake], [m.demand], {f"demand[{i}]": DEMANDS[i] for i in items})


def created(items, is_shared=True):
    from mpisppy.utils.sputils import attach_root_node

    def creator(name):
        m = bakery(items, {i: DEMANDS[i][int(name)] for i in items}, is_shared)
        attach_root_node(m, 0, [m.bake[i] for i in items])
        return m

    return ucb.from_creator(creator, [str(n) for n in range(40)])


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("make", [annotated, created])
@pytest.mark.parametrize("method", ["extensive", "lshaped", "ph"])
def test_the_same_problem_in_another_order_resumes(method, make, is_shared, tmp_path):
    options, steps = {"method": method, "checkpoint": tmp_path / "run", **QUIET}, []
    assert ucb.solve(make(ITEMS, is_shared), ucb.APUB(), max_iterations=1, **options).status == "iteration_limit"
    resumed = ucb.solve(make(("tart", "bread", "cake"), is_shared), ucb.APUB(), progress=steps.append, **options)
    fresh = ucb.solve(make(ITEMS, is_shared), ucb.APUB(), **QUIET)
    assert (resumed.status, steps[0].number) == ("optimal", 2)
    assert resumed.objective == pytest.approx(fresh.objective, rel=1e-6)


def test_a_finished_solve_in_another_order_is_not_solved_again(tmp_path):
    first = ucb.solve(annotated(ITEMS), checkpoint=tmp_path / "run")
    again = ucb.solve(annotated(ITEMS[::-1]), checkpoint=tmp_path / "run")
    assert [stage.method for stage in again.stages] == ["checkpoint"]
    assert again.first_stage == first.first_stage


def test_a_worst_case_off_the_sample_is_proved_again_in_another_order(tmp_path):
    formulation = ucb.TRO(0.5, ucb.MeanInterval(0.9))
    first = ucb.solve(annotated(ITEMS), formulation, checkpoint=tmp_path / "run")
    again = ucb.solve(annotated(ITEMS[::-1]), formulation, checkpoint=tmp_path / "run")
    assert (again.status, again.objective) == ("optimal", pytest.approx(first.objective, rel=2e-6))
    assert again.stages[-1].method != "checkpoint"


def with_a_delivery_of(item):
    """The uncertain delivery goes to one item, whose constraint is written first. The first delivery is 0."""
    m = pyo.ConcreteModel()
    m.delivery = pyo.Param(mutable=True, initialize=0)
    m.bake, m.miss = pyo.Var(ITEMS, bounds=(0, None)), pyo.Var(ITEMS, bounds=(0, None))
    ordered = sorted(ITEMS, key=lambda i: i != item)
    m.meet = pyo.Constraint(ordered, rule=lambda m, i: m.bake[i] + m.miss[i] + (m.delivery if i == item else 0) >= 50)
    m.cost = pyo.Objective(expr=sum(PRICES[i] * m.bake[i] + 5 * m.miss[i] for i in ITEMS))
    return ucb.annotate(m, [m.bake], [m.delivery], {"delivery": [0, 10, 20, 30, 40]})


def test_a_problem_with_the_same_numbers_in_other_constraints_is_refused(tmp_path):
    ucb.solve(with_a_delivery_of("bread"), checkpoint=tmp_path / "run")
    with pytest.raises(ucb.DataError, match="another problem"):
        ucb.solve(with_a_delivery_of("tart"), checkpoint=tmp_path / "run")


def test_the_same_columns_under_other_names_are_refused(tmp_path):
    ucb.solve(annotated(ITEMS), checkpoint=tmp_path / "run")
    m = bakery(ITEMS[::-1], 0, True)
    swapped = ucb.annotate(m, [m.bake], [m.demand], np.column_stack([DEMANDS[i] for i in ITEMS]))
    with pytest.raises(ucb.DataError, match="another problem"):
        ucb.solve(swapped, checkpoint=tmp_path / "run")


def test_a_failed_write_is_a_note_and_the_solve_goes_on(tmp_path):
    folder = tmp_path / "scratch"
    folder.mkdir()
    options = {"checkpoint": folder / "run", "progress": lambda step: shutil.rmtree(folder, ignore_errors=True)}
    result = ucb.solve(annotated(ITEMS), method="lshaped", **options)
    assert result.objective == pytest.approx(ucb.solve(annotated(ITEMS)).objective, rel=2e-6)
    assert sum("checkpoint could not" in note for note in result.notes) == 1
