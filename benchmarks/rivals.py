"""What a user would do without pyomo_ucb."""

import contextlib
import functools
import importlib.util
import io
import itertools
import time

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from models import product_mix
from pyomo_ucb.backends.linear.highs import Highs
from pyomo_ucb.backends.model import Linear
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.backends.sppy import import_sppy
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.recourse.diagnose import joint_program

PROFIT = np.array(list(product_mix.PROFIT.values()))
HOURS = np.array([list(each.values()) for each in product_mix.HOURS.values()])


def by_highs(program, limit=np.inf, solvers=("simplex", "ipm")):
    """The CPU seconds of the fastest of these methods of HiGHS, and its value; None if all were stopped."""
    runs = []
    for solver in solvers:
        crossover = "off" if solver == "hipo" else "on"
        raw = Highs(program, solver=solver, run_crossover=crossover, time_limit=float(limit)).raw
        began = time.process_time()
        raw.run()
        seconds, is_solved = time.process_time() - began, raw.getModelStatus() == highspy.HighsModelStatus.kOptimal
        runs.append((seconds, raw.getObjectiveValue() if is_solved else None))
        limit = min(limit, seconds) if is_solved else limit
    return min(runs, key=lambda run: (run[1] is None, run[0]))


def by_clarabel(program, limit):
    """As `by_highs`. An answer that Clarabel calls almost solved counts, since the caller checks its value."""
    matrix = sp.vstack([program.matrix, sp.eye_array(len(program.cost))], format="csr")
    lower, upper = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    stacked = sp.csc_matrix(sp.vstack([matrix[equal], matrix[below], -matrix[above]]))
    sides = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(below.sum() + above.sum()))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, float(limit), 1
    began = time.process_time()
    no_curvature = sp.csc_matrix((len(program.cost),) * 2)
    solved = clarabel.DefaultSolver(no_curvature, program.cost, stacked, sides, cones, settings).solve()
    seconds = time.process_time() - began
    is_solved = str(solved.status) in ("Solved", "AlmostSolved")
    return seconds, solved.obj_val + program.constant if is_solved else None


def by_fastest(program, limit):
    """The name, CPU seconds and value of the fastest open solver. Each one gets only as long as the best so far."""
    rivals = {
        "Clarabel": by_clarabel,
        "HiGHS's simplex method": functools.partial(by_highs, solvers=["simplex"]),
        "HiGHS's IPX": functools.partial(by_highs, solvers=["ipx"]),
    }
    if importlib.util.find_spec("highspy_extras"):
        rivals["HiGHS's HiPO"] = functools.partial(by_highs, solvers=["hipo"])
    finished, stopped = [], []
    for name, rival in rivals.items():
        seconds, value = rival(program, limit)
        if value is None:
            stopped.append(seconds)
        else:
            finished.append((name, seconds, value))
            limit = min(limit, seconds)
    return min(finished, key=lambda run: run[1]) if finished else (f"each of {len(rivals)} solvers", min(stopped), None)


def extensive_matrix(problem):
    program = compile_problem(problem, SERIAL).linear()
    return joint_program(program.first, program.batch, program.probabilities)


def apub_matrix(data, counts, confidence):
    """Eq. 13 of the APUB paper for the product mix. The columns are x, y, t and s."""
    (resamples, count), eye = counts.shape, sp.eye_array
    hours, means = (HOURS - data[:, :, None] / 4).reshape(-1, 4), np.kron(counts / count, [6, 12])
    blocks = [[hours, -0.9 * eye(2 * count), None, None], [None, means, -np.ones((resamples, 1)), -eye(resamples)]]
    cost = np.concatenate([-PROFIT, np.zeros(2 * count), [1], np.full(resamples, 1 / (resamples * (1 - confidence)))])
    lower, sides = np.zeros(len(cost)), np.append(500 * data.ravel(), np.zeros(resamples))
    lower[-resamples - 1] = -np.inf
    matrix = sp.block_array(blocks, format="csr")
    return Linear(cost, lower, np.full(len(cost), np.inf), matrix, np.full(len(sides), -np.inf), sides)


