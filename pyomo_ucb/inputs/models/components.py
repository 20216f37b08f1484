"""Find the entries of a Pyomo model that a user lists as components, entries, slices or names."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import ModelError


def check_concrete(model: Any, what: str = "model") -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"The {what} must be a Pyomo ConcreteModel, not a {type(model).__name__}.")
    if not model.is_constructed():
        raise ModelError(f"The {what} is abstract. Call create_instance() on it, and pass the instance.")


def entries(model: Any, listed: Any, kind: Any, argument: str) -> list[Any]:
    """The entries of type `kind` in `listed`, in order, each once. `argument` names the list in errors."""
    found: dict[int, Any] = {}
    for entry in _flattened(model, listed, kind, argument):
        if entry.model() is not model.model():
            raise ModelError(f"{entry.name} in {argument} belongs to another model. List this model's own.")
        if id(entry) in found and kind is pyo.Param:
            raise ModelError(f"{entry.name} is listed twice in {argument}. List each entry once.")
        found.setdefault(id(entry), entry)
    if not found:
        raise ModelError(f"{argument} is empty. List at least one {kind.__name__}.")
    return list(found.values())


def _flattened(model: Any, item: Any, kind: Any, argument: str) -> Iterable[Any]:
    if isinstance(item, str):
        yield from _flattened(model, _named(model, item, kind, argument), kind, argument)
    elif hasattr(item, "ctype") and not isinstance(item, IndexedComponent_slice):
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


def _immutable(name: str) -> str:
    return (
        f"{name} is an immutable Param: Pyomo has already put its number into the expressions. "
        "Declare it with mutable=True."
    )


def _named(model: Any, name: str, kind: Any, argument: str) -> Any:
    try:
        found = model.find_component(name)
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
