"""The extensive form, built from the Pyomo model with none of the package's code, and given to HiGHS or SCIP."""

import math
import time
from dataclasses import dataclass, field

import highspy
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

import pyomo_ucb as ucb
from pyomo_ucb.ambiguity.weights.bootstrap import draw_counts


@dataclass
class Timing:
    """A solve in the minimising sense. `found` holds the CPU seconds and the objective of each better decision."""

    seconds: float
    is_proved: bool
    objective: float
    bound: float
    found: list = field(default_factory=list)


class Matrices:
    constant = 0.0

    def __init__(self):
        self.columns, self.rows, self.entries = [], [], []  # (cost, lower, upper, is integer); sides; triplets

    @staticmethod
    def of(linear):
        """From the package's own matrices, for an instance that has no Pyomo model."""
        form, entries = Matrices(), sp.coo_array(linear.matrix)
        form.columns = list(zip(linear.cost, linear.lower, linear.upper, linear.integer_mask, strict=True))
        form.rows, form.constant = list(zip(linear.row_lower, linear.row_upper, strict=True)), linear.constant
        form.entries = list(zip(entries.row, entries.col, entries.data, strict=True))
        return form

    def column(self, cost=0.0, lower=None, upper=None, is_integer=False):
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self.columns.append([cost, lower, upper, is_integer])
        return len(self.columns) - 1

    def row(self, terms, lower=-math.inf, upper=math.inf):
        self.entries += [(len(self.rows), column, value) for column, value in terms if value]
        self.rows.append((lower, upper))

    def matrix(self):
        rows, columns, values = zip(*self.entries, strict=True)
        return sp.csr_array((values, (rows, columns)), shape=(len(self.rows), len(self.columns)))


def extensive_form(problem, formulation):
    """For SAA, APUB, and TRO with `CVaR` or `WorstCase`. The objective must have no constant."""
    form = Matrices()
    costs = _add_scenarios(form, problem)
    count = len(costs)
    if isinstance(formulation, ucb.SAA):
        for terms in costs:
            for column, value in terms:
                form.columns[column][0] += value / count
        return form
    theta = getattr(formulation, "theta", 1.0)
    totals = [form.column((1 - theta) / count) for _ in costs]
    for total, terms in zip(totals, costs, strict=True):
        form.row([(total, -1.0), *terms], 0.0, 0.0)
    if isinstance(formulation, ucb.APUB):
        mixes, tail = draw_counts(count, formulation.resamples, formulation.seed) / count, 1 - formulation.confidence
    else:
        mixes, tail = np.eye(count), 1 - getattr(formulation.shape, "level", 1.0)
    level = form.column(theta)
    for mix in mixes:
        excess = [(form.column(theta / (tail * len(mixes)), 0.0), 1.0)] if tail else []
        form.row([(level, 1.0), *excess, *zip(totals, -mix, strict=True)], 0.0)
    return form


def _add_scenarios(form, problem):
    """Each scenario's variables and constraints. Returns the terms of each one's cost."""
    model, costs, seen = problem.model, [], set()
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    first = {id(each): form.column(0.0, each.lb, each.ub, each.is_integer()) for each in problem.first_stage}
    others = [each for each in model.component_data_objects(pyo.Var) if id(each) not in first]
    for observation in problem.data:
        for param, value in zip(problem.uncertain, observation, strict=True):
            param.set_value(float(value))
        places = first | {id(each): form.column(0.0, each.lb, each.ub, each.is_integer()) for each in others}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            body = generate_standard_repn(constraint.body)
            lower = -math.inf if constraint.lb is None else constraint.lb - body.constant
            upper = math.inf if constraint.ub is None else constraint.ub - body.constant
            row = tuple(_terms(body, places)), lower, upper
            if row not in seen:  # as one on the first stage alone is, after the first scenario
                seen.add(row)
                form.row(*row)
        costs.append(_terms(generate_standard_repn(int(objective.sense) * objective.expr), places))
    return costs


def _terms(body, places):
    return [(places[id(each)], value) for each, value in zip(body.linear_vars, body.linear_coefs, strict=True)]


def by_highs(form, gap, limit, tolerance=1e-6):
    """With HiGHS's default settings, for at most about `limit` CPU seconds."""
    highs, matrix, found = highspy.Highs(), form.matrix(), []
    cost, lower, upper, integer = np.array(form.columns, dtype=float).T.copy()
    for name, value in {"output_flag": False, "mip_rel_gap": gap, "mip_feasibility_tolerance": tolerance}.items():
        highs.setOptionValue(name, value)
    began = time.process_time()
    highs.passModel(
        len(cost), matrix.shape[0], matrix.nnz, 2, 1, 0.0, cost, lower, upper, *np.array(form.rows).T.copy(),
        matrix.indptr, matrix.indices, matrix.data, integer.astype(np.int32),
    )  # fmt: skip
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(time.process_time() - began > limit))
    highs.cbMipImprovingSolution.subscribe(
        lambda event: found.append((time.process_time() - began, event.data_out.objective_function_value))
    )
    highs.run()
    is_proved, info = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal, highs.getInfo()
    return Timing(time.process_time() - began, is_proved, info.objective_function_value, info.mip_dual_bound, found)


def scip_model(form, gap):
    import pyscipopt

    scip, matrix = pyscipopt.Model(), form.matrix()
    scip.hideOutput()
    scip.setParams({"limits/gap": gap, "timing/clocktype": 1})
    variables = [
        scip.addVar(obj=cost, lb=lower, ub=upper, vtype="I" if is_integer else "C")
        for cost, lower, upper, is_integer in form.columns
    ]
    for (lower, upper), start, stop in zip(form.rows, matrix.indptr, matrix.indptr[1:], strict=False):
        terms = zip(matrix.indices[start:stop], matrix.data[start:stop], strict=True)
        scip.addCons(pyscipopt.ExprCons(pyscipopt.quicksum(a * variables[j] for j, a in terms), lower, upper))
    return scip


def by_scip(form, gap, limit):
    """As `by_highs`. The time to hand the model over is not counted."""
    scip = scip_model(form, gap)
    scip.setParam("limits/time", limit)
    began = time.process_time()
    scip.optimize()
    is_proved = scip.getStatus() in ("optimal", "gaplimit")
    return Timing(time.process_time() - began, is_proved, scip.getPrimalbound(), scip.getDualbound())
