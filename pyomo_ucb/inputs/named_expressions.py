"""The values of a model's named Expressions, which are the user's cost breakdown and performance indicators."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as ex
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types

from pyomo_ucb.arrays import Floats
from pyomo_ucb.program.coefficients import Call, Coefficient, Number

_ON_ARRAYS: tuple[tuple[Any, Any], ...] = (
    ((ex.SumExpression, ex.NPV_SumExpression), lambda *terms: sum(terms)),
    (ex.ProductExpression, operator.mul),
    (ex.DivisionExpression, np.divide),
    (ex.NegationExpression, operator.neg),
    (ex.Expr_ifExpression, np.where),
)


class NamedExpressions:
    """A model's Expressions as they are now. Later changes to the model do not reach it, and it changes nothing.

    Each of `params` stands for its entry of `meanings`; by default, for the data column in its own place.
    """

    def __init__(self, model: Any, params: Sequence[Any] = (), meanings: Sequence[Number] | None = None) -> None:
        named = [each for each in model.component_data_objects(pyo.Expression, active=True) if each.expr is not None]
        self._named = named
        self._contents: dict[int, Any] = {id(each): each.expr for each in named}
        if named:
            self._contents |= {id(param): param(exception=False) for param in _mutable_params(model)}
        for at, param in enumerate(params):
            self._contents[id(param)] = Coefficient.column(at) if meanings is None else meanings[at]

    @functools.cached_property
    def _by_name(self) -> dict[str, Any]:
        return {each.name: each for each in self._named}

    @property
    def names(self) -> list[str]:
        """Of every entry, in the order of the model."""
        return list(self._by_name)

    def values(
        self, variables: Mapping[str, Any], data: Floats, names: Iterable[str] | None = None
    ) -> dict[str, Floats]:
        """Each Expression's value on each row of `data`; NaN where it has none, as in a division by zero.

        `variables` maps a variable's name to one number, or to one for each row.
        """
        evaluator = _Evaluator(self._contents, variables, data)
        return {name: evaluator.column(self._by_name[name]) for name in (self.names if names is None else names)}

    def value_of(self, expression: Any, variables: Mapping[str, Any], data: Floats) -> Floats:
        """The same for any one expression of the model."""
        return _Evaluator(self._contents, variables, data).column(expression)


def _mutable_params(model: Any) -> Iterable[Any]:
    for param in model.component_objects(pyo.Param):
        if param.mutable:
            yield from param.sparse_values()


class _Evaluator(ex.StreamBasedExpressionVisitor):
    """Evaluates an expression on all rows at once. `contents` stands in for Params and Expressions, by their ids."""

    def __init__(self, contents: dict[int, Any], variables: Mapping[str, Any], data: Floats) -> None:
        super().__init__()
        self._contents, self._variables, self._data = contents, variables, data
        self._calls: dict[Call, Any] = {}
        self._known: dict[int, Any] = {}

    def column(self, expression: Any) -> Floats:
        with np.errstate(all="ignore"):
            values = np.zeros(len(self._data)) + self._value(expression)
        return np.where(np.isfinite(values), values, np.nan)

    def _value(self, node: Any) -> Any:
        return self._leaf(node) if self._is_leaf(node) else self.walk_expression(node)

    def _is_leaf(self, node: Any) -> bool:
        return id(node) in self._contents or not hasattr(node, "is_expression_type") or not node.is_expression_type()

    def _leaf(self, node: Any) -> Any:
        if node is None:
            return np.nan
        if isinstance(node, Coefficient):
            return node.at(self._data, self._calls)
        if node.__class__ in native_types or not hasattr(node, "is_variable_type"):
            return node
        if id(node) not in self._known:
            self._known[id(node)] = self._component(node)
        return self._known[id(node)]

    def _component(self, node: Any) -> Any:
        if id(node) in self._contents:
            inner = _Evaluator(self._contents, self._variables, self._data)  # a walker cannot be entered twice
            inner._calls, inner._known = self._calls, self._known
            return inner._value(self._contents[id(node)])
        if node.is_variable_type():
            return self._variables.get(node.name, node.value if node.fixed else np.nan)
        return self._leaf(pyo.value(node, exception=False))

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        return (False, self._leaf(child)) if self._is_leaf(child) else (True, None)

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            return arguments[0]
        for kind, function in _ON_ARRAYS:
            if isinstance(node, kind):
                return function(*arguments)
        return np.vectorize(functools.partial(_at_numbers, node), otypes=[float])(*arguments)


def _at_numbers(node: Any, *arguments: Any) -> float:
    """Any other operation is left to Pyomo, one row at a time."""
    try:
        return float(pyo.value(node.create_node_with_local_data(arguments), exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
