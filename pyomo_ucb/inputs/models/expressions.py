"""Read a Pyomo expression as a linear form whose coefficients may depend on the observation.

Pyomo's own compilers evaluate Params, and so lose a coefficient that happens to be 0 in the template.
Here an uncertain Param is never evaluated: it stays a symbol in a `Coefficient`.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core.expr as ex
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.environ import value

from pyomo_ucb.backends.internals.components import is_fixed
from pyomo_ucb.errors import ModelError, NonlinearError
from pyomo_ucb.program.coefficients import Coefficient, Number, call
from pyomo_ucb.program.linear_model import Terms

_MONOMIAL = ex.MonomialTermExpression
_LEVELS = 40  # of an expression that a `DeepReader` recurses through
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("log", "log10", "exp", "sqrt", "abs", "floor", "ceil")},
    **{name + h: getattr(np, name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
    **{"a" + name + h: getattr(np, "arc" + name + h) for name in ("sin", "cos", "tan") for h in ("", "h")},
}


class Reader:
    """Reads the expressions of one model. Fixed variables count as constants."""

    def __init__(self, variables: list[Any], symbols: dict[int, Number]) -> None:
        self.variables = variables  # grows when an expression holds a variable that was not listed
        self.column = dict(zip(map(id, variables), itertools.count()))
        self.symbols = symbols  # id of a Param that varies with the data -> what it stands for

    def add(self, node: Any, scale: Number, terms: Terms) -> Number:
        """Add `scale * node` to `terms`, and return its constant part."""
        kind = node.__class__
        if kind in native_types:
            return scale * float(node)
        handler = _HANDLERS.get(kind)
        if handler is None:
            handler = _HANDLERS[kind] = _handler(node)
        return handler(self, node, scale, terms)

    def constant(self, node: Any, whole: Any = None) -> Number:
        """The value of an expression that must hold no free variable."""
        if node.__class__ in native_types:
            return float(node)
        terms: Terms = {}
        result = self.add(node, 1.0, terms)
        if terms:
            raise _nonlinear(node if whole is None else whole)
        return result

    def _variable(self, node: Any, scale: Number, terms: Terms) -> Number:
        if is_fixed(node):
            if node.value is None:
                raise ModelError(f"{node.name} is fixed but has no value. Fix it at a number.")
            return scale * float(node.value)
        at = self.column.get(id(node))
        if at is None:
            at = self.column[id(node)] = len(self.variables)
            self.variables.append(node)
        terms[at] = terms[at] + scale if at in terms else scale
        return 0.0

    def _parameter(self, node: Any, scale: Number, terms: Terms) -> Number:
        symbol = self.symbols.get(id(node))
        if symbol is not None:
            return scale * symbol
        number = node(exception=False)
        if number is None:
            raise ModelError(f"The Param {node.name} has no value. Give it one, or list it in `uncertain`.")
        return self.add(number, scale, terms)  # set_value may have left an expression there

    def _linear(self, node: Any, scale: Number, terms: Terms) -> Number:
        """A sum, with its usual term, a number times a known free variable, read without further calls."""
        total: Number = 0.0
        column = self.column
        for part in node.args:
            factor, variable = part.args if part.__class__ is _MONOMIAL else (1.0, part)
            at = column.get(id(variable))
            if at is None or at in terms or is_fixed(variable) or factor.__class__ not in native_types:
                total = total + self.add(part, scale, terms)
            else:
                terms[at] = scale * float(factor)
        return total

    def _sum(self, node: Any, scale: Number, terms: Terms) -> Number:
        total: Number = 0.0
        for part in node.args:
            total = total + self.add(part, scale, terms)
        return total

    def _monomial(self, node: Any, scale: Number, terms: Terms) -> Number:
        factor, variable = node.args
        return self._variable(variable, scale * self.constant(factor), terms)

    def _product(self, node: Any, scale: Number, terms: Terms) -> Number:
        left, right = node.args
        inner: Terms = {}
        factor = self.add(left, 1.0, inner)
        if not inner:
            return 0.0 if factor == 0 else self.add(right, scale * factor, terms)
        scale = scale * self.constant(right, node)
        for at, coefficient in inner.items():
            terms[at] = terms.get(at, 0.0) + scale * coefficient
        return scale * factor

    def _division(self, node: Any, scale: Number, terms: Terms) -> Number:
        top, bottom = node.args
        return self.add(top, scale * call(np.divide, 1.0, self.constant(bottom, node)), terms)

    def _power(self, node: Any, scale: Number, terms: Terms) -> Number:
        base, exponent = node.args[0], self.constant(node.args[1], node)
        if exponent == 1:
            return self.add(base, scale, terms)
        return scale if exponent == 0 else scale * call(np.power, self.constant(base, node), exponent)

    def _negation(self, node: Any, scale: Number, terms: Terms) -> Number:
        return self.add(node.args[0], -scale, terms)

    def _named(self, node: Any, scale: Number, terms: Terms) -> Number:
        if node.expr is None:
            raise ModelError(f"The Expression {node.name} is empty. Give it a value.")
        return self.add(node.expr, scale, terms)

    def _function(self, node: Any, scale: Number, terms: Terms) -> Number:
        return scale * call(_FUNCTIONS[node.getname()], self.constant(node.args[0], node))

    def _extreme(self, node: Any, scale: Number, terms: Terms) -> Number:
        function = np.maximum if isinstance(node, MaxExpression) else np.minimum
        result, *rest = (self.constant(part, node) for part in node.args)
        for part in rest:
            result = call(function, result, part)
        return scale * result

    def _condition(self, node: Any, scale: Number, terms: Terms) -> Number:
        parts = [self.constant(part, node) for part in node.args]
        if isinstance(node, ex.EqualityExpression):
            return scale * call(np.equal, *parts)
        for at, strict in enumerate(np.atleast_1d(node.strict)):
            scale = scale * call(np.less if strict else np.less_equal, parts[at], parts[at + 1])
        return scale

    def _if(self, node: Any, scale: Number, terms: Terms) -> Number:
        test, then, otherwise = node.args
        holds = self.constant(test, node)
        if not isinstance(holds, Coefficient):
            return self.add(then if holds else otherwise, scale, terms)
        total: Number = 0.0
        for branch, chosen in ((then, holds), (otherwise, 1.0 - holds)):
            inner: Terms = {}
            total = total + scale * call(np.where, chosen, self.add(branch, 1.0, inner), 0.0)
            for at, coefficient in inner.items():
                terms[at] = terms.get(at, 0.0) + scale * call(np.where, chosen, coefficient, 0.0)
        return total

    def _opaque(self, node: Any, scale: Number, terms: Terms) -> Number:
        """Units, external functions and the like: usable where they are plain numbers."""
        if any(identify_variables(node, include_fixed=False)) or any(
            id(parameter) in self.symbols for parameter in identify_mutable_parameters(node)
        ):
            raise _nonlinear(node)
        return scale * float(value(node))


class DeepReader(Reader):
    """A slower reader, for expressions that a long loop has nested past Python's limit on recursion.

    It reads the innermost parts first, and keeps the linear form of one node in every few levels.
    """

    def __init__(self, variables: list[Any], symbols: dict[int, Number]) -> None:
        super().__init__(variables, symbols)
        self._heights: dict[int, tuple[int, Any]] = {}  # levels above the last form that was kept, and the node
        self._forms: dict[int, tuple[Number, Terms] | ModelError] = {}

    def add(self, node: Any, scale: Number, terms: Terms) -> Number:
        if _has_parts(node) and id(node) not in self._heights:
            self._read_from_below(node)
        form = self._forms.get(id(node))
        if form is None:
            return super().add(node, scale, terms)
        if isinstance(form, ModelError):
            raise form
        for at, coefficient in form[1].items():
            terms[at] = terms.get(at, 0.0) + scale * coefficient
        return scale * form[0]

    def _read_from_below(self, root: Any) -> None:
        stack = [root]
        while stack:
            node = stack[-1]
            parts = [part for part in node.args if _has_parts(part)]
            if unread := [part for part in parts if id(part) not in self._heights]:
                stack += unread
                continue
            stack.pop()
            height = 1 + max((self._heights[id(part)][0] for part in parts), default=0)
            self._heights[id(node)] = height % _LEVELS, node
            if height == _LEVELS:
                terms: Terms = {}
                try:
                    self._forms[id(node)] = self.add(node, 1.0, terms), terms
                except ModelError as error:  # raised only if the node counts, as it does not beside a factor of 0
                    self._forms[id(node)] = error


def _has_parts(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _nonlinear(node: Any) -> NonlinearError:
    text = str(node)
    return NonlinearError(text if len(text) < 120 else text[:117] + "...")


Handler = Callable[[Reader, Any, Number, Terms], Number]
_HANDLERS: dict[type, Handler] = {}
_BY_BASE: tuple[tuple[Any, Handler], ...] = (
    (ex.MonomialTermExpression, Reader._monomial),
    (ex.LinearExpression, Reader._linear),
    (ex.SumExpression, Reader._sum),
    (ex.NPV_SumExpression, Reader._sum),
    (ex.ProductExpression, Reader._product),
    (ex.DivisionExpression, Reader._division),
    (ex.PowExpression, Reader._power),
    (ex.NegationExpression, Reader._negation),
    (ex.UnaryFunctionExpression, Reader._function),
    ((MaxExpression, MinExpression), Reader._extreme),
    ((ex.EqualityExpression, ex.InequalityExpression, ex.RangedExpression), Reader._condition),
    (ex.Expr_ifExpression, Reader._if),
)


def _handler(node: Any) -> Handler:
    if not hasattr(node, "is_variable_type"):  # a NumPy scalar that Pyomo has not met yet
        return lambda reader, number, scale, terms: scale * float(number)
    if node.is_variable_type():
        return Reader._variable
    if node.is_parameter_type():
        return Reader._parameter
    if node.is_named_expression_type():
        return Reader._named
    return next((handler for base, handler in _BY_BASE if isinstance(node, base)), Reader._opaque)
