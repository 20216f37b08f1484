"""What the tests share: the problems that every method and rank count must solve, and ways to run them."""

import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ucb as ucb
from pyomo_ucb.backends.sppy import import_sppy

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("PYOMO_UCB_SHARED", ROOT.parent / "shared"))
SMPS = SHARED / "data" / "smps"
PROGRAMS = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MPIEXEC = shutil.which(os.environ.get("PYOMO_UCB_MPIEXEC", "mpiexec"), path=PROGRAMS)
METHODS = ["extensive", "lshaped"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}", "OMP_NUM_THREADS": "1"}
REWEIGHTING = [
    ucb.SAA(),
    ucb.APUB(),
    *(ucb.TRO(0.5, shape) for shape in (ucb.CVaR(0.9), ucb.TotalVariation(0.3), ucb.WorstCase())),
    *(ucb.TRO(1, ucb.PhiDivergence(kind, 0.1)) for kind in ("burg", "kl", "chi2", "modified_chi2")),
    ucb.RobustSAA("g", threshold=0.3),
]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"the public data are not in {SHARED}")
needs_mpi = pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")


def module(name):
    return importlib.import_module(f"models.{name}")


def sampled(name, size, seed=0, **annotation):
    """One of `models` on a sample of its own distribution."""
    return on_data(name, module(name).sample(size, np.random.default_rng(seed)), **annotation)


def on_data(name, data, **annotation):
    model = module(name).build()
    own = model._ucb_problem
    return ucb.annotate(model, own.first_stage, own.uncertain, data, **{"support": own.support, **annotation})


def mirrored(problem):
    """The same problem, as the maximisation of minus its cost."""
    model = problem.model.clone()
    objective = next(model.component_data_objects(pyo.Objective))
    objective.expr, objective.sense = -objective.expr, pyo.maximize
    return model._ucb_problem.with_data(problem.data, probabilities=problem.probabilities)


def farmer(count, **keywords):
    example = import_sppy("mpisppy.tests.examples.farmer")
    names = example.scenario_names_creator(count)
    return ucb.from_creator(example.scenario_creator, names, {"num_scens": count, **keywords})


def as_creator(build, rows, first_stage, **keywords):
    """`build(row)` as an mpi-sppy scenario creator; `first_stage(model)` lists its variables."""

    def creator(name):
        model = build(rows[int(name[1:])])
        import_sppy("mpisppy.utils.sputils").attach_root_node(model, 0, first_stage(model))
        return model

    return ucb.from_creator(creator, [f"s{at}" for at in range(len(rows))], **keywords)


def vendor(demand=10.0):
    """Order at 1, and pay 4 for each unit short: the optimum is the 3/4 quantile."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=demand)
    m.order, m.short = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(expr=m.order + m.short >= m.demand)
    m.cost = pyo.Objective(expr=m.order + 4 * m.short)
    return m


def vendor_costs(order, demands):
    return order + 4 * np.maximum(np.asarray(demands) - order, 0)


def vendor_problem(demands, model=None, **keywords):
    model = model or vendor()
    return ucb.annotate(model, [model.order], [model.demand], demands, **keywords)


def reservoir(hours, days):
    """Promise each hour's water ahead. Rain and prices vary, and the basin links every hour to the next."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.rain, m.price = (pyo.Param(range(hours), mutable=True, initialize=1) for _ in range(2))
    m.promised, m.stored = pyo.Var(range(hours), bounds=(0, 30)), pyo.Var(range(hours), bounds=(0, 20))
    m.bought, m.spilled = (pyo.Var(range(hours), within=pyo.NonNegativeReals) for _ in range(2))
    m.balance = pyo.ConstraintList()
    for t in range(hours):
        before = 0.98 * m.stored[t - 1] if t else 10
        m.balance.add(m.stored[t] == before + m.rain[t] + m.bought[t] - m.promised[t] - m.spilled[t])
    m.cost = pyo.Objective(expr=sum(m.price[t] * (2 * m.bought[t] - m.promised[t]) for t in range(hours)))
    return ucb.annotate(m, [m.promised], [m.rain, m.price], rng.lognormal(1.5, 0.5, (days, 2 * hours)))


def command(*words, ranks=1):
    return [*([MPIEXEC, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, words)]


def python(*words, ranks=1, timeout=240, cwd=ROOT, **environment):
    return subprocess.run(
        command(*words, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=ENVIRONMENT | environment,
    )
