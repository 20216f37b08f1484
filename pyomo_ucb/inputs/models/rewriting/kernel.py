"""A `pyomo.kernel` model, written again with the components of `pyomo.environ` under the same names."""

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.expression import IExpression, data_expression
from pyomo.core.kernel.homogeneous_container import IHomogeneousContainer
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.parameter import IParameter, functional_value
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.suffix import ISuffix
from pyomo.core.kernel.variable import IVariable

from pyomo_ucb.errors import ModelError

_DECLARATIONS = {
    IBlock: pyo.Block,
    IVariable: lambda *index: pyo.Var(*index, dense=not index),
    IParameter: lambda *index: pyo.Param(*index, mutable=True, within=pyo.Any),
    IExpression: pyo.Expression,
    IConstraint: pyo.Constraint,
    IObjective: pyo.Objective,
    ISOS: pyo.Block,
}
_WRITTEN_ANEW = (IConstraint, IObjective, ISOS)


def is_kernel(model: Any) -> bool:
    return isinstance(model, IBlock)


class Mirror:
    """`model` is the new model. It keeps its variables and Params when it is updated."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._own = kernel, ComponentMap()
        self._anew: list[Any] = []  # the components that each update replaces
        self.functional_values: list[Any] = []
        self.model = pyo.ConcreteModel("kernel model")
        if any(hasattr(self.model, child.storage_key) for child in kernel.children()):  # such as `load`
            self.model = pyo.Block(concrete=True, name="kernel model")
        self.update()

    def update(self) -> None:
        """Make `model` what the kernel model now is."""
        for part in self._anew:
            part.parent_block().del_component(part)
        self._anew, self.functional_values = [], []
        leaves = list(self._declared(self._kernel, self.model, is_active=True))
        for leaf, part, index in leaves:
            if leaf.ctype not in _WRITTEN_ANEW:
                self._own[leaf] = _member(part, index)
        for leaf, part, index in leaves:
            self._write(leaf, part, index)

    def own(self, listed: Any) -> Any:
        """The counterparts of kernel objects, or of their names, in a user's list. Anything else stays as it is."""
        if isinstance(listed, str):
            if "[" not in listed:
                return listed
            return next((own for leaf, own in self._own.items() if leaf.name == listed), listed)
        if isinstance(listed, ICategorizedObject) and not isinstance(listed, IHomogeneousContainer):
            if listed not in self._own:
                raise ModelError(f"{listed.name} is no variable or parameter of this model. List this model's own.")
            return self._own[listed]
        if isinstance(listed, IHomogeneousContainer):
            return [self.own(leaf) for _, leaf in _leaves(listed)]
        return [self.own(each) for each in listed] if isinstance(listed, Iterable) else listed

    def _declared(self, kernel: Any, block: Any, is_active: bool) -> Iterator[tuple[Any, Any, Any]]:
        """Declare a component for each child. Yields each object that is to be written, with its place."""
        for child in kernel.children():
            if child.ctype is ISuffix:
                continue
            if child.ctype not in _DECLARATIONS:
                raise ModelError(f"{child.name} is a {type(child).__name__}, which is not read. Use constraints.")
            part = self._component(child, block)
            for index, leaf in _leaves(child):
                counts = is_active and _is_active_below(leaf, kernel)
                if child.ctype is IBlock:
                    yield from self._declared(leaf, part[index], counts)
                elif counts or child.ctype not in _WRITTEN_ANEW:
                    yield leaf, part, index

    def _component(self, child: Any, block: Any) -> Any:
        name = child.storage_key + "_" * hasattr(type(block), child.storage_key)
        if block.component(name) is None:
            is_indexed = isinstance(child, IHomogeneousContainer)
            block.add_component(name, _DECLARATIONS[child.ctype](*[pyo.Any] * is_indexed))
            self._anew += [block.component(name)] * (child.ctype in _WRITTEN_ANEW)
        return block.component(name)

    def _write(self, leaf: Any, part: Any, index: Any) -> None:
        if leaf.ctype is IVariable:
            self._write_variable(leaf, self._own[leaf])
        elif leaf.ctype is IParameter:
            self.functional_values += [leaf] * isinstance(leaf, functional_value)
            if (value := leaf(exception=False)) is not None:
                self._own[leaf].set_value(value)
        elif leaf.ctype is IExpression:
            self._own[leaf].set_value(self._expression(leaf.expr))
        elif leaf.ctype is IObjective:
            part[index] = self._expression(leaf.expr)
            part[index].sense = leaf.sense
        elif leaf.ctype is ISOS:
            variables = dict(enumerate(map(self._expression, leaf.variables)))
            weights = dict(enumerate(map(pyo.value, leaf.weights)))
            part[index].ordered = pyo.SOSConstraint(
                var=variables, index=list(variables), weights=weights, sos=leaf.level
            )
        elif leaf.body is not None:
            lower, body, upper = map(self._expression, (leaf.lower, leaf.body, leaf.upper))
            if leaf.equality:
                part[index] = (body, upper)
            elif lower is not None or upper is not None:
                part[index] = (lower, body, upper)

    def _write_variable(self, variable: Any, own: Any) -> None:
        own.domain = pyo.Integers if variable.is_integer() else pyo.Reals
        own.lower, own.upper = self._expression(variable.lower), self._expression(variable.upper)
        own.set_value(variable.value, skip_validation=True)
        own.fixed = variable.fixed

    def _expression(self, expression: Any) -> Any:
        is_inner, result = self._on_entering(None, expression, 0)
        if not is_inner:
            return result
        visitor = StreamBasedExpressionVisitor(beforeChild=self._on_entering, exitNode=self._on_leaving)
        return visitor.walk_expression(expression)

    def _on_entering(self, _: Any, node: Any, __: int) -> tuple[bool, Any]:
        if type(node) in native_types or not hasattr(node, "is_expression_type"):
            return False, node
        if isinstance(node, ICategorizedObject) and node in self._own and not isinstance(node, data_expression):
            return False, self._own[node]
        if node.is_expression_type():
            return True, None
        if isinstance(node, IVariable):
            raise ModelError("The model uses a variable that belongs to none of its blocks. Attach it to the model.")
        self.functional_values += [node] * isinstance(node, functional_value)
        return False, pyo.value(node)

    def _on_leaving(self, node: Any, parts: list[Any]) -> Any:
        return parts[0] if node.is_named_expression_type() else node.create_node_with_local_data(tuple(parts))


def _leaves(child: Any, keys: tuple[Any, ...] = ()) -> Iterator[tuple[Any, Any]]:
    """What a container holds, however nested, each with its keys as one index. Any other object has the index None."""
    if isinstance(child, IHomogeneousContainer):
        for member in child.children():
            yield from _leaves(member, (*keys, member.storage_key))
    else:
        yield keys[0] if len(keys) == 1 else keys or None, child


def _is_active_below(leaf: Any, block: Any) -> bool:
    return leaf is block or (leaf.active and _is_active_below(leaf.parent, block))


def _member(part: Any, index: Any) -> Any:
    if part.ctype is pyo.Expression and part.is_indexed() and index not in part:
        part[index] = 0.0
    return part[index] if part.is_indexed() else part
