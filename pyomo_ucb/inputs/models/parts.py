"""The active parts of a Pyomo model, found by a list of what is understood. Anything else is refused by name."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_ucb.backends.internals.components import active_members, declared, local_name, variables_in
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError

# By name, so that none of Pyomo's extensions need be imported. The first kinds restrict nothing by themselves.
_PASSIVE = {
    "Param", "Set", "SetOf", "RangeSet", "ContinuousSet", "Expression", "BooleanVar", "Suffix", "Port",
    "BuildAction", "BuildCheck", "ExternalFunction",
}  # fmt: skip
_REWRITTEN = {
    "Disjunct", "Disjunction", "LogicalConstraint", "SOSConstraint", "Arc", "Complementarity",
    "PiecewiseLinearFunction",
}  # fmt: skip
_REMEDIES = {
    "DerivativeVar": "Discretise the model first, with one of pyomo.dae's transformations.",
    "Integral": "Discretise the model first, with one of pyomo.dae's transformations.",
    "ExternalGreyBoxBlock": "Write its equations as Constraints.",
}
_VAR = pyo.Var


class NeedsRewritingError(ModelError):
    """The model has a part that can be read only after a transformation."""


class Contents(NamedTuple):
    """The active parts of a Pyomo model. `shape` is equal for models whose parts have the same names."""

    variables: list[Any]
    constraints: list[Any]
    objective: Any
    shape: list[Any]

    @property
    def sense(self) -> int:
        return 1 if self.objective.is_minimizing() else -1


@functools.cache
def _role(kind: type) -> Any:
    """Var, Constraint, Objective or Block if the kind is read as one; None if it is passive; else its name."""
    if kind.__name__ in _PASSIVE:
        return None
    if kind.__name__ in _REWRITTEN or kind.__name__ in _REMEDIES:
        return kind.__name__
    roles = (pyo.Var, pyo.Constraint, pyo.Objective, pyo.Block)
    return next((role for role in roles if issubclass(kind, role)), kind.__name__)


def _refuse_if_active(part: Any, kind: str) -> None:
    if kind in _REWRITTEN:
        if any(member.active for member in part.values()):
            raise NeedsRewritingError(
                f"{part.name} is a {kind} that cannot be read here. Rewrite it with ordinary constraints first, "
                "by one of Pyomo's transformations, or deactivate it."
            )
        return
    remedy = _REMEDIES.get(kind, "Write it with Vars and Constraints, or delete it.")
    raise ModelError(f"{part.name} is a {kind}, which is not read. {remedy}")


def contents(model: Any) -> Contents:
    found: dict[Any, list[Any]] = {pyo.Var: [], pyo.Constraint: [], pyo.Objective: [], pyo.Block: [model]}
    shape: list[Any] = []
    references: list[Any] = []
    _gather(found[pyo.Block], found, shape, references)
    while references:  # they come last, since most lead to what has been found under its own name
        part = references.pop(0)
        role = _role(part.ctype)
        known = set(map(id, found[role]))
        new = {id(member): member for member in part.values() if member.active and id(member) not in known}
        shape.append((part.local_name, list(part.keys())))
        start = len(found[role])
        found[role] += new.values()
        if role is pyo.Block:
            _gather(found[role], found, shape, references, start)
            found = {key: list({id(each): each for each in members}.values()) for key, members in found.items()}
    return Contents(found[pyo.Var], found[pyo.Constraint], _only(found[pyo.Objective]), shape)


def _gather(
    blocks: list[Any], found: dict[Any, list[Any]], shape: list[Any], references: list[Any], start: int = 0
) -> None:
    """Go through the blocks from `start` on. The list grows as they are found."""
    while start < len(blocks):
        for part in declared(blocks[start]):
            role = _role(part.ctype)
            if role is None or (role is not _VAR and not part.active):
                continue
            if role.__class__ is str:
                _refuse_if_active(part, role)
            elif part.is_reference():  # or a MatrixConstraint
                references += [part] * (role is not _VAR)
            elif role is _VAR:
                members = variables_in(part)
                found[role] += members.values()
                shape.append((local_name(part), list(members)))
            else:
                members = active_members(part)
                found[role] += members.values()
                shape.append((local_name(part), list(members)))
        start += 1


def _only(objectives: list[Any]) -> Any:
    if not objectives:
        raise ModelError("The model has no active objective. Add one that holds the cost of both stages.")
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: {listing(o.name for o in objectives)}. "
            "Deactivate all but one."
        )
    return objectives[0]


def all_components(block: Any) -> Iterator[Any]:
    """Every component, in the order of its making. Those of deactivated blocks too, as expressions may use them."""
    for part in list(block.component_objects(descend_into=False)):
        yield part
        if isinstance(part, pyo.Block) and not part.is_reference():
            for member in part.values():
                yield from all_components(member)


def check_understood(model: Any) -> None:
    """Refuse at once what no rewriting will mend."""
    with contextlib.suppress(NeedsRewritingError):
        contents(model)
