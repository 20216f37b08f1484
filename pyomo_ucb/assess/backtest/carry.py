"""The state of a backtest: mutable Params that each period takes from what happened in the last."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import ModelError, OptionError
from pyomo_ucb.inputs.features.known import with_parameter_columns
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.components import entries, names_of
from pyomo_ucb.inputs.named_expressions import NamedExpressions
from pyomo_ucb.inputs.problem import Problem

CarryArgument = Mapping[object, object] | Iterable[tuple[object, object]]
"""From each mutable Param, or its name, to what it is set to for the next period."""

_SOURCES = (pyo.Var, pyo.Expression, pyo.Param)
_EXAMPLE = "carry={'opening_stock': 'closing_stock'}"


@dataclass(frozen=True)
class Carry:
    """The carried entries by name, their values in the first period, and the expression that gives each its next."""

    names: tuple[str, ...]
    initial: Floats
    sources: list[Any]
    evaluator: NamedExpressions

    @staticmethod
    def of(problem: Problem, carry: CarryArgument | None) -> "Carry | None":
        pairs = _pairs(carry)
        if not pairs:
            return None
        if not isinstance(problem, AnnotatedProblem):
            raise OptionError(
                "carry sets mutable Params of one model, and this problem builds a model for each observation. "
                "Write one model with mutable Params, and use annotate."
            )
        matched = [pair for target, source in pairs for pair in _matched(problem.model, target, source)]
        params = entries(problem.model, [param for param, _ in matched], pyo.Param, "carry")
        names = tuple(param.name for param in params)
        _check_not_read(names, problem)
        initial = np.array([_initial_value(param) for param in params])
        wide = with_parameter_columns(problem, dict.fromkeys([*problem._table.known, *names], 0.0))
        varying = wide._varying()
        evaluator = NamedExpressions(problem.model, varying.params, varying.meanings())
        return Carry(names, initial, [source for _, source in matched], evaluator)

    def following(self, variables: Mapping[str, float], point: Floats) -> Floats:
        """The next period's state. `point` holds this period's uncertain, known and carried values, in that order."""
        state = np.array([
            variables[name] if name in variables else self.evaluator.value_of(source, variables, point[None])[0]
            for source, name in zip(self.sources, self._variable_names, strict=True)
        ])  # fmt: skip
        for at in np.flatnonzero(np.isnan(state)):
            raise ModelError(
                f"{self.names[at]} is to be set to {self.sources[at]}, which has no value once a period is solved. "
                "Check that it holds only the model's active variables, and does not divide by zero."
            )
        return state + 0.0

    @cached_property
    def _variable_names(self) -> list[str]:
        """For a source that is just a variable, its name, by which it is quicker to look up."""
        return [source.name if getattr(source, "ctype", None) is pyo.Var else "" for source in self.sources]

    def params_read(self) -> set[str]:
        """The names of the Params in the sources."""
        return {param.name for source in self.sources for param in identify_mutable_parameters(source)}

    def identity(self) -> list[Any]:
        texts = [str(getattr(source, "expr", source)) for source in self.sources]
        return ["carry", self.names, self.initial, texts]


def _pairs(carry: Any) -> list[Any]:
    if carry is None:
        return []
    is_listed = isinstance(carry, Iterable) and not isinstance(carry, str | Component)
    pairs = list(carry.items()) if isinstance(carry, Mapping) else list(carry) if is_listed else [carry]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise OptionError(f"carry must be a dict or a list of pairs, from a Param to its next value: {_EXAMPLE}.")
    return pairs


def _matched(model: Any, target: Any, source: Any) -> list[tuple[Any, Any]]:
    """Each entry of the target with its own source. Components are matched by index, and lists in order."""
    params = entries(model, names_of(target) if _is_abstract(target) else target, pyo.Param, "carry")
    source = _found(model, source)
    name = params[0].parent_component().name
    if isinstance(source, Mapping) or (isinstance(source, Component) and source.is_indexed()):
        for param in (param for param in params if param.index() not in source):
            what = source.name if isinstance(source, Component) else "the dict"
            raise ModelError(
                f"carry sets {param.name} from {what}, which has no entry with that index. Give components with "
                f"the same index, or list a variable or expression for each entry of {name}."
            )
        sources = [source[param.index()] for param in params]
    else:
        sources = list(source) if isinstance(source, list | tuple | IndexedComponent_slice) else [source]
    if len(sources) != len(params):
        raise ModelError(f"carry gives {len(sources)} values for the {len(params)} entries of {name}. Give one each.")
    return [(param, _checked(model, _found(model, each))) for param, each in zip(params, sources, strict=True)]


def _is_abstract(item: Any) -> bool:
    """A component of an AbstractModel stands for the one of the same name in its instance."""
    return isinstance(item, Component) and not item.is_constructed()


def _found(model: Any, source: Any) -> Any:
    """What a name stands for. Anything else is returned as it is."""
    name = source.name if _is_abstract(source) else source
    if not isinstance(name, str):
        return source
    try:
        found = model.find_component(name)
    except (ValueError, OSError, TypeError, KeyError):
        found = None
    if found is None:
        known = [part.name for part in model.component_objects(_SOURCES)]
        raise ModelError(f"The model has no variable or Expression {name!r} for carry. {suggestion(name, known)}")
    return list(found.values()) if "*" in name else found


def _checked(model: Any, source: Any) -> Any:
    if isinstance(source, numbers.Real):
        return float(source)
    is_component = isinstance(source, Component | ComponentData)
    if source.ctype not in _SOURCES if is_component else not hasattr(source, "is_expression_type"):
        said = f"{source.name} is a {source.ctype.__name__}" if is_component else f"it holds {source!r}"
        raise ModelError(f"In carry, {said}. A Param is set from a variable, an expression or another Param.")
    for part in (*identify_variables(source), *identify_mutable_parameters(source)):
        if part.model() is not model.model():
            raise ModelError(f"{part.name} in carry belongs to another model. Use this model's own.")
    return source


def _check_not_read(names: tuple[str, ...], problem: AnnotatedProblem) -> None:
    for role, read in (("uncertain", problem.columns), ("known", problem._table.known)):
        for name in (name for name in names if name in read):
            raise ModelError(f"{name} is {role}, so it is read from the table and cannot be carried. Choose one.")


def _initial_value(param: Any) -> float:
    value = param(exception=False)
    if value is None:
        raise ModelError(f"The carried Param {param.name} has no value. Give it the one for the first period.")
    return float(pyo.value(value))
