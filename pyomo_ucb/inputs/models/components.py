"""Find the entries of a Pyomo model that a user lists as components, entries, slices or names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.core.kernel.block import IBlock

from pyomo_ucb.backends.internals.components import parsed_name, variables_in
from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import ModelError
from pyomo_ucb.inputs.models.rewriting.kernel import is_kernel

PyomoModel: TypeAlias = BlockData | IBlock
Part: TypeAlias = str | ComponentBase | IndexedComponent_slice | ICategorizedObject
Parts: TypeAlias = Part | Iterable[Part | Iterable[Part]]
Ends = tuple[ArrayLike | Mapping[str, float] | None, ArrayLike | Mapping[str, float] | None]
SupportGiven = Ends | Mapping[str, Ends]


def check_concrete(model: Any, what: str = "model") -> None:
    if is_kernel(model):
        return
    if not isinstance(model, BlockData):
        raise ModelError(f"The {what} must be a Pyomo ConcreteModel or a kernel block, not a {type(model).__name__}.")
    if not model.is_constructed():
        raise ModelError(f"The {what} is abstract. Call create_instance() on it, and return the instance.")


def entries(model: Any, listed: Any, kind: Any, argument: str) -> list[Any]:
    """The entries of type `kind` in `listed`, in order, each once. `argument` names the list in errors."""
    found: dict[int, Any] = {}
    top = model.model()
    for entry in _flattened(model, listed, kind, argument):
        if entry.parent_block() is not model and entry.model() is not top:
            raise ModelError(f"{entry.name} in {argument} belongs to another model. List this model's own.")
        if id(entry) in found and kind is pyo.Param:
            raise ModelError(f"{entry.name} is listed twice in {argument}. List each entry once.")
        found.setdefault(id(entry), entry)
    if not found:
        raise ModelError(f"{argument} is empty. List at least one {kind.__name__}.")
    return list(found.values())


def variables_named(model: Any, names: Sequence[str]) -> list[Any]:
    """As `entries`, but quick for the usual case: whole Vars at the model's top."""
    found: list[Any] = []
    for name in names:
        part = vars(model).get(name)
        if part is None or getattr(part, "ctype", None) is not pyo.Var or part.is_reference():
            return entries(model, names, pyo.Var, "first_stage")
        found += variables_in(part).values()
    return found or entries(model, names, pyo.Var, "first_stage")


def _flattened(model: Any, item: Any, kind: Any, argument: str) -> Iterable[Any]:
    if isinstance(item, str):
        yield from _flattened(model, _named(model, item, kind, argument), kind, argument)
    elif hasattr(item, "ctype") and not isinstance(item, IndexedComponent_slice):
        if kind is pyo.Var and item.ctype.__name__ in ("BooleanVar", "Disjunct"):
            yield from map(_binary, item.values() if item.is_indexed() else [item])
            return
        if item.ctype is not kind:
            raise ModelError(f"{item.name} in {argument} is a {item.ctype.__name__}. List only {kind.__name__}s.")
        if kind is pyo.Param and not getattr(item.parent_component(), "mutable", True):
            raise ModelError(_immutable(item.name))
        if not item.is_indexed():
            yield item
        elif kind is pyo.Param and item.index_set().isfinite():  # also the entries that have no value yet
            yield from (item[key] for key in item.index_set())
        else:
            yield from item.values()
    elif isinstance(item, Iterable):
        for part in item:
            yield from _flattened(model, part, kind, argument)
    elif kind is pyo.Param and isinstance(item, int | float):
        raise ModelError(_immutable(f"The entry of {argument} with the value {item!r}"))
    else:
        raise ModelError(f"{argument} holds {item!r}. List {kind.__name__}s, their entries, slices or names.")


def _binary(choice: Any) -> Any:
    """The binary Var of a Disjunct or a BooleanVar. Where there is none, it is added as Pyomo itself would."""
    boolean = getattr(choice, "indicator_var", choice)
    if boolean.get_associated_binary() is None:
        owner, block = boolean.parent_component(), boolean.parent_block()
        binaries = pyo.Var(*[owner.index_set()] * owner.is_indexed(), within=pyo.Binary, dense=False)
        block.add_component(unique_component_name(block, f"{owner.local_name}_asbinary"), binaries)
        for index, member in owner.items():
            if member.get_associated_binary() is None:
                member.associate_binary_var(binaries[index])
                if member.fixed:
                    binaries[index].fix(int(member.value))
    return boolean.get_associated_binary()


def names_of(listed: Any) -> list[str]:
    """The names of components, entries, slices or names, by which to find them in another model."""
    if isinstance(listed, str):
        return [listed]
    if hasattr(listed, "ctype") and not isinstance(listed, IndexedComponent_slice):
        return [listed.name]
    if not isinstance(listed, Iterable):
        raise ModelError(f"{listed!r} is neither a component nor a name. List the components by name.")
    return [name for item in listed for name in names_of(item)]


def _immutable(name: str) -> str:
    return (
        f"{name} is an immutable Param: Pyomo has already put its number into the expressions. "
        "Declare it with mutable=True, or pass the function that builds the model to from_builder."
    )


def _named(model: Any, name: str, kind: Any, argument: str) -> Any:
    try:
        found = model.component(name) if name.isidentifier() else parsed_name(name).find_component_on(model)
    except (ValueError, OSError, TypeError, KeyError):
        found = None
    if isinstance(found, int | float):
        raise ModelError(_immutable(name))
    if found is None:
        known = [part.name for part in model.component_objects(kind)]
        if "[" in name:
            known += [part.name for part in model.component_data_objects(kind) if hasattr(part, "name")]
        raise ModelError(f"The model has no {kind.__name__} {name!r} for {argument}. {suggestion(name, known)}")
    return found
