"""The private fields of Pyomo's components. Most have public properties, which take up to ten times as long."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import Component

is_fixed: Callable[[Any], bool] = attrgetter("_fixed")
variable_fields: Callable[[Any], tuple[bool, Any, Any, Any]] = attrgetter("_fixed", "_domain", "_lb", "_ub")
local_name: Callable[[Any], str] = attrgetter("_name")
held_value: Callable[[Any], Any] = attrgetter("_value")  # of a Param's entry; `Param.NoValue` if it has none

_name_parser = threading.Lock()  # Pyomo keeps one lexer for the whole process
_thread = threading.local()


def declared(block: Any) -> list[Any]:
    """The block's own components, in the order of their making."""
    return [part for part, _ in block._decl_order if part is not None]


def active_members(part: Any) -> dict[Any, Any]:
    return {key: member for key, member in part._data.items() if member._active}


def existing_member(part: Any, index: Any) -> Any:
    """The entry at this index, or None. Indexing the component would make a missing one."""
    return part._data.get(index) if part.is_indexed() else part


def variables_in(part: Any) -> dict[Any, Any]:
    """A Var's entries by index, in the order of its index set, which is that of their making unless it is sparse."""
    return part._data if part._dense and len(part._data) == len(part._index_set) else dict(part.items())


def relation_of(constraint: Any) -> Any:
    """Its expression; None for a constraint of a matrix, which has none stored."""
    return getattr(constraint, "_expr", None)


def put(params: Sequence[Any], values: Sequence[Any]) -> None:
    """Set the Params without their domains' checks, which the data have passed or been excused."""
    for param, value in zip(params, values, strict=True):
        if not param.parent_component().is_indexed():
            param._data[None] = param  # a scalar has no entry until it is first set
        param._value = value


def make_mutable(param: Any) -> None:
    """Only before it is constructed."""
    param._mutable = True


@functools.lru_cache(maxsize=4096)
def parsed_name(name: str) -> Any:
    with _name_parser:
        return pyo.ComponentUID(name)


def name_steps(name: str) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """Each component along a name such as `b[1].x[*]`, with its index. A wildcard is a slice."""
    return parsed_name(name)._cids


def range_ends(range_set: Any) -> Any:
    """The arguments with which a RangeSet was declared."""
    return getattr(range_set, "_init_data", ((),))[0]


def big_m_sources(transformation_block: Any) -> Any:
    """For each constraint that `gdp.bigm` has relaxed: each side's constant, and where the user had stated it."""
    return getattr((transformation_block._private_data or {}).get("pyomo.gdp.plugins.bigm"), "bigm_src", {})


@contextmanager
def emptied(block: Any) -> Iterator[None]:
    """Within it the block holds only the components that its class gives it, as before its rule ran."""
    fields = vars(block)
    saved, parts = dict(fields), declared(block)
    kept = [part for part in parts if part.local_name in block._Block_reserved_words]
    for name in [name for name, value in saved.items() if isinstance(value, Component) and name in block._decl]:
        del fields[name]
    fields.update(_ctypes={}, _decl={}, _decl_order=[])
    try:
        for part in kept:
            fields[part.local_name] = part
            block._decl[part.local_name] = len(block._decl_order)
            block._decl_order.append((part, None))
            block._ctypes.setdefault(part.ctype, [block._decl[part.local_name]] * 2 + [1])
        yield
    finally:
        fields.clear()
        fields.update(saved)


@functools.cache
def _reporting(kind: type) -> type:
    def call(param: Any, *arguments: Any, **keywords: Any) -> Any:
        for report in getattr(_thread, "reports", ()):
            report(param)
        return kind.__call__(param, *arguments, **keywords)

    return type(kind)(kind.__name__, (kind,), {"__slots__": (), "__call__": call, "unwatched": kind})


def watch(param: Any) -> None:
    """Make this one entry of a mutable Param report when its number is asked for. Its class is not patched."""
    if "unwatched" not in vars(type(param)):
        param.__class__ = _reporting(type(param))  # type: ignore[arg-type]


def unwatch(param: Any) -> None:
    param.__class__ = vars(type(param)).get("unwatched", type(param))


@contextmanager
def reads_reported(report: Callable[[Any], None]) -> Iterator[None]:
    """Call `report(param)` whenever this thread asks a watched Param for its number."""
    earlier = getattr(_thread, "reports", ())
    _thread.reports = (*earlier, report)
    try:
        yield
    finally:
        _thread.reports = earlier
