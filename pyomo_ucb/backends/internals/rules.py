"""The rules that Pyomo's components keep after they are constructed, and how each is called."""

import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.initializer import (
    ConstantInitializer,
    Initializer,
    InitializerBase,
    ItemInitializer,
)

# They check a model or set its starting point, and put nothing into it. The last is the package's own.
_HARMLESS = ("_validate", "_rule_init", "_ucb_annotation")
_LONGEST_LIST = 10**6  # entries, for a rule that no longer comes to its end


def rule_fields(part: Any) -> list[str]:
    """The fields in which a component of any kind keeps a function."""
    private = (name for name in vars(part) if name.startswith("_") and name not in _HARMLESS)
    return [name for name in private if function_of(vars(part)[name]) is not None]


def _innermost(rule: Any) -> Any:
    """The initializer inside those that Pyomo wraps around it for bounds, domains and sets."""
    for name in ("_initializer", "_base_initializer", "_set", "_init") if isinstance(rule, InitializerBase) else ():
        if hasattr(rule, name):
            return _innermost(getattr(rule, name))
    return rule


def function_of(rule: Any) -> Any:
    """The function that a rule calls; None if it only holds data."""
    rule = _innermost(rule)
    if isinstance(rule, InitializerBase):
        return getattr(rule, "_fcn", None)
    return rule if inspect.isroutine(rule) or hasattr(rule, "func") else None


def data_of(rule: Any) -> Any:
    """The value, or the mapping of values, that a rule without a function holds."""
    rule = _innermost(rule)
    if isinstance(rule, ConstantInitializer):
        return rule.val
    return rule._dict if isinstance(rule, ItemInitializer) else None


def fills_a_block(part: Any, field: str) -> bool:
    """Whether the rule is handed one of the component's own blocks. Any other is handed the component's parent."""
    return field == "_rule" and isinstance(part, pyo.Block)


def makes_all_entries(part: Any, field: str) -> bool:
    """Whether one call of the rule, with the index (), makes the whole component, as for a ConstraintList."""
    return field in ("_rule", "_init_rule") and any(kind.__name__.endswith("List") for kind in type(part).__mro__)


def call_rule(part: Any, field: str, block: Any, index: Any) -> Any:
    """What the rule in this field returns for one index."""
    rule = _innermost(getattr(part, field))
    indices = () if index is None else index if isinstance(index, tuple) else (index,)
    if field == "_f_rule":
        points = part._domain_points
        return [rule(block, *indices, point) for point in points.get(index, points.get(None))]
    if field == "_filter":
        offered = part if getattr(part, "_init_values", None) is None else part._init_values(block, index)
        return [each for each in offered if rule(block, () if index is None else index, each)]
    made = rule(block, index) if isinstance(rule, InitializerBase) else rule(block, *indices)
    if not isinstance(made, Iterator):
        return made
    end = getattr(part, "End", None)  # a counted rule is called with 1, 2, ... until it returns this
    return list(itertools.islice(itertools.takewhile(lambda entry: entry is not end, made), _LONGEST_LIST))


def param_rules(param: Any) -> tuple[Any, Any]:
    """A Param's `initialize` and its `default`, as initializers. Each may be None."""
    if hasattr(param, "_default_val"):  # in older versions of Pyomo
        return param._rule, Initializer(param._default_val, arg_not_specified=pyo.Param.NoValue)
    return param._rule, param._default


def initial_value_rule(variables: Any) -> Any:
    return getattr(variables, "_rule_init", None)


def bounds_rule(variables: Any) -> Any:
    return getattr(variables, "_rule_bounds", None)


def piecewise_data(piecewise: Any) -> list[Any]:
    """Its breakpoints, and its values or their rule."""
    return [*piecewise._domain_points.values(), piecewise._f_rule]