def mix_by_mpi_sppy(data):
    utilities = import_sppy("mpisppy.utils.sputils")

    def creator(name):
        m, gamma = pyo.ConcreteModel(), data[int(name[4:])].tolist()
        m.make, m.outsource = pyo.Var(range(4), bounds=(0, None)), pyo.Var(range(2), bounds=(0, None))
        needed = [sum((int(HOURS[s, p]) - gamma[s] / 4) * m.make[p] for p in range(4)) for s in range(2)]
        m.labour = pyo.Constraint(range(2), rule=lambda m, s: needed[s] <= 500 * gamma[s] + 0.9 * m.outsource[s])
        first = -sum(int(PROFIT[p]) * m.make[p] for p in range(4))
        m.cost = pyo.Objective(expr=first + 6 * m.outsource[0] + 12 * m.outsource[1])
        utilities.attach_root_node(m, first, [m.make])
        m._mpisppy_probability = 1 / len(data)
        return m

    form = utilities.create_EF([f"scen{at}" for at in range(len(data))], creator)
    pyo.SolverFactory("highs").solve(form)
    return pyo.value(form.EF_Obj)


def wasserstein_by_cvxpy(data, radius, upper):
    """The product mix over a 1-norm ball on the box from 0 to `upper`, vectorised over the observations."""
    x, price, gain, rows = cp.Variable(4, nonneg=True), cp.Variable(), cp.Variable(len(data)), []
    for prices in map(np.array, itertools.product([0, 6 / 0.9], [0, 12 / 0.9])):
        slopes, (up, down) = -prices * (cp.sum(x) / 4 + 500), (cp.Variable(data.shape, nonneg=True) for _ in range(2))
        room = cp.sum(cp.multiply(up, upper - data) + cp.multiply(down, data), axis=1)
        rows += [gain >= (prices @ HOURS - PROFIT) @ x + data @ slopes + room]
        net = cp.outer(np.ones(len(data)), slopes) - up + down
        rows += [net <= price, -net <= price]
    return cp.Problem(cp.Minimize(radius * price + cp.sum(gain) / len(data)), rows)


def mix_by_fresh_model(rows):
    m = pyo.ConcreteModel()
    m.make, m.outsource = pyo.Var(range(4), bounds=(0, None)), pyo.Var(range(len(rows)), range(2), bounds=(0, None))

    @m.Constraint(range(len(rows)), range(2))
    def labour(m, n, s):
        return (
            sum((HOURS[s, p] - rows[n, s] / 4) * m.make[p] for p in range(4))
            <= 500 * rows[n, s] + 0.9 * m.outsource[n, s]
        )

    late = sum(6 * (1 + s) * m.outsource[n, s] for n, s in m.outsource) / len(rows)
    m.cost = pyo.Objective(expr=late - sum(PROFIT[p] * m.make[p] for p in range(4)))
    pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.cost)


def farmer_by_plain_hedging(count, is_good):
    """Seconds until mpi-sppy's PH has a mean decision that `is_good`, not counting that test."""
    example, spent = import_sppy("mpisppy.tests.examples.farmer"), []

    class GoodEnough(import_sppy("mpisppy.convergers.converger").Converger):
        def __init__(self, opt):
            self.opt = opt

        def is_converged(self):
            began, model = time.perf_counter(), next(iter(self.opt.local_scenarios.values()))
            means = {
                var.name: model._mpisppy_model.xbars[key].value
                for key, var in model._mpisppy_data.nonant_indices.items()
            }
            self.opt.good = is_good(means)
            spent.append(time.perf_counter() - began)
            return self.opt.good

    options = {
        "solver_name": "highs",
        "PHIterLimit": 30,
        "defaultPHrho": 1,
        "convthresh": 0,
        "verbose": False,
        "display_progress": False,
    }
    engine_class, began = import_sppy("mpisppy.opt.ph").PH, time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        names = example.scenario_names_creator(count)
        engine = engine_class(
            options,
            names,
            example.scenario_creator,
            scenario_creator_kwargs={"num_scens": count},
            ph_converger=GoodEnough,
        )
        engine.ph_main(finalize=False)
    return time.perf_counter() - began - sum(spent), engine.good
