"""Prove a Pyomo model convex by rules of composition. A model that they do not cover counts as not convex."""

from typing import Any

import numpy as np
import pyomo.core.expr as ex
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.repn import generate_standard_repn

from pyomo_ucb.arrays import Floats

Curvature = tuple[bool, bool]  # convex, concave
_UNKNOWN = (False, False)


def quadratic_form(terms: Any) -> tuple[list[Any], Floats]:
    """The variables v and the symmetric matrix Q of a standard representation's part v·Q·v."""
    variables = list({id(each): each for pair in terms.quadratic_vars for each in pair}.values())
    place = {id(each): at for at, each in enumerate(variables)}
    matrix = np.zeros((len(variables), len(variables)))
    for (left, right), coefficient in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
        matrix[place[id(left)], place[id(right)]] += coefficient / 2
    return variables, matrix + matrix.T


def _both(*parts: Curvature) -> Curvature:
    return all(part[0] for part in parts), all(part[1] for part in parts)


def _scaled(part: Curvature, factor: float) -> Curvature:
    return part if factor > 0 else (part[1], part[0]) if factor < 0 else (True, True)


def _is_constant(node: Any) -> bool:
    return not hasattr(node, "is_fixed") or node.is_fixed()


def curvature(node: Any) -> Curvature:
    if _is_constant(node) or node.is_variable_type():
        return True, True
    terms = generate_standard_repn(node, quadratic=True)
    values = np.linalg.eigvalsh(quadratic_form(terms)[1]) if terms.quadratic_vars else np.zeros(1)
    slack = 1e-11 * np.abs(values).max()
    quadratic = bool(values.min() >= -slack), bool(values.max() <= slack)
    return quadratic if terms.nonlinear_expr is None else _both(quadratic, _composed(terms.nonlinear_expr))


def _composed(node: Any) -> Curvature:
    if node.is_named_expression_type():
        return curvature(node.expr)
    if isinstance(node, ex.SumExpression):
        return _both(*map(curvature, node.args))
    if isinstance(node, ex.NegationExpression):
        return _scaled(curvature(node.args[0]), -1)
    if isinstance(node, ex.UnaryFunctionExpression):
        return _function(node.getname(), node.args[0])
    if not isinstance(node, ex.ProductExpression | ex.DivisionExpression | ex.PowExpression):
        return _UNKNOWN
    left, right = node.args
    if isinstance(node, ex.PowExpression):
        if _is_constant(left) and pyo.value(left) > 0:
            return _scaled(curvature(right), np.log(pyo.value(left)))[0], False
        return _power(left, pyo.value(right)) if _is_constant(right) else _UNKNOWN
    if _is_constant(right):
        return _scaled(curvature(left), pyo.value(right))
    if _is_constant(left):
        inner = curvature(right) if isinstance(node, ex.ProductExpression) else _power(right, -1)
        return _scaled(inner, pyo.value(left))
    return _UNKNOWN


def _function(name: str, argument: Any) -> Curvature:
    convex, concave = curvature(argument)
    if name in ("log", "log10", "sqrt"):
        return False, concave
    return convex and (name == "exp" or (name in ("abs", "cosh") and concave)), False


def _power(base: Any, exponent: float) -> Curvature:
    convex, concave = curvature(base)
    if exponent in (0, 1):
        return _scaled((convex, concave), exponent)
    if exponent > 1 and exponent % 2 == 0 and convex and concave:
        return True, False
    if 0 < exponent < 1:
        return False, concave
    least = compute_bounds_on_expr(base)[0]
    positive = least is not None and least >= 0
    return positive and (convex if exponent > 1 else concave), False


def not_convex(model: Any) -> str | None:
    """The name of an objective or constraint that could not be proved convex, if there is one."""
    for objective in model.component_data_objects(pyo.Objective, active=True):
        if not curvature(objective.expr)[not objective.is_minimizing()]:
            return objective.name
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        convex, concave = curvature(constraint.body)
        if (constraint.has_ub() and not convex) or (constraint.has_lb() and not concave):
            return constraint.name
    return None
