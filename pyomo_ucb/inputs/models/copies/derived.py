"""Params whose rules work them out from the uncertain ones. Pyomo runs such a rule once, and keeps the number."""

import contextlib
import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.internals.components import existing_member, held_value, put, watch
from pyomo_ucb.backends.internals.patches import logs_silenced
from pyomo_ucb.backends.internals.rules import data_of, function_of, param_rules
from pyomo_ucb.errors import NonlinearError
from pyomo_ucb.inputs.models.copies.sandbox import Sandbox
from pyomo_ucb.inputs.models.copies.watch import REMEDY, CopiedValueError, reads_listed, words_in
from pyomo_ucb.inputs.models.expressions import Reader
from pyomo_ucb.inputs.models.parts import all_components
from pyomo_ucb.inputs.models.rewriting.big_m import holds_any
from pyomo_ucb.program.coefficients import Coefficient, Number, call


@dataclass(frozen=True)
class _Entry:
    """A Param's entry in the sandbox, and its rule. `expression` is what that returns, unless it reads a number."""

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
    """`params` are the uncertain Params, and then those derived from them, each after all that it depends on.

    `cleared` holds the components whose rules are known to use none of them. It gains those that are found so here.
    """

    def __init__(self, model: Any, uncertain: Sequence[Any], cleared: ComponentSet | None = None) -> None:
        self.params, self.notes = list(uncertain), list[str]()
        self.cleared = ComponentSet() if cleared is None else cleared
        self._model, self._width = model, len(uncertain)
        self._derived: list[_Entry] = []
        self._places = list(range(len(uncertain)))  # of `params` in `_own`, which has even those that nothing uses
        self._lock = threading.Lock()
        owners = [part for part in all_components(model) if part.ctype is pyo.Param and not part.is_reference()]
        with logs_silenced():
            for owner in owners:
                if owner not in self.cleared and any(map(may_use_params, param_rules(owner))):
                    self._examine(owner)
        self.ids = set(map(id, self.params))

    @functools.cached_property
    def _sandbox(self) -> Sandbox:
        return Sandbox(self._model)

    @functools.cached_property
    def _own(self) -> list[Any]:
        """The varying Params of the sandbox."""
        return _watched(self._sandbox, self.params[: self._width])

    @functools.cached_property
    def _own_ids(self) -> set[int]:
        return set(map(id, self._own))

    @functools.cached_property
    def sandbox(self) -> Sandbox:
        """One in which the varying Params are watched, and whose model a rule may spoil."""
        return self.new_sandbox() if self._derived or "_sandbox" not in vars(self) else self._sandbox

    def new_sandbox(self) -> Sandbox:
        sandbox = Sandbox(self._model)
        _watched(sandbox, self.params)
        return sandbox

    def is_named_in(self, words: set[str]) -> bool:
        return any(param.parent_component().local_name in words for param in self.params)

    def values_at(self, observation: Sequence[Any]) -> list[Any]:
        """The value of each of `params` for this observation."""
        if not self._derived:
            return list(observation)
        with logs_silenced():
            values = self._own_values_at(observation)
        return [values[at] for at in self._places]

    def _own_values_at(self, observation: Sequence[Any]) -> list[Any]:
        with self._lock:
            put(self._own[: self._width], observation)
            self._sandbox.rewind()
            for param, entry in zip(self._own[self._width :], self._derived, strict=True):
                put([param], [entry.computed()])
            return list(map(held_value, self._own))

    def meanings(self) -> list[Number]:
        """Each of `params` as a function of the observation."""
        columns = [Coefficient.column(at) for at in range(self._width)]
        found: list[Number] = list(columns)
        if not self._derived:
            return found
        reader = Reader([], dict(zip(map(id, self._own), columns, strict=False)))
        table = _Table(self)
        for param, entry in zip(self._own[self._width :], self._derived, strict=True):
            meaning = None
            if entry.expression is not None:
                with contextlib.suppress(NonlinearError):
                    meaning = reader.constant(entry.expression)
            found.append(call(table.column(len(found), param.name), *columns) if meaning is None else meaning)
            reader.symbols[id(param)] = found[-1]
        return [found[at] for at in self._places]

    def _examine(self, original: Any) -> None:
        owner, is_clear = self._sandbox.own(original), True
        members = original.sparse_values() if original.is_indexed() else [original]
        originals = {id(self._sandbox.own(each)): each for each in members} if original.mutable else {}
        for users_rule, is_default in zip(param_rules(original), (False, True), strict=True):
            if not may_use_params(users_rule):
                continue
            rule, has_failed = self._sandbox.own(users_rule), False
            indices = owner.index_set() if owner.index_set().isfinite() else list(owner.keys())
            for index in list(rule.indices() if rule.contains_indices() else indices):
                member = existing_member(owner, index)
                if id(member) in self._own_ids:
                    continue
                entry, fails = self._dependent(owner, index, rule)
                has_failed |= fails and member is not None
                if entry is not None:
                    is_clear = False
                    self._follow(entry, originals.get(id(member)), is_default)
            if has_failed and not is_default and self.is_named_in(words_in(function_of(users_rule))):
                raise CopiedValueError(
                    f"The Param {original.name} has a rule that names an uncertain Param, but cannot be run a second "
                    f"time, so it would not follow the data. {REMEDY}"
                )
        if is_clear:
            self.cleared.add(original)

    def _dependent(self, owner: Any, index: Any, rule: Any) -> tuple[_Entry | None, bool]:
        """The entry, if its rule reads or returns a varying Param; and whether the rule failed before either."""
        with reads_listed() as read:
            try:
                given = rule(owner.parent_block(), index)
            except Exception:
                if not read:
                    return None, True
        if read:
            return _Entry(owner, index, rule, None), False
        depends = hasattr(given, "is_expression_type") and holds_any(given, self._own_ids)
        return _Entry(owner, index, rule, given) if depends else None, False

    def _follow(self, entry: _Entry, original: Any, is_default: bool) -> None:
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
        if original is not None:
            self.params.append(original)
            self._places.append(len(self._own))
        self._own.append(owner[entry.index])
        self._own_ids.add(id(self._own[-1]))
        watch(self._own[-1])
        self._derived.append(entry)

    def _is_from_its_rule(self, entry: _Entry) -> bool:
        """Whether it holds what the rule gives, at the uncertain Params' present values or at their first ones."""
        try:
            held = pyo.value(entry.owner[entry.index])
        except (ValueError, TypeError):
            return True
        if math.isclose(entry.computed(), held, rel_tol=1e-12):
            return True
        present = list(map(held_value, self._own))
        try:
            for observation in filter(None, (present[: self._width], self._first_values())):
                self._own_values_at(observation)
                if math.isclose(entry.computed(), held, rel_tol=1e-12):
                    return True
            return False
        finally:
            put(self._own, present)

    def _keep(self, entry: _Entry) -> None:
        """The user has set it since. But if the first values are lost, it may as well be out of date."""
        said = f"The Param {entry.owner.name} has a rule that uses uncertain Params, but holds another value."
        if self._first_values() is None:
            raise CopiedValueError(f"{said} Set it to the rule's value, or declare it without the rule. Or: {REMEDY}")
        note = f"{said} It keeps that value for every observation; from_builder would follow the rule."
        self.notes += [note] * (note not in self.notes)

    def _first_values(self) -> list[Any] | None:
        """What the uncertain Params were declared with, if that is still known."""
        values = []
        for param in self._own[: self._width]:
            owner = param.parent_component()
            rule = param_rules(owner)[0]
            if data_of(rule) is None:
                return None
            try:
                values.append(rule(owner.parent_block(), param.index()))
            except LookupError:
                return None
        return values


