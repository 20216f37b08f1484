"""Solve a convex quadratic Pyomo model with Clarabel, for where HiGHS's quadratic solver cannot."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.repn import generate_standard_repn

from pyomo_ucb.backends.external.curvature import quadratic_form
from pyomo_ucb.backends.model import Affine, Model, SolverResult


def solve_quadratic(pyomo_model: Any) -> SolverResult | None:
    """Minimise, and load the values; None unless the model is continuous, convex and at most quadratic."""
    from pyomo_ucb.backends.cones import solve_conic

    objective = next(pyomo_model.component_data_objects(pyo.Objective, active=True))
    rows = list(pyomo_model.component_data_objects(pyo.Constraint, active=True))
    forms = [generate_standard_repn(each, quadratic=True) for each in (*(row.body for row in rows), objective.expr)]
    held = (each for form in forms for each in (*form.linear_vars, *(v for p in form.quadratic_vars for v in p)))
    variables = list({id(each): each for each in held}.values())
    if any(form.nonlinear_expr is not None for form in forms) or not all(v.is_continuous() for v in variables):
        return None
    place, model = {id(each): at for at, each in enumerate(variables)}, Model()
    v = model.variables("v", len(variables), *_sides(variables))
    entries = [
        (at, place[id(variable)], value)
        for at, form in enumerate(forms)
        for variable, value in zip(form.linear_vars, form.linear_coefs, strict=True)
    ]
    at, columns, values = np.array(entries, dtype=float).reshape(-1, 3).T
    matrix = sp.csr_array((values, (at.astype(int), columns.astype(int))), (len(forms), len(variables)))
    lower, upper = _sides(rows)
    curved = [at for at, form in enumerate(forms) if form.quadratic_vars]
    squares, signs = model.variables("squares", len(curved)), []
    for slot, row in enumerate(curved):
        signs.append(1.0 if row == len(rows) or lower[row] == -np.inf else -1.0)
        own, form = quadratic_form(forms[row])
        sizes, vectors = np.linalg.eigh(signs[-1] * form)
        if sizes.min() < -1e-11 * np.abs(sizes).max() or (signs[-1] < 0 and upper[row] < np.inf):
            return None
        root = (vectors * np.sqrt(np.maximum(sizes, 0))).T[sizes > 1e-13 * sizes.max()]
        scaled = root @ v[[place[id(each)] for each in own]]
        model.cone("square", "second_order", Affine.stack([squares[slot] + 1, squares[slot] - 1, 2 * scaled]))
    spread = sp.csr_array((signs, (curved, range(len(curved)))), (len(forms), len(curved)))
    bodies = v.premultiplied(matrix) + squares.premultiplied(spread) + np.array([form.constant for form in forms])
    model.constrain("rows", bodies[:-1], lower, upper)
    model.objective = bodies[-1]
    solved = solve_conic(model)
    for variable, value in zip(variables, [] if solved.values is None else solved.values.tolist(), strict=False):
        variable.set_value(value, skip_validation=True)
    return solved


def _sides(components: list[Any]) -> tuple[Any, Any]:
    lower = np.array([-np.inf if each.lb is None else each.lb for each in components], dtype=float)
    return lower, np.array([np.inf if each.ub is None else each.ub for each in components], dtype=float)
