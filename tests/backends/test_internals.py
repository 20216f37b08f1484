"""What the package assumes of Pyomo's insides. If a new Pyomo fails one of these, mend `backends/internals`."""

import ast
import builtins
import functools
import gc
import logging
import os
import re
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo
import pyomo.environ as pyo
import pytest
from common import ROOT, python
from pyomo.common.tee import capture_output
from pyomo.common.timing import TicTocTimer
from pyomo.core.base.param import ParamData
from pyomo.gdp import Disjunction
from shops import DEMANDS, best_selling, plain_shop

import pyomo_ucb as ucb
from pyomo_ucb import clock
from pyomo_ucb.backends.external.dialects import Dialect
from pyomo_ucb.backends.external.stopping import Watch
from pyomo_ucb.backends.internals import components, data_commands, interfaces, patches, rules

PACKAGE = ROOT / "pyomo_ucb"
INTERNALS = PACKAGE / "backends" / "internals"
NOT_PYOMOS = {"_replace", "_fields", "_asdict", "_getframe", "_exit", "_actions", "_option_string_actions"}


def private_names(path):
    """Those that a file defines, and those that it takes from other objects."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if getattr(node.value, "id", None) == "self" else used).add(node.attr)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr", "attrgetter"):
            used.update(each.value for each in node.args if isinstance(each, ast.Constant))
    return defined, {name for name in used if re.fullmatch(r"_[A-Za-z]\w*", str(name))}


@functools.cache
def pyomos_private_names():
    folders = ("common", "core", "dataportal", "gdp", "opt", "solvers/plugins")
    files = (path for folder in folders for path in (Path(pyomo.__file__).parent / folder).rglob("*.py"))
    text = "".join(path.read_text(encoding="utf-8") for path in files if "tests" not in path.parts)
    return set(re.findall(r"\b_[A-Za-z]\w*", text))


def test_no_other_folder_uses_a_private_name_of_pyomos():
    names = {path: private_names(path) for path in PACKAGE.rglob("*.py") if INTERNALS not in path.parents}
    ours = NOT_PYOMOS.union(*(defined for defined, _ in names.values()))
    foreign = {path.name: (used - ours) & pyomos_private_names() for path, (_, used) in names.items()}
    assert {name: used for name, used in foreign.items() if used} == {}


def test_pyomo_still_has_each_private_name_that_is_used():
    names = [private_names(path) for path in INTERNALS.glob("*.py")]
    used = set().union(*(used - defined for defined, used in names))
    of_others = {"_internal", "_procedural", "_default_val"}  # CPLEX's, and an older Pyomo's
    assert used - of_others - pyomos_private_names() == set()


def test_the_fields_of_components_mean_what_their_properties_do():
    m = plain_shop(3.0)
    m.pair = pyo.Constraint([1, 2], rule=lambda m, k: m.stock >= k)
    m.pair[1].deactivate()
    m.days, m.sparse = pyo.RangeSet(m.demand), pyo.Var([1, 2], dense=False)
    m.stock.fix(2)
    assert components.variable_fields(m.stock) == (True, pyo.Reals, 0, 40)
    assert [part.name for part in components.declared(m)] == list(m.component_map())
    assert (list(components.active_members(m.pair)), components.variables_in(m.sparse)) == ([2], {})
    assert components.relation_of(m.on_hand) is m.on_hand.expr
    assert components.range_ends(m.days)[0] is m.demand
    assert components.name_steps("b[1].x[*]") == (("b", (1,)), ("x", (slice(None),)))
    components.put([m.demand], [-1])
    assert pyo.value(m.demand) == components.held_value(m.demand) == -1


def test_a_block_can_be_filled_again_and_restored():
    m = plain_shop(3.0)
    stock = m.stock
    with components.emptied(m):
        m.add_component("stock", pyo.Var())
        assert list(m.component_map()) == ["stock"]
    assert m.stock is stock and m.component("stock") is stock and len(m.component_map()) == 5


def test_every_way_to_a_params_number_is_seen():
    m, read = plain_shop(3.0), []
    m.prices = pyo.Param([1], mutable=True, initialize=2)
    for param in (m.demand, m.prices[1]):
        components.watch(param)
        with components.reads_reported(read.append):
            assert len({pyo.value(param), param.value, param(), pyo.value(1.5 * param) / 1.5}) == 1
        components.unwatch(param)
    assert (len(read), type(m.prices[1])) == (8, ParamData)


def test_components_keep_their_rules():
    m = plain_shop(3.0)
    made = {
        "c": pyo.Constraint(rule=lambda m: m.stock <= 7),
        "v": pyo.Var(bounds=lambda m: (0, 7), initialize=lambda m: 1),
        "s": pyo.Set(initialize=lambda m: [7]),
        "f": pyo.Set(initialize=[7], filter=lambda m, k: True),
        "e": pyo.Expression(rule=lambda m: 7),
        "o": pyo.Objective(rule=lambda m: 7),
        "d": Disjunction(rule=lambda m: [[m.stock <= 7], [m.stock >= 9]]),
    }
    for name, part in made.items():
        m.add_component(name, part)
        (field,) = rules.rule_fields(part)
        assert re.search(r"7|Inequality", repr(rules.call_rule(part, field, m, None))), name
    m.p = pyo.Param([1], initialize={1: 5}, default=lambda m, k: 6)
    assert [rule(m, 1) for rule in rules.param_rules(m.p)] == [5, 6]
    assert rules.initial_value_rule(m.v)(m, None) == 1


def test_the_parser_of_data_files_and_of_options():
    m = pyo.AbstractModel()
    m.price = pyo.Param()
    portal = pyo.DataPortal(model=m)
    data_commands.apply(data_commands.parse("param price := 4;\n")[None][0], None, portal, m, "text")
    assert (portal["price"], interfaces.parsed_options("gap=0.5")) == (4, {"gap": 0.5})


def process_state():
    handlers = [*logging.root.handlers, *logging.getLogger("pyomo").handlers]
    return [
        sys.stdout, sys.stderr, list(sys.path), sys.getrecursionlimit(), gc.isenabled(), builtins.__import__,
        logging.root.manager.disable, logging.getLogger("pyomo").level, [list(each.filters) for each in handlers],
        ParamData.__call__, pyo.Param.construct, capture_output.__enter__, TicTocTimer.toc, os.fstat(1).st_ino,
    ]  # fmt: skip


def test_another_thread_notices_nothing_while_rules_run(capsys, caplog):
    main, seen = threading.get_ident(), []

    def neighbour():
        print("heard")
        logging.getLogger("pyomo.neighbour").warning("logged")
        other = pyo.ConcreteModel()
        other.demand = pyo.Param(initialize=1)
        seen.append(other.demand.mutable)

    def rule(m):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(neighbour).result()
        logging.getLogger("pyomo.neighbour").warning("silenced in %s", main)
        return m.x >= m.demand

    m = pyo.AbstractModel()
    m.demand, m.x = pyo.Param(), pyo.Var()
    m.meet, m.cost = pyo.Constraint(rule=rule), pyo.Objective(rule=lambda m: m.x)
    ucb.annotate(m, "x", "demand", DEMANDS)
    assert (seen, capsys.readouterr().out, caplog.messages) == ([False], "heard\n", ["logged"])


def test_calls_that_overlap_leave_the_process_as_it_was():
    def job(number):
        def site(b):
            time.sleep(0.01)
            b.most = pyo.Constraint(expr=b.model().sales <= 10 + number)

        def build(row):
            m = plain_shop(row["demand"])
            m.site = pyo.Block(rule=site)
            return m

        data = {"demand": DEMANDS}
        annotated = ucb.annotate(build({"demand": 1.5}), "stock", "demand", data)
        problem = ucb.from_builder(build, "stock", data) if number % 2 else annotated
        return ucb.solve(problem, ucb.SAA(), method="ph" if number < 2 else "auto", gap=1e-4).objective

    job(0)  # the libraries' own imports may add to the path
    before = process_state()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(job, range(8)))
    assert found == pytest.approx([best_selling(lambda d, n=n: min(d, 10 + n)) for n in range(8)], rel=1e-3)
    assert process_state() == before


def test_only_the_calling_threads_warnings_are_silenced():
    with warnings.catch_warnings(record=True, action="always") as seen, ThreadPoolExecutor(1) as pool:
        before = list(warnings.filters)
        with patches.warnings_silenced():
            warnings.warn("ours", stacklevel=1)
            pool.submit(warnings.warn, "theirs").result()
        warnings.warn("later", stacklevel=1)
        assert warnings.filters == before
    assert [str(each.message) for each in seen] == ["theirs", "later"]


def test_patches_may_end_in_any_order():
    before, first, second = process_state(), patches.timers_silenced(), patches.timers_silenced()
    with ThreadPoolExecutor(1) as pool:
        first.__enter__()
        pool.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert process_state() != before
        pool.submit(second.__exit__, None, None, None).result()
    assert process_state() == before


@pytest.mark.parametrize("is_silent", [False, True])
def test_an_abandoned_solver_does_not_keep_the_output(is_silent, capfd):
    may_end, has_ended = threading.Event(), threading.Event()

    def stubborn():
        try:
            with capture_output(capture_fd=True):
                may_end.wait(60)
        finally:
            has_ended.set()

    before = sys.stdout
    with clock.running(clock.Clock(0.2)):
        watch = Watch(object(), Dialect(is_silent=is_silent), True, lambda seconds: None)
        assert (watch.results(stubborn), watch.is_left_behind) == (None, True)
    print("printed")
    os.write(1, b"written\n")
    may_end.set()
    has_ended.wait(60)
    assert (sys.stdout is before, sorted(capfd.readouterr().out.split())) == (True, ["printed", "written"])


@pytest.mark.long
def test_mpi_sppy_is_imported_in_silence():
    done = python("-c", "from pyomo_ucb.backends.sppy import import_sppy; import_sppy().global_toc('its own')")
    assert re.fullmatch(r"\[.*\] its own\n", done.stdout), done.stderr
