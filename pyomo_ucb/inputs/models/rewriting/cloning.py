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
    nodes, seen, level = list[Any](), set(copies), [root]
    while level:
        kinds = set(map(type, level))
        followed, nesting = set(filter(_may_lead_on, kinds)), set(filter(_is_nesting, kinds))
        new = {id(each): each for each in level if type(each) in followed and id(each) not in seen}
        seen.update(new)
        nodes += (each for each in new.values() if type(each) in nesting) if nesting else ()
        level = gc.get_referents(*new.values())
        if np.ndarray in kinds:  # the collector does not look into an array of objects
            arrays = (each for each in new.values() if type(each) is np.ndarray and each.dtype == object)
            level += (entry for array in arrays for entry in array.flat)
    copies.update({id(node): object.__new__(type(node)) for node in nodes})
    return nodes


def fill_expressions(nodes: list[Any], copies: dict[Any, Any]) -> None:
    """Complete the nodes that were reserved, once the components that they refer to have their copies."""
    states = [node.__getstate__() for node in nodes]
    copies[id(states)] = states  # kept alive, or a later object could take the id of one that `copies` knows
    for node, state in zip(nodes, states, strict=True):
        copies[id(node)].__setstate__([fast_deepcopy(field, copies) for field in state])


def _may_lead_on(kind: type) -> bool:
    return kind not in (int, float, str, bool, type(None)) and not issubclass(kind, _NOT_COPIED)


def _is_nesting(kind: type) -> bool:
    is_flat = kind in (LinearExpression, MonomialTermExpression)
    return issubclass(kind, ExpressionBase) and not is_flat and not issubclass(kind, ComponentBase)
