"""Each way of writing a model, given to the command unedited."""

import textwrap

import pytest
from pytest import approx
from shops import DEMANDS, best_selling

import pyomo_ucb as ucb

SHOP = """
import pyomo.environ as pyo
def build(row):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=row["demand"])
    m.stock, m.sales = pyo.Var(bounds=(0, 40), initialize=m.demand), pyo.Var(bounds=(0, None))
    m.on_hand = pyo.Constraint(expr=m.sales <= m.stock)
    m.cost = pyo.Objective(expr=2 * m.stock - 6 * m.sales)
    m.most = pyo.Constraint(expr=m.sales <= LIMIT)
    return m
shop = build({"demand": 8})
"""
MARKS = ["--first-stage", "stock", "--uncertain", "demand"]
SCENARIOS = f"""
from mpisppy.utils.sputils import attach_root_node
from shops import plain_shop
def create(name, scale):
    model = plain_shop(scale * {DEMANDS}[int(name[4:])])
    attach_root_node(model, 0, [model.stock])
    return model
def inparser_adder(cfg):
    cfg.add_to_config("level", description="a flag that the command has too", domain=float, default=1.0)
"""
COUNTS_ITSELF = """
scenario_creator = create
def kw_creator(cfg):
    cfg.add_and_assign("num_scens", "from the data", int, None, 5)
    assert cfg.max_iterations is not None and cfg.solver_name in (None, "highs")
    return {"scale": cfg.level}
def scenario_names_creator(count, start=None):
    return [f"scen{at}" for at in range(count)]
"""
HELPER = """
class Helper:
    def __init__(self, cfg):
        self.scale = cfg.level
    def scenario_creator(self, name):
        return create(name, self.scale)
    def kw_creator(self, cfg):
        return {}
    def scenario_names_creator(self, count, start=None):
        return [f"scen{at}" for at in range(5)]
get_mpisppy_helper_object = Helper
"""


@pytest.fixture
def solve(cli, tmp_path):
    """Solves a file with this text by SAA; gives the objective, or else the error."""
    (tmp_path / "days.csv").write_text("day,demand\n" + "".join(f"Monday,{each}\n" for each in DEMANDS))

    def run(text, *flags, data=True):
        (tmp_path / "mine.py").write_text(textwrap.dedent(text))
        flags = [*flags, *["--data", tmp_path / "days.csv"] * data, "--formulation", "saa"]
        code, _, errors = cli("solve", tmp_path / "mine.py", *flags, "--json", tmp_path / "out.json")
        assert code in (0, 2), errors
        return errors if code else ucb.Result.read(tmp_path / "out.json").objective

    return run


@pytest.mark.parametrize("ending", ["", "shop.pprint()\npyo.SolverFactory('highs').solve(shop)\nprint(shop.demand())"])
def test_an_immutable_param_is_made_mutable(ending, solve):
    assert solve(SHOP.replace("LIMIT", "m.demand / 2") + ending, *MARKS) == approx(best_selling(lambda d: d / 2))


@pytest.mark.parametrize("limit", ["min(m.demand, 14)", "min(pyo.value(m.demand), 14)"])
def test_where_that_is_unsafe_a_builder_is_asked_for(limit, solve):
    text = SHOP.replace("LIMIT", limit)
    assert "--builder" in solve(text, *MARKS)
    assert solve(text, "--builder", "build", "--first-stage", "stock") == approx(best_selling(lambda d: min(d, 14)))
    assert "Did you mean 'build'" in solve(text, "--builder", "bild", "--first-stage", "stock")


def test_an_abstract_model(solve, tmp_path):
    (tmp_path / "shop.dat").write_text("param price := 6;")
    text = """
        from pyomo.environ import *
        model = AbstractModel()
        model.price, model.demand = Param(), Param()
        model.stock, model.sales = Var(bounds=(0, 40)), Var(bounds=lambda m: (0, m.demand))
        model.on_hand = Constraint(rule=lambda m: m.sales <= m.stock)
        model.cost = Objective(rule=lambda m: 2 * m.stock - m.price * m.sales)
    """
    assert solve(text, *MARKS, "--instance", tmp_path / "shop.dat") == approx(best_selling(lambda d: d))


@pytest.mark.parametrize("rest", [COUNTS_ITSELF, HELPER], ids=["counts itself", "helper"])
def test_a_module_gets_its_drivers_flags(rest, solve):
    flags = "--level", 0.5, "--EF", "--solver-name", "highs"
    assert solve(SCENARIOS + rest, *flags, data=False) == approx(best_selling(lambda d: d / 2))
    assert "--shape cvar" in solve(SCENARIOS + rest, "--cvar", data=False)


def test_a_module_that_forbids_a_count(solve):
    assert "takes no --num-scens" in solve(SCENARIOS + COUNTS_ITSELF, "--num-scens", 5, data=False)


@pytest.mark.filterwarnings("always")
def test_a_command_line_of_the_driver(cli):
    words = "--module-name mpisppy.tests.examples.farmer --num-scens 3 --default-rho 1 --lagrangian --formulation saa"
    code, out, errors = cli("solve", *words.split())
    assert (code, "--default-rho, --lagrangian" in errors) == (0, True), errors
    assert "-108390" in out.replace(",", "")  # Birge and Louveaux, section 1.1
