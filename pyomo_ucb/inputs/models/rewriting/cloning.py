"""Copy a Pyomo model, however deeply its expressions are nested."""

import gc
import types
from typing import Any

import numpy as np
from pyomo.common.autoslots import fast_deepcopy
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.base import ExpressionBase

from pyomo_ucb.backends.internals.patches import logs_silenced

_NOT_COPIED = (
    type,
    types.ModuleType,
    types.FunctionType,
    types.BuiltinFunctionType,
    types.GeneratorType,
    types.FrameType,
)


def cloned(model: Any, *, annotated: bool = False) -> tuple[Any, dict[Any, Any]]:
    """A copy, and its parts by the ids of the originals. It has a copy of the annotation only if `annotated`."""
    copies: dict[Any, Any] = {}
    if hasattr(model, "_ucb_problem") and not annotated:
        copies[id(model._ucb_problem)] = None
    with logs_silenced():  # Pyomo logs each attribute that it cannot copy, such as an open solver
        nodes = reserve_expressions(model, copies)
        copy = model.clone(copies)
        fill_expressions(nodes, copies)
    return copy, copies


def reserve_expressions(root: Any, copies: dict[Any, Any]) -> list[Any]:
    """Put an empty node in `copies` for each expression node that `root` leads to, and return the originals.

    Copying recurses through an expression. Past Python's limit, Pyomo tries again at every level, and never ends.
    With the nodes reserved, each is copied by itself.
    """
    nodes, seen, level = [], set(copies), [root]
    while level:
        new = {id(each): each for each in level if id(each) not in seen and _may_lead_on(each)}
        seen.update(new)
        nodes += (each for each in new.values() if _is_nesting(type(each)))
        level = gc.get_referents(*new.values())
        level += (entry for each in new.values() if type(each) is np.ndarray for entry in each.flat)
    copies.update({id(node): type(node).__new__(type(node)) for node in nodes})
    return nodes


def fill_expressions(nodes: list[Any], copies: dict[Any, Any]) -> None:
    """Complete the nodes that were reserved, once the components that they refer to have their copies."""
    states = [node.__getstate__() for node in nodes]
    copies[id(states)] = states  # kept alive, or a later object could take the id of one that `copies` knows
    for node, state in zip(nodes, states, strict=True):
        copies[id(node)].__setstate__([fast_deepcopy(field, copies) for field in state])


def _may_lead_on(thing: Any) -> bool:
    if type(thing) is np.ndarray:
        return thing.dtype == object
    return gc.is_tracked(thing) and not issubclass(type(thing), _NOT_COPIED)


def _is_nesting(kind: type) -> bool:
    is_flat = kind in (LinearExpression, MonomialTermExpression)
    return issubclass(kind, ExpressionBase) and not is_flat and not issubclass(kind, ComponentBase)
