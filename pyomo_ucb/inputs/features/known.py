"""Params whose values are known before the decision, but change from one period to the next."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import SERIAL, Comm
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import DataError, ModelError
from pyomo_ucb.inputs.features.history import history_of
from pyomo_ucb.inputs.models.components import entries, names_of
from pyomo_ucb.inputs.named_expressions import NamedExpressions
from pyomo_ucb.inputs.tables.headers import index_of, param_of
from pyomo_ucb.program.data.observations import Observations
from pyomo_ucb.program.parametric import ParametricTemplate
from pyomo_ucb.program.program import Program, ScenarioModel

_ONE_MODEL = (
    "The model's rules use the numbers in its uncertain, known or carried Params, so one model cannot serve every "
    "period. Let the rules use the Params themselves, with no value() or if."
)


def known_entries(problem: Any, known: Any) -> tuple[str, ...] | None:
    """The names of the entries that `known=` lists. For a builder, they are columns."""
    if known is None:
        return None
    names = names_of(known)
    if names and hasattr(problem, "model"):
        names = [param.name for param in entries(problem.model, names, pyo.Param, "known")]
    for name in (name for name in names if name in problem.columns):
        raise ModelError(f"{name} is listed as both uncertain and known. Leave it out of one of the two.")
    return tuple(names)


def with_parameter_columns(problem: Any, values: Mapping[str, float]) -> Any:
    """An annotated problem in which these Params, by name, are further uncertain columns that hold these values."""
    wide = copy.copy(problem)
    params = entries(problem.model, list(values), pyo.Param, "known")
    wide.uncertain, wide.columns = [*problem.uncertain, *params], (*problem.columns, *values)
    wide.support = tuple(
        np.append(end, np.full(len(values), far)) for end, far in zip(problem.support, (-np.inf, np.inf), strict=True)
    )
    wide._observations = Observations(np.hstack([problem.data, np.tile(list(values.values()), (len(problem), 1))]))
    wide._parameters = {}
    return wide


def at_own_known_values(problem: Any) -> Any:
    """For evaluating a decision: each observation comes with its own period's known values, unless some are given."""
    history = history_of(problem)
    if history is None or not history.options.known or problem._parameters or not hasattr(problem, "model"):
        return problem
    wide = with_parameter_columns(problem, history.known_in(history.given_at(-1)))
    wide._observations = Observations(np.hstack([problem.data, history.known]))
    return wide


def with_parameters(problem: Any, values: Mapping[str, float]) -> Any:
    """The same problem, with these values for its known or carried Params."""
    other = copy.copy(problem)
    other._parameters = dict(values)
    return other


class ParametricProgram:
    """A problem that is compiled once, and then gives its program at any values of some Params.

    A builder has no one model to compile, and is called anew.
    """

    def __init__(
        self, problem: Any, values: Mapping[str, float], comm: Comm = SERIAL, used: Iterable[str] = ()
    ) -> None:
        """`values` are any that the Params might take. Those that are `used` elsewhere need not be in the model."""
        self._problem, self._names, self._comm = problem, tuple(values), comm
        self.compiled: Program | None = None  # with the Params as further columns
        self._template: ParametricTemplate | None = None
        self._last: tuple[bytes, Program] | None = None
        if not hasattr(problem, "model"):
            return
        self.compiled = compiled = with_parameter_columns(problem, values)._compile(comm)
        self._notes = compiled.notes
        if compiled.is_linear:
            template = compiled.linear().template
            if template is None:
                raise ModelError(_ONE_MODEL)
            self._template = ParametricTemplate(template, len(problem.columns))
            if set(template.unused()) <= set(used):
                self._notes = tuple(note for note in self._notes if "does not depend on" not in note)

    def at(self, values: Floats) -> Program:
        if self._last is None or self._last[0] != values.tobytes():
            self._last = values.tobytes(), self._made(values)
        return self._last[1]

    def _made(self, values: Floats) -> Program:
        problem = with_parameters(self._problem, dict(zip(self._names, values.tolist(), strict=True)))
        if self.compiled is None:
            return problem._on(Observations(problem.data[:1]))._compile(self._comm)
        fields = {"source": problem, **problem._data_fields()}
        if self._template is not None:
            template = self._template.at(values)
            fields |= {"template": template, "first": template.first}
        if self.compiled.expressions is not None:
            fields["expressions"] = _ExpressionsAt(self.compiled.expressions, values)
        return replace(self.compiled, notes=self._notes, **fields)


@dataclass(frozen=True)
class _ExpressionsAt:
    """Named Expressions of the uncertain columns alone, at these values of the further ones."""

    expressions: NamedExpressions
    parameters: Floats

    @property
    def names(self) -> list[str]:
        return self.expressions.names

    def values(self, variables: Mapping[str, Any], data: Floats, names: Any = None) -> dict[str, Floats]:
        return self.expressions.values(variables, np.hstack([data, np.tile(self.parameters, (len(data), 1))]), names)


def scenario_model_at_parameters(problem: Any, name: str | None, row: Floats) -> ScenarioModel:
    values = problem._parameters
    wide = with_parameter_columns(problem._on(Observations(row[None].copy())), values)
    return wide._scenario_model(name, wide.data[0])


def compiled_at_parameters(problem: Any, comm: Comm) -> Program:
    """The program of an annotated problem that has been given the values of its known Params."""
    values = problem._parameters
    return ParametricProgram(problem, values, comm).at(np.array(list(values.values())))


def with_known_keys(row: Any, problem: Any) -> Any:
    """A builder's row with the period's known values in it: numbers, dicts by item, or vectors for a series."""
    if not problem._table.known and not problem._parameters:
        return row
    if not isinstance(row, dict):
        raise ModelError(_ONE_MODEL)
    if not problem._parameters:
        known = listing(problem._table.known_params)
        raise DataError(f"The builder needs the period's {known}. Give it: problem.given({{...}}), or --given.")
    by_item: dict[str, dict[Any, float]] = {}
    for name, value in problem._parameters.items():
        if labels := index_of(name):
            by_item.setdefault(param_of(name), {})[",".join(labels)] = value
        else:
            row[name] = value
    for name, values in by_item.items():
        is_series = list(values) == list(map(str, range(len(values))))
        row[name] = np.array(list(values.values())) if is_series else values
    return row
