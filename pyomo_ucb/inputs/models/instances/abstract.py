"""An AbstractModel and its data file. Its Params are made mutable; if that is not enough, each row gets an instance."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import suggestion, user_code
from pyomo_ucb.errors import DataError, ModelError, OptionError, UserCodeError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.inputs.models.annotated import AnnotatedProblem
from pyomo_ucb.inputs.models.builder.problem import BuilderProblem
from pyomo_ucb.inputs.models.builder.rows import RowForm
from pyomo_ucb.inputs.models.components import entries, names_of
from pyomo_ucb.inputs.models.copies.derived import Varying
from pyomo_ucb.inputs.models.copies.watch import CopiedValueError, quietly
from pyomo_ucb.inputs.models.instances.data_files import plain_copy
from pyomo_ucb.inputs.models.observed import ObservedProblem
from pyomo_ucb.inputs.models.rewriting import cloned
from pyomo_ucb.inputs.tables import TableOptions
from pyomo_ucb.program.observations import checked_support, domains_of
from pyomo_ucb.program.program import Program

_OPACITY = (
    "but the model's rules use the uncertain Params' numbers, so that it is built again for each row. Let the rules "
    "use the Params themselves, with no value() or if; or choose a formulation that only reweights the rows."
)


@contextlib.contextmanager
def params_intercepted(change: Callable[[Any, Any], Any]) -> Iterator[None]:
    """Call `change(param, data)` just before any Param is constructed. It returns the data to use."""
    original = pyo.Param.construct

    @functools.wraps(original)
    def construct(param: Any, data: Any = None) -> None:
        is_due = not param._constructed and param.parent_block() is not None
        original(param, change(param, data) if is_due else data)

    pyo.Param.construct = construct
    try:
        yield
    finally:
        pyo.Param.construct = original


def made_mutable(names: Sequence[str], changed: list[Any] | None = None) -> contextlib.AbstractContextManager[None]:
    """Within it, the Params that these names lead into are mutable. `changed` gains those that were not."""
    paths = {_path(name) for name in names}

    def change(param: Any, data: Any) -> Any:
        if not param.mutable and _path(param.name) in paths:
            param._mutable = True
            if changed is not None:
                changed.append(param)
        return data

    return params_intercepted(change)


def _path(name: str) -> tuple[str, ...]:
    """A name without its indices."""
    try:
        return tuple(part for part, _ in pyo.ComponentUID(name)._cids)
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
    portal = pyo.DataPortal(model=model)
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise OptionError(f"instance must be a data file, a dict or a DataPortal, not a {type(path).__name__}.")
        read_bytes(path)  # for its plain refusal of a missing file
        try:
            with quietly(), plain_copy(Path(path)) as plain:
                portal.load(filename=str(plain))
        except Exception as error:
            raise DataError(f"Pyomo cannot read {path} as this model's data: {' '.join(str(error).split())}") from None
    return portal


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

        def with_value(param: Any, data: Any) -> Any:
            if param.name in names and param._rule is None and param.default() is pyo.Param.NoValue:
                lower, upper = domains_of([param])
                param.set_default(float(np.clip(1.0, lower[0], upper[0])))
            return data

        with made_mutable(names), params_intercepted(with_value), quietly(), user_code("Making the model's instance"):
            return self._model.create_instance(self._data)

    def up_to(self, names: Sequence[str]) -> Any:
        """An instance that ends with the last of these Params, and so needs no value of theirs."""
        model, heads = self._model.clone(), {_path(name)[0] for name in names}
        parts = list(model.component_objects(descend_into=False))
        known = [part.local_name for part in parts if part.ctype in (pyo.Param, pyo.Block)]
        for head in sorted(heads - set(known)):
            raise ModelError(f"The model has no Param {head!r} for uncertain. {suggestion(head, known)}")
        while parts and parts[-1].local_name not in heads:
            model.del_component(parts.pop())
        with made_mutable(names), quietly(), user_code("Making the model's instance"):
            return model.create_instance(self._data)

    def __call__(self, row: Any) -> Any:
        """The instance for one observation."""
        values: dict[str, dict[Any, Any]] = {}
        for (name, index), value in zip(self.places, row.tolist(), strict=True):
            values.setdefault(name, {})[index] = int(value) if float(value).is_integer() else value

        def change(param: Any, data: Any) -> Any:
            return {**(data or {}), **values[param.name]} if param.name in values else data

        with params_intercepted(change):
            return self._model.create_instance(self._data)


def _row_by_row(instances: _Instances, first_stage: Any, params: list[Any], support: Any, table: Any) -> BuilderProblem:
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
            builder = _row_by_row(self._instances, self.first_stage, self.uncertain, self.support, self._table)
            return builder._with_rows_of(self)._compile(comm)


def abstract_problem(
    model: Any, instance: Any, first_stage: Any, uncertain: Any, support: Any, table: TableOptions
) -> ObservedProblem:
    instances, first_stage, names = _Instances(model, instance), names_of(first_stage), names_of(uncertain)
    try:
        concrete = _following_instance(instances, names)
    except (UserCodeError, CopiedValueError):  # a rule needs a number, as `if` and `range` do
        params = entries(instances.up_to(names), names, pyo.Param, "uncertain")
        return _row_by_row(instances, first_stage, params, support, table)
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
