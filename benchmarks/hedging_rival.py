"""An SMPS instance as a module for mpi-sppy's own driver, which runs PH with a spoke for each bound."""

import json
import runpy
import sys
import time

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from mpisppy import MPI
from mpisppy.utils.sputils import attach_root_node

import pyomo_ucb as ucb
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.inputs.problem import compile_problem
from pyomo_ucb.methods.recourse.diagnose import joint_program

from .integer_rivals import SMPS, end_after

MODELS = {}  # built before the clock starts
FLAGS = "--lagrangian --xhatshuffle --default-rho 1 --max-iterations 10000 --linearize-proximal-terms"


def scenario_creator(name):
    return MODELS[name]


def scenario_names_creator(count, start=None):
    return list(MODELS)


def inparser_adder(config):
    config.num_scens_required()


def kw_creator(config):
    return {}


def scenario_denouement(rank, name, model):
    """The driver asks for one."""


def as_model(program, scenario):
    joint, m = joint_program(program.first, program.batch.take([scenario])), pyo.ConcreteModel()
    m.v = pyo.Var(range(len(joint.cost)))
    for variable, lower, upper, is_integer in zip(
        m.v.values(), joint.lower, joint.upper, joint.integer_mask, strict=True
    ):
        variable.bounds = float(lower), float(upper)
        if is_integer:
            variable.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers

    def total(factors):
        return sum(float(factors[at]) * m.v[at] for at in np.flatnonzero(factors).tolist())

    m.rows = pyo.ConstraintList()
    for row, lower, upper in zip(sp.csr_array(joint.matrix).toarray(), joint.row_lower, joint.row_upper, strict=True):
        m.rows.add((float(lower), total(row), float(upper)))
    m.cost = pyo.Objective(expr=total(joint.cost) + joint.constant)
    attach_root_node(m, total(program.first.cost), [m.v[at] for at in range(len(program.first))])
    m._mpisppy_probability = program.probabilities[scenario] / program.probabilities.sum()
    return m


def report(name, gap, patience):
    """On three ranks. Prints the hub's CPU seconds."""
    program = compile_problem(ucb.read_smps(SMPS / name), SERIAL).linear()
    MODELS.update({f"scen{at}": as_model(program, at) for at in range(len(program))})
    words = f"--module-name {__name__} --num-scens {len(MODELS)} --solver-name highs --rel-gap {gap} {FLAGS}"
    sys.argv[1:], is_hub = words.split(), MPI.COMM_WORLD.Get_rank() == 0
    MPI.COMM_WORLD.Barrier()
    began = time.process_time()
    if is_hub:
        end_after(patience)
    runpy.run_module("mpisppy.generic_cylinders", run_name="__main__")
    if is_hub:
        print("RESULT", json.dumps([time.process_time() - began, None]), flush=True)
