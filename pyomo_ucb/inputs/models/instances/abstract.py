"""An AbstractModel and its data file. Its Params are made mutable; failing that, each scenario is an instance."""

import contextlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.dataportal import DataPortal

from pyomo_ucb.backends.internals.components import make_mutable, name_steps
from pyomo_ucb.backends.internals.patches import logs_silenced, params_intercepted
from pyomo_ucb.backends.internals.rules import data_of, param_rules
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import suggestion, user_code
from pyomo_ucb.errors import ModelError, OptionError, UserCodeError
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.builder.problem import BuilderProblem
from pyomo_ucb.inputs.models.builder.rows import RowForm
from pyomo_ucb.inputs.models.components import entries, names_of
from pyomo_ucb.inputs.models.copies.derived import Varying
from pyomo_ucb.inputs.models.copies.watch import CopiedValueError
from pyomo_ucb.inputs.models.instances.data_files import read_data_files
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.rewriting import cloned
from pyomo_ucb.inputs.tables import TableOptions
from pyomo_ucb.program.data.observations import checked_support, domains_of
from pyomo_ucb.program.program import Program

_File = str | os.PathLike[str]
InstanceData: TypeAlias = _File | Sequence[_File] | Mapping[str, object] | Mapping[None, object] | DataPortal
_MAKING = "Making the model's instance"
_OPACITY = (
    "but the model's rules use the uncertain Params' numbers, so that it is built again for each observation. Let "
    "the rules use the Params themselves, with no value() or if; or choose a formulation that only reweights the "
    "observations."
)


def made_mutable(
    names: Sequence[str], changed: Callable[[Any], None] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Within it, the Params that these names lead into are mutable. `changed` is called with each that was not."""
    paths = {_path(name) for name in names}

    def construct(param: Any, data: Any, proceed: Callable[[Any], None]) -> None:
        is_changed = not param.mutable and _path(param.name) in paths
        if is_changed:
            make_mutable(param)
        proceed(data)
        if is_changed and changed is not None:
            changed(param)

    return params_intercepted(construct) if names else contextlib.nullcontext()


def _path(name: str) -> tuple[str, ...]:
    """A name without its indices."""
    try:
        return tuple(part for part, _ in name_steps(name))
    except (ValueError, OSError):
        return (name,)


def _instance_data(model: Any, instance: Any) -> Any:
    """What `create_instance` takes, read once."""
    if instance is None or isinstance(instance, pyo.DataPortal):
        return instance
    if isinstance(instance, Mapping):
        given = instance if None in instance else {None: instance}
        indexed = {name: each if isinstance(each, Mapping) else {None: each} for name, each in given[None].items()}
        return {None: indexed}
    paths = list(instance) if isinstance(instance, list | tuple) else [instance]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"instance must be a data file, a dict or a DataPortal, not a {type(path).__name__}.")
    return read_data_files(model, map(Path, paths))


class _Instances:
    """Makes instances of one abstract model with one set of data."""

    def __init__(self, model: Any, instance: Any) -> None:
        self._model = cloned(model)[0]  # without any earlier annotation, which each instance would copy
        self._data = _instance_data(model, instance)
        self.places: list[tuple[str, Any]] = []  # each column's Param, by name, and its index there

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Instances":
        return self

    def mutable(self, names: Sequence[str]) -> Any:
        """An instance with these Params mutable. One that has no value gets a passing one, for rules that need it."""

        def with_value(param: Any, data: Any, proceed: Callable[[Any], None]) -> None:
            if param.name in names and not any(map(_gives_values, param_rules(param))):
                lower, upper = domains_of([param])
                param.set_default(float(np.clip(1.0, lower[0], upper[0])))
            proceed(data)

        with made_mutable(names), params_intercepted(with_value), logs_silenced(), user_code(_MAKING):
            return self._model.create_instance(self._data)

    def up_to(self, names: Sequence[str]) -> Any:
        """An instance that ends with the last of these Params, and so needs no value of theirs."""
        model, heads = cloned(self._model)[0], {_path(name)[0] for name in names}
        parts = list(model.component_objects(descend_into=False))
        known = [part.local_name for part in parts if part.ctype in (pyo.Param, pyo.Block)]
        for head in sorted(heads - set(known)):
            raise ModelError(f"The model has no Param {head!r} for uncertain. {suggestion(head, known)}")
        while parts and parts[-1].local_name not in heads:
            model.del_component(parts.pop())
        with made_mutable(names), logs_silenced(), user_code(_MAKING):
            return model.create_instance(self._data)

    def __call__(self, row: Any) -> Any:
        """The instance for one observation."""
        values: dict[str, dict[Any, Any]] = {}
        for (name, index), value in zip(self.places, row.tolist(), strict=True):
            values.setdefault(name, {})[index] = int(value) if float(value).is_integer() else value

        def construct(param: Any, data: Any, proceed: Callable[[Any], None]) -> None:
            proceed({**(data or {}), **values[param.name]} if param.name in values else data)

        with params_intercepted(construct):
            return self._model.create_instance(self._data)


def _gives_values(rule: Any) -> bool:
    return rule is not None and data_of(rule) is not pyo.Param.NoValue


def _instance_by_instance(
    instances: _Instances, first_stage: Any, params: list[Any], support: Any, table: Any
) -> BuilderProblem:
    instances.places = [(param.parent_component().name, param.index()) for param in params]
    columns = tuple(param.name for param in params)
    problem = BuilderProblem(instances, first_stage, None, checked_support(support, columns, domains_of(params)), table)
    problem._take_form(RowForm(columns, None))
    problem._opacity, problem._is_settled = _OPACITY, True
    return problem


class InstanceProblem(AnnotatedProblem):
    """Every part of an instance comes from a rule, so that what does not follow the data can be built again."""

    _instances: _Instances

    def _coincidences(self, *_: Any) -> list[str]:
        return []

    def _check_copies(self, varying: Varying) -> list[str]:
        if notes := super()._check_copies(varying):
            raise CopiedValueError(notes[0])
        return []

    def _compile(self, comm: Comm) -> Program:
        try:
            return super()._compile(comm)
        except CopiedValueError:
            builder = _instance_by_instance(
                self._instances, self.first_stage, self.uncertain, self.support, self._table
            )
            return builder._with_rows_of(self)._compile(comm)


def abstract_problem(
    model: Any, instance: Any, first_stage: Any, uncertain: Any, support: Any, table: TableOptions, known: Any = None
) -> ObservedProblem:
    instances, first_stage, names = _Instances(model, instance), names_of(first_stage), names_of(uncertain)
    try:
        concrete = _following_instance(instances, [*names, *names_of([] if known is None else known)])
    except (UserCodeError, CopiedValueError):  # a rule needs a number, as `if` and `range` do
        params = entries(instances.up_to(names), names, pyo.Param, "uncertain")
        return _instance_by_instance(instances, first_stage, params, support, table)
    annotated = InstanceProblem(concrete, first_stage, names, support, table)
    annotated._instances = instances
    return annotated


def _following_instance(instances: _Instances, names: list[str]) -> Any:
    """An instance in which the named Params are mutable, and so is each Param that is derived from them."""
    mutable = list(names)
    while True:
        concrete = instances.mutable(mutable)
        try:
            Varying(concrete, entries(concrete, names, pyo.Param, "uncertain"))
        except CopiedValueError as error:
            if error.immutable is None or error.immutable in mutable:
                raise
            mutable.append(error.immutable)
        else:
            return concrete
