"""A special ordered set as binary variables. Pyomo has no transformation for it."""

from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_ucb.errors import ModelError


def rewrite_sos(ordered_set: Any) -> None:
    """A set of level k lets k neighbours be nonzero. One binary chooses each window of k, and opens its members."""
    members = [variable for variable, _ in sorted(ordered_set.get_items(), key=lambda item: pyo.value(item[1]))]
    level, parent = ordered_set.level, ordered_set.parent_block()
    ordered_set.deactivate()
    if len(members) <= level:
        return
    block = pyo.Block(concrete=True)
    parent.add_component(unique_component_name(parent, f"{ordered_set.parent_component().local_name}_sos"), block)
    windows = range(len(members) - level + 1)
    block.window = pyo.Var(windows, within=pyo.Binary)
    block.one = pyo.Constraint(expr=sum(block.window.values()) == 1)
    block.opened = pyo.ConstraintList()
    for at, variable in enumerate(members):
        lower, upper = (variable.value, variable.value) if variable.fixed else (variable.lower, variable.upper)
        if lower is None or upper is None:
            raise ModelError(f"{variable.name} is in the SOS set {ordered_set.name}, and has no limit. Give it bounds.")
        is_open = sum(block.window[start] for start in range(at - level + 1, at + 1) if start in windows)
        block.opened.add(variable <= upper * is_open)
        block.opened.add(variable >= lower * is_open)
