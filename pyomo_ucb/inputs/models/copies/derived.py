"""Params whose rules work them out from the uncertain ones. Pyomo runs such a rule once, and keeps the number."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.initializer import ConstantInitializer, Initializer, ItemInitializer

from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import NonlinearError
from pyomo_ucb.inputs.models.copies.watch import (
    REMEDY,
    CopiedValueError,
    Randomness,
    put,
    quietly,
    reads_reported,
    values_restored,
)
from pyomo_ucb.inputs.models.expressions import Reader
from pyomo_ucb.inputs.models.parts import all_components
from pyomo_ucb.inputs.models.rewriting.big_m import holds_any
from pyomo_ucb.program.coefficients import Coefficient, Number, call


@dataclass(frozen=True)
class _Entry:
    """One entry of a Param, and its rule. `expression` is what that returns, unless it reads a number on the way."""

    owner: Any
    index: Any
    rule: Any
    expression: Any

    def computed(self) -> float:
        """At the Params' present values; NaN where the rule has no value."""
        try:
            given = self.rule(self.owner.parent_block(), self.index) if self.expression is None else self.expression
            return float(pyo.value(given))
        except Exception:
            return math.nan


class Varying:
    """`params` are the uncertain Params, and then those derived from them, each after all that it depends on."""

    def __init__(self, model: Any, uncertain: Sequence[Any]) -> None:
        self.params, self.notes = list(uncertain), list[str]()
        self.ids = set(map(id, uncertain))
        self._width, self._derived = len(uncertain), list[_Entry]()
        with quietly():
            for owner in all_components(model):
                if owner.ctype is pyo.Param and not owner.is_reference():
                    self._examine(owner)

    @contextlib.contextmanager
    def at(self, row: Sequence[Any]) -> Iterator[None]:
        """Give all the Params their values for this observation, for a while."""
        with values_restored(self.params):
            put(self.params[: self._width], row)
            for param, entry in zip(self.params[self._width :], self._derived, strict=True):
                put([param], [entry.computed()])
            yield

    def meanings(self) -> list[Number]:
        """Each of `params` as a function of the observation."""
        columns = [Coefficient.column(at) for at in range(self._width)]
        found: list[Number] = list(columns)
        reader = Reader([], dict(zip(map(id, self.params), columns, strict=False)))
        table = _Table(self)
        for param, entry in zip(self.params[self._width :], self._derived, strict=True):
            meaning = None
            if entry.expression is not None:
                with contextlib.suppress(NonlinearError):
                    meaning = reader.constant(entry.expression)
            found.append(call(table.column(len(found)), *columns) if meaning is None else meaning)
            reader.symbols[id(param)] = found[-1]
        return found

    def _examine(self, owner: Any) -> None:
        default = Initializer(owner.default(), arg_not_specified=pyo.Param.NoValue)
        for rule in (owner._rule, default):
            if rule is None or _holds_only_numbers(rule):
                continue
            indices = owner.index_set() if owner.index_set().isfinite() else list(owner.keys())
            with Randomness(rule).kept():
                for index in list(rule.indices() if rule.contains_indices() else indices):
                    is_taken = id(owner._data.get(index)) in self.ids
                    if not is_taken and (entry := self._dependent(owner, index, rule)):
                        self._follow(entry, is_default=rule is default)

    def _dependent(self, owner: Any, index: Any, rule: Any) -> _Entry | None:
        """The entry, if its rule reads or returns a varying Param."""
        read: list[Any] = []
        given = None
        with reads_reported(read.append), contextlib.suppress(Exception):
            given = rule(owner.parent_block(), index)
        if any(id(param) in self.ids for param in read):
            return _Entry(owner, index, rule, None)
        is_expression = hasattr(given, "is_expression_type")
        return _Entry(owner, index, rule, given) if is_expression and holds_any(given, self.ids) else None

    def _follow(self, entry: _Entry, is_default: bool) -> None:
        owner = entry.owner
        if not self._is_from_its_rule(entry):
            if not is_default:
                self._keep(entry)
            return
        if not owner.mutable:
            error = CopiedValueError(
                f"The Param {owner.name} is worked out from uncertain Params, but is immutable, so that Pyomo has "
                f"put its first value into the expressions. Declare it with mutable=True. Or: {REMEDY}"
            )
            error.immutable = owner.name
            raise error
        self.params.append(owner[entry.index])
        self.ids.add(id(self.params[-1]))
        self._derived.append(entry)

    def _is_from_its_rule(self, entry: _Entry) -> bool:
        """Whether it holds what the rule gives, at the uncertain Params' present values or at their first ones."""
        try:
            held = pyo.value(entry.owner[entry.index])
        except (ValueError, TypeError):
            return True
        present = [param._value for param in self.params[: self._width]]
        for row in filter(None, (present, self._first_values())):
            with self.at(row):
                if math.isclose(entry.computed(), held, rel_tol=1e-12):
                    return True
        return False

    def _keep(self, entry: _Entry) -> None:
        """The user has set it since. But if the first values are lost, it may as well be out of date."""
        said = f"The Param {entry.owner.name} has a rule that uses uncertain Params, but holds another value."
        if self._first_values() is None:
            raise CopiedValueError(f"{said} Set it to the rule's value, or declare it without the rule. Or: {REMEDY}")
        note = f"{said} It keeps that value in every row; from_builder would follow the rule."
        self.notes += [note] * (note not in self.notes)

    def _first_values(self) -> list[Any] | None:
        """What the uncertain Params were declared with, if that is still known."""
        values = []
        for param in self.params[: self._width]:
            owner = param.parent_component()
            if not isinstance(owner._rule, ConstantInitializer | ItemInitializer):
                return None
            try:
                values.append(owner._rule(owner.parent_block(), param.index()))
            except LookupError:
                return None
        return values


class _Table:
    """The values of all the varying Params, by running their rules on each row. It keeps the last rows' values."""

    def __init__(self, varying: Varying) -> None:
        self._varying, self._rows, self._values = varying, np.empty(0), np.empty(0)

    def column(self, at: int) -> Any:
        def rule(*columns: Floats) -> Floats:
            return self._on(np.column_stack(columns))[:, at]

        rule.__name__ = self._varying.params[at].name
        return rule

    def _on(self, rows: Floats) -> Floats:
        if not np.array_equal(rows, self._rows):
            values: Floats = np.empty((len(rows), len(self._varying.params)))
            with quietly():
                for at, row in enumerate(rows.tolist()):
                    with self._varying.at(row):
                        values[at] = [param._value for param in self._varying.params]
            self._rows, self._values = rows, values
        return self._values


def _holds_only_numbers(rule: Any) -> bool:
    if isinstance(rule, ConstantInitializer):
        return not hasattr(rule.val, "is_expression_type")
    if isinstance(rule, ItemInitializer):
        given = rule._dict
        if isinstance(given, dict | list | tuple):
            values = given.values() if isinstance(given, dict) else given
            return not any(hasattr(value, "is_expression_type") for value in values)
        return not hasattr(given, "ctype")
    return not callable(getattr(rule, "_fcn", None))
