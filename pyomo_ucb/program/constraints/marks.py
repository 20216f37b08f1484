"""The user's marks on the constraints that hold across scenarios, rather than in each one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ucb import checks
from pyomo_ucb.errors import ModelError, OptionError
from pyomo_ucb.service import Kind

Named: TypeAlias = str | Constraint | ConstraintData | IndexedComponent_slice
Constraints: TypeAlias = Named | Iterable[Named]
Levels = Mapping[Named, float]


@dataclass(frozen=True)
class Mark:
    """One Constraint, or one entry of it, by name.

    The three mappings go by the labels of its requirements. `margins` tighten them, in the constraint's units or in
    probability. The other two serve only to report levels in the user's terms: `limits` are the right-hand sides
    that were written as constants, and `rates` the factors of those that were written like `0.95 * demand`.
    """

    name: str
    kind: Kind
    level: float | None = None
    margins: Mapping[str, float] = field(default_factory=dict)
    is_economical: bool = False  # whether a recourse that is indifferent serves just enough, or as well as it can
    limits: Mapping[str, float] = field(default_factory=dict, repr=False)
    rates: Mapping[str, float] = field(default_factory=dict, repr=False)

    def covers(self, row: str) -> bool:
        """Whether the program's constraint of this name is marked by it."""
        return is_entry_of(row, self.name)


def is_entry_of(row: str, name: str) -> bool:
    """Whether `row` names the component `name` or one of its entries."""
    return row == name or (row.startswith(name + "[") and "]." not in row[len(name) :])


def constraint_names(listed: Any, argument: str) -> tuple[str, ...]:
    """The names of Constraints, their entries or slices."""

    def flattened(item: Any) -> Iterable[str]:
        if isinstance(item, str):
            yield item
        elif hasattr(item, "ctype") and not isinstance(item, IndexedComponent_slice):
            if item.ctype.__name__ not in ("Constraint", "IConstraint"):
                raise ModelError(f"{item.name} in {argument} is a {item.ctype.__name__}. List only Constraints.")
            yield item.name
        elif isinstance(item, Iterable):
            for part in item:
                yield from flattened(part)
        else:
            raise OptionError(f"{argument} holds {item!r}. List Constraints of the model, or their names.")

    names = tuple(dict.fromkeys(flattened(listed)))
    if not names:
        raise OptionError(f"{argument} is empty. List at least one Constraint.")
    return names


def marks_of(expectation: Any, cvar: Any, chance: Any, model: Any = None) -> tuple[Mark, ...]:
    """The marks that the three keywords of `annotate` describe. A concrete `model` must have the Constraints."""
    marks = []
    if isinstance(expectation, Mapping):
        raise OptionError("expectation takes no levels. List its Constraints, as in expectation=[m.fill_rate].")
    if not (expectation is None or (isinstance(expectation, list | tuple) and not expectation)):
        marks += [Mark(name, "expectation") for name in constraint_names(expectation, "expectation")]
    marks += _with_levels(cvar, "cvar")
    marks += _with_levels(chance, "chance")
    for at, mark in enumerate(marks):
        if model is not None:
            _check_known(model, mark)
        for other in marks[:at]:
            if mark.covers(other.name) or other.covers(mark.name):
                raise OptionError(
                    f"{max(mark.name, other.name, key=len)} is marked twice, in {other.kind} and in {mark.kind}. "
                    "To ask both of it, write it as two Constraints."
                )
    return tuple(marks)


def _check_known(model: Any, mark: Mark) -> None:
    try:
        found = model.find_component(mark.name)
    except (OSError, ValueError):  # Pyomo's parser refuses the name
        found = None
    if found is None:
        known = [each.name for each in model.component_objects(Constraint)]
        raise ModelError(f"The model has no Constraint {mark.name!r}. {checks.suggestion(mark.name, known)}")
    constraint_names(found, mark.kind)


def _with_levels(given: Any, kind: Kind) -> list[Mark]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise OptionError(f"{kind} must be a dict from each Constraint to its level, as in {kind}={{m.limit: 0.95}}.")
    marks = []
    for key, level in given.items():
        for name in constraint_names(key, kind):
            checks.fraction(f"The {kind} level of {name}", level, zero=kind == "cvar", one=kind == "chance")
            marks.append(Mark(name, kind, float(level)))
    return marks


def refuse_marks(marks: Sequence[Mark], who: str) -> None:
    """For a formulation or tool that would otherwise impose the marked constraints on every scenario."""
    if marks:
        kinds = " and ".join(dict.fromkeys(f"{mark.kind}=" for mark in marks))
        raise ModelError(
            f"{who} cannot take constraints across scenarios, and {checks.listing(mark.name for mark in marks)} "
            f"{'is' if len(marks) == 1 else 'are'} marked by {kinds}. SAA, APUB, TRO and Smoothed solve such a "
            "problem, and so do decide, evaluate, compare and backtest. Without the mark, a constraint holds in "
            "every scenario."
        )
