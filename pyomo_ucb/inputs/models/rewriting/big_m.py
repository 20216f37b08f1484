"""Big-M constants that hold for every observation: where the data enter, they are expressions of the Params."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_ucb.errors import ModelError, NonlinearError

_PASSES = 3  # over the constraints, in search of implied bounds


def holds_any(expression: Any, params: set[int]) -> bool:
    return expression is not None and any(id(param) in params for param in identify_mutable_parameters(expression))


def has_varying_bounds(constraint: Any, varying: set[int]) -> bool:
    bounds = (bound for each in identify_variables(constraint.expr) for bound in (each.lower, each.upper))
    return any(holds_any(bound, varying) for bound in bounds)


def depends_on(constraint: Any, varying: set[int]) -> bool:
    """Whether the constraint, or a bound of one of its variables, holds one of these Params."""
    return bool(varying) and (holds_any(constraint.expr, varying) or has_varying_bounds(constraint, varying))


def constraints_of(blocks: Sequence[Any]) -> Iterator[Any]:
    for block in blocks:
        yield from block.component_data_objects(pyo.Constraint, active=True, descend_into=pyo.Block)


def _linear(constraint: Any) -> Any:
    """The body as a linear form in which the Params stay symbols; None if it is not linear."""
    from pyomo.repn import generate_standard_repn

    form = generate_standard_repn(constraint.body, compute_values=False, quadratic=False)
    return form if form.is_linear() else None


def _extreme(terms: Sequence[tuple[Any, Any]], highest: bool) -> Any:
    """The most, or the least, that Σ factor·variable can be within the bounds; None if it has no limit."""
    total = 0
    for factor, variable in terms:
        ends = [variable.lower, variable.upper]
        if pyo.is_constant(factor):
            if pyo.value(factor) == 0:
                continue
            ends = [ends[bool(pyo.value(factor) > 0) == highest]]
        if any(end is None or (pyo.is_constant(end) and math.isinf(pyo.value(end))) for end in ends):
            return None
        products = tuple(factor * end for end in ends)
        total += products[0] if len(ends) == 1 else (NPV_MaxExpression if highest else NPV_MinExpression)(products)
    return total


def big_ms(disjuncts: Sequence[Any], varying: set[int]) -> Any:
    """For `gdp.bigm`: the constants of the constraints that depend on the data. Pyomo works out the others."""
    found = ComponentMap()
    for constraint in constraints_of(disjuncts):
        if not depends_on(constraint, varying):
            continue
        form = _linear(constraint)
        if form is None:
            raise NonlinearError(f"{constraint.name} is nonlinear. Pass solver= with a nonlinear solver's name.")
        terms = list(zip(form.linear_coefs, form.linear_vars, strict=True))
        constants = []
        for side, highest in ((constraint.lower, False), (constraint.upper, True)):
            reach = None if side is None else _extreme(terms, highest)
            if side is not None and reach is None and not _has_suffix(constraint):
                raise ModelError(
                    f"{constraint.name} is in a disjunction, and its variables' bounds do not limit how far it can "
                    "be broken. Give them both bounds, which may hold uncertain Params."
                )
            constants.append(None if reach is None else reach + form.constant - side)
        found[constraint] = tuple(constants)
    return found


def _has_suffix(constraint: Any) -> bool:
    """Whether the user has stated a BigM for it."""
    keys, block = [None, constraint, constraint.parent_component()], constraint.parent_block()
    while block is not None:
        keys.append(block)
        suffix = block.component("BigM")
        if isinstance(suffix, pyo.Suffix) and any(key in suffix for key in keys):
            return True
        block = block.parent_block()
    return False


def bound_what_is_implied(model: Any, ordered_sets: Sequence[Any], disjuncts: Sequence[Any], varying: set[int]) -> None:
    """Give the variables in these sets and disjuncts the bounds that they lack, where other constraints imply them."""
    needed = ComponentSet(variable for each in ordered_sets for variable in each.get_variables())
    for constraint in constraints_of(disjuncts):
        needed.update(identify_variables(constraint.expr, include_fixed=False))
    if all(each.lower is not None and each.upper is not None for each in needed):
        return
    forms = [(constraint, form) for constraint in constraints_of([model]) if (form := _linear(constraint))]
    for _ in range(_PASSES):
        for constraint, form in forms:
            terms = list(zip(form.linear_coefs, form.linear_vars, strict=True))
            for at, (factor, variable) in enumerate(terms):
                if variable in needed and not holds_any(factor, varying) and pyo.value(factor) != 0:
                    _imply(constraint, form.constant, terms, at)


def _imply(constraint: Any, constant: Any, terms: list[tuple[Any, Any]], at: int) -> None:
    """Give the variable of term `at` a bound that it lacks, if the constraint and the other terms' bounds set one."""
    factor, variable = pyo.value(terms[at][0]), terms[at][1]
    for side, is_upper_side in ((constraint.lower, False), (constraint.upper, True)):
        name = "upper" if (factor > 0) == is_upper_side else "lower"
        if side is None or getattr(variable, name) is not None:
            continue
        rest = _extreme(terms[:at] + terms[at + 1 :], highest=not is_upper_side)
        if rest is not None:
            setattr(variable, name, (side - constant - rest) / factor)
