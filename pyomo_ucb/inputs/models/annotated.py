"""One ordinary Pyomo model, with its first stage and uncertain Params marked."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet

from pyomo_ucb.arrays import Bools, Floats
from pyomo_ucb.backends.internals.components import put
from pyomo_ucb.backends.internals.patches import logs_silenced
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import NonlinearError
from pyomo_ucb.inputs.features.known import compiled_at_parameters, scenario_model_at_parameters
from pyomo_ucb.inputs.models.components import check_concrete, entries
from pyomo_ucb.inputs.models.copies.derived import Varying
from pyomo_ucb.inputs.models.copies.rules import check_rules
from pyomo_ucb.inputs.models.copies.traces import check_components, coincidences, stale_big_ms
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.parts import check_understood
from pyomo_ucb.inputs.models.reading import read_model
from pyomo_ucb.inputs.models.rewriting import Readable, cloned, readable
from pyomo_ucb.inputs.named_expressions import NamedExpressions
from pyomo_ucb.inputs.tables import TableOptions
from pyomo_ucb.program.data.observations import checked_support, domains_of
from pyomo_ucb.program.linear_model import LinearModel
from pyomo_ucb.program.program import LinearProgram, NonlinearProgram, Program, ScenarioModel
from pyomo_ucb.program.template import Layout, Template


class AnnotatedProblem(ObservedProblem):
    """The result of `annotate`. Each solve sees the model as it then is."""

    def __init__(self, model: Any, first_stage: Any, uncertain: Any, support: Any, table: TableOptions) -> None:
        check_concrete(model)
        self.model = model
        self.first_stage = entries(model, first_stage, pyo.Var, "first_stage")
        self.uncertain = entries(model, uncertain, pyo.Param, "uncertain")
        columns = tuple(param.name for param in self.uncertain)
        super().__init__(columns, checked_support(support, columns, domains_of(self.uncertain)), table)
        # For each choice of uncertain Params, the components whose rules are known to read none of them.
        self._cleared: dict[tuple[str, ...], ComponentSet] = {}
        check_understood(model)

    def __repr__(self) -> str:
        return (
            f"<Problem {self.model.name!r}: {len(self.first_stage)} first-stage variables, "
            f"{len(self)} observations of {listing(self.columns)}>"
        )

    def _integer_columns(self) -> Bools:
        domains = (param.parent_component().domain for param in self.uncertain)
        return np.array([bool(getattr(domain, "isdiscrete", bool)()) for domain in domains], dtype=bool)

    def _compile(self, comm: Comm) -> Program:
        if self._parameters:
            return compiled_at_parameters(self, comm)
        fields = {"source": self, "comm": comm, **self._data_fields()}
        varying = self._varying()
        notes = self._check_copies(varying)
        meanings = varying.meanings()
        fields["expressions"] = NamedExpressions(self.model, varying.params, meanings)
        try:
            view = readable(self.model, varying.params)
            linear = read_model(view.parts, view.own(self.first_stage), view.own(varying.params), meanings)
        except NonlinearError as error:
            variables = list(self.model.component_data_objects(pyo.Var))
            notes += self._coincidences(None, variables, varying.params)
            return self._nonlinear(varying, str(error), notes=tuple(notes), **fields)
        template = Template.of(linear, self.columns)
        if unused := template.unused():
            notes.append(f"The model does not depend on {listing(unused)}: those data change nothing.")
        notes += self._coincidences(linear, linear.columns, varying.params)
        return LinearProgram(first=template.first, template=template, sense=linear.sense, notes=tuple(notes), **fields)

    def _coincidences(self, linear: LinearModel | None, variables: list[Any], params: list[Any]) -> list[str]:
        assert self.data is not None
        big_ms = [] if linear is None else stale_big_ms(linear, self.uncertain, self.data)
        return [*coincidences(linear, variables, params), *big_ms]

    def _check_copies(self, varying: Varying) -> list[str]:
        """Refuse a model with a part that would not follow the data. The notes name those that might not."""
        assert self.data is not None
        with logs_silenced():
            check_components(self.model, varying)
            return [*varying.notes, *check_rules(self.model, varying, self.data)]

    def _nonlinear(self, varying: Varying, reason: str, **fields: Any) -> Program:
        assert self.data is not None
        view = self._model_at(self.data[0], varying)
        first_stage, params = view.own(self.first_stage), view.own(varying.params)
        outline = read_model(view.parts, first_stage, params, varying.meanings(), bounds_only=True)
        return NonlinearProgram(first=Layout(outline).first, sense=outline.sense, reason=reason, **fields)

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        assert row is not None
        if self._parameters:
            return scenario_model_at_parameters(self, name, row)
        view = self._model_at(row, self._varying())
        return ScenarioModel(view.model, view.own(self.first_stage))

    def _varying(self) -> Varying:
        cleared = self._cleared.setdefault(self.columns, ComponentSet())
        return Varying(self.model, self.uncertain, cleared)

    def _model_at(self, observation: Floats, varying: Varying) -> Readable:
        """A copy of the model for one observation, rewritten with ordinary constraints."""
        model, copies = cloned(self.model)
        put([copies[id(param)] for param in varying.params], varying.values_at(observation.tolist()))
        return readable(model, in_place=True)._replace(copies=copies)