def _watched(sandbox: Sandbox, params: Sequence[Any]) -> list[Any]:
    own = list(map(sandbox.own, params))
    for param in own:
        watch(param)
    return own


class _Table:
    """The values of all the varying Params, by running their rules on each observation. It keeps the last ones."""

    def __init__(self, varying: Varying) -> None:
        self._varying = varying
        self._last: tuple[Floats, Floats] = np.empty(0), np.empty(0)

    def column(self, at: int, name: str) -> Any:
        def rule(*columns: Floats) -> Floats:
            return self._on(np.column_stack(columns))[:, at]

        rule.__name__ = name
        return rule

    def _on(self, observations: Floats) -> Floats:
        known, values = self._last
        if not np.array_equal(observations, known):
            with logs_silenced():
                rows = [self._varying._own_values_at(each) for each in observations.tolist()]
            values = np.array(rows, dtype=float).reshape(len(rows), len(self._varying._own))
            self._last = observations, values
        return values


def may_use_params(rule: Any) -> bool:
    """Whether it calls a function or holds an expression, and is no plain number or table of numbers."""
    if function_of(rule) is not None:
        return True
    given = data_of(rule)
    if isinstance(given, dict | list | tuple):
        values = given.values() if isinstance(given, dict) else given
        return any(hasattr(value, "is_expression_type") for value in values)
    return hasattr(given, "is_expression_type") or hasattr(given, "ctype")
