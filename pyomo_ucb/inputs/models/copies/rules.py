"""Find the parts of a model whose rules put an uncertain Param's number, and not the Param, into the model.

No kind of component is special here. Any function that a component keeps is run again in a sandbox. If it asks for
an uncertain Param's number, it is run at other observations too, and what it makes is compared as text.
"""

import contextlib
import functools
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.internals.components import declared, emptied, existing_member, held_value, put, watch
from pyomo_ucb.backends.internals.patches import params_intercepted
from pyomo_ucb.backends.internals.rules import call_rule, fills_a_block, function_of, makes_all_entries, rule_fields
from pyomo_ucb.checks import listing
from pyomo_ucb.inputs.models.copies.derived import Varying
from pyomo_ucb.inputs.models.copies.sandbox import Sandbox
from pyomo_ucb.inputs.models.copies.watch import (
    REMEDY,
    CopiedValueError,
    callers,
    is_in_a_constructor,
    reads_listed,
    words_in,
)
from pyomo_ucb.inputs.models.parts import all_components

_PROBES = 40  # observations at which a rule that reads a value is run again, beside each column's extremes
_NOT_IN_THE_MODEL = (pyo.Param, pyo.BuildCheck, pyo.Suffix)  # a Param's rule is followed instead


@dataclass(frozen=True)
class _Rule:
    """A component of the user's model, and the field in which it keeps a rule."""

    part: Any
    field: str


class _Trial:
    """Runs rules in one sandbox."""

    def __init__(self, sandbox: Sandbox, varying: Varying) -> None:
        self._sandbox, self._varying = sandbox, varying
        self._own = list(map(sandbox.own, varying.params))

    @functools.cached_property
    def _by_owner(self) -> dict[str, dict[Any, Any]]:
        """The sandbox's varying Params, by their components' names and their indices."""
        owners: dict[int, dict[Any, Any]] = {}
        names = {}
        for param, own in zip(self._varying.params, self._own, strict=True):
            owner = param.parent_component()
            if id(owner) not in owners:
                names[owner.name] = owners[id(owner)] = {}
            owners[id(owner)][own.index()] = own
        return names

    def indices(self, rule: _Rule) -> list[Any]:
        """One for each active entry that the rule made, or might have made. They may be objects of the sandbox."""
        part = self._sandbox.own(rule.part)
        if makes_all_entries(part, rule.field):
            return [()]
        if not part.is_indexed():
            return [None]
        is_dense = part.index_set().isfinite() and not fills_a_block(part, rule.field)
        indices = part.index_set() if is_dense else part.keys()
        return [index for index in indices if getattr(existing_member(part, index), "active", True)]

    def move_to(self, values: list[Any]) -> None:
        put(self._own, values)
        self._sandbox.rewind()

    def run(self, rule: _Rule, index: Any) -> Any:
        """What the rule makes: its result, or the components with which it fills a block."""
        part = self._sandbox.own(rule.part)
        if getattr(part, rule.field) is None:  # Pyomo has dropped it from the copy, for something that it holds
            setattr(part, rule.field, self._sandbox.own(getattr(rule.part, rule.field)))
        if not fills_a_block(part, rule.field):
            return call_rule(part, rule.field, part.parent_block(), index)
        block = existing_member(part, index)
        with emptied(block), params_intercepted(self._construct):
            made = call_rule(part, rule.field, block, index)
            return declared(made if isinstance(made, BlockData) else block)

    def _construct(self, param: Any, data: Any, proceed: Any) -> None:
        """A varying Param that a Block's rule declares anew takes the values of the one that it replaces."""
        proceed(data)
        for index, own in self._by_owner.get(param.name, {}).items() if param.mutable else ():
            put([param[index]], [held_value(own)])
            watch(param[index])

    def outcome(self, rule: _Rule, index: Any) -> Any:
        try:
            return self.text(self.run(rule, index))
        except Exception as error:
            return type(error)

    def text(self, made: Any) -> Any:
        """Something that differs if `made` does. Varying Params appear by name, and starting values not at all."""
        if isinstance(made, dict):
            return self.text(list(made.items()))
        if isinstance(made, list | tuple | range):
            return [self.text(each) for each in made]
        if isinstance(made, set | frozenset):
            return sorted(map(str, made))
        if isinstance(made, np.ndarray):
            return self.text(made.tolist())
        return self._component_text(made) if isinstance(made, Component) else str(made)

    def _component_text(self, part: Any) -> Any:
        if part.ctype is pyo.Var:
            return [(str(v.lower), str(v.upper), v.is_integer(), v.fixed and v.value) for v in part.values()]
        if part.ctype is pyo.Param:
            varying = self._by_owner.get(part.name, {})
            return [(index, value) for index, value in part.extract_values_sparse().items() if index not in varying]
        blocks = [each for each in part.values() if declared(each)] if isinstance(part, pyo.Block) else []
        if blocks:
            return [(block.active, self.text(declared(block))) for block in blocks]
        stream = io.StringIO()
        part.pprint(stream)
        return stream.getvalue()


def _rules_of(model: Any, cleared: Any) -> list[_Rule]:
    parts = [model, *all_components(model)] if isinstance(model, Component) else all_components(model)
    return [
        _Rule(part, field)
        for part in parts
        if part.ctype not in _NOT_IN_THE_MODEL and _is_active(part)
        for field in rule_fields(part)
        if part not in cleared
    ]


def _is_active(part: Any) -> bool:
    """A Var, Set or Expression counts even in a deactivated block, since active constraints may use it."""
    if not hasattr(part, "deactivate"):
        return True
    return part.active and (part.parent_block() is None or _is_active(part.parent_block()))


def check_rules(model: Any, varying: Varying, data: Floats) -> list[str]:
    """Refuse if a rule makes something else at another observation. The notes name the rules that remain in doubt."""
    rules = _rules_of(model, varying.cleared)
    if not rules:
        return []
    trial, present = _Trial(varying.sandbox, varying), list(map(held_value, varying.params))
    reading, failing = list[_Rule](), list[_Rule]()
    for rule in rules:
        reads, has_failed = _reads(trial, rule)
        if reads:
            _compare(trial, rule, reads, present, map(varying.values_at, _probes(data)))
            reading.append(rule)
        elif has_failed and _may_read(function_of(getattr(rule.part, rule.field)), varying):
            failing.append(rule)
    _compare_effects(reading, varying, present, data)
    doubted = {id(rule.part) for rule in (*reading, *failing)}
    varying.cleared.update(rule.part for rule in rules if id(rule.part) not in doubted)
    said = {"reads the number in an uncertain Param": reading, "could not be run again to check it": failing}
    return [
        f"The rule of {_names(found)} {what}. A number that it took from such a Param stays the same for every "
        "observation. If that matters, use from_builder."
        for what, found in said.items()
        if found
    ]


def _names(rules: list[_Rule]) -> str:
    return listing(dict.fromkeys(rule.part.name for rule in rules))


def _reads(trial: _Trial, rule: _Rule) -> tuple[dict[Any, str], bool]:
    """The indices at which the rule asks for a varying Param's number, with that Param's name; and if a run failed."""
    found, has_failed = {}, False
    with reads_listed(lambda: not is_in_a_constructor(callers())) as read:
        for index in trial.indices(rule):
            try:
                trial.run(rule, index)
            except Exception:
                has_failed = True
            if read:
                found[index] = read[0].name
                read.clear()
    return found, has_failed


def _probes(data: Floats) -> list[list[float]]:
    spread = np.linspace(0, len(data) - 1, _PROBES).astype(int)
    chosen = np.concatenate([data.argmin(axis=0), data.argmax(axis=0), spread])
    return data[list(dict.fromkeys(chosen.tolist()))].tolist()


def _compare(trial: _Trial, rule: _Rule, reads: dict[Any, str], present: list[Any], others: Iterator[Any]) -> None:
    """Refuse if the rule makes something else at one of the `others` values, and the same again at the present."""

    def outcomes(values: list[Any]) -> list[Any]:
        trial.move_to(values)
        return [trial.outcome(rule, index) for index in reads]

    first = outcomes(present)
    differs = any(outcomes(values) != first for values in others)
    if outcomes(present) == first and differs:
        name, read = rule.part.name, listing(dict.fromkeys(reads.values()))
        raise CopiedValueError(
            f"The rule of {name} uses the number that {read} had when the model was built, so {name} would not "
            f"follow the data. Use the Param itself, without value(). Or: {REMEDY}"
        )


def _compare_effects(rules: list[_Rule], varying: Varying, present: list[Any], data: Floats) -> None:
    """Refuse if these rules change the rest of the model, as a BuildAction does, in a way that depends on the data."""

    def whole_model(values: list[Any]) -> Any:
        sandbox = varying.new_sandbox()
        trial = _Trial(sandbox, varying)
        trial.move_to(values)
        for rule in rules:
            for index in trial.indices(rule):
                with contextlib.suppress(Exception):
                    trial.run(rule, index)
        return trial.text(declared(sandbox.model))

    if not rules:
        return
    first = whole_model(present)
    extremes = (varying.values_at(side.tolist()) for side in (data.min(axis=0), data.max(axis=0)))
    if any(whole_model(values) != first for values in extremes) and whole_model(present) == first:
        raise CopiedValueError(
            f"The rule of {_names(rules)} writes the number in an uncertain Param into the model, where it would "
            f"not follow the data. Use the Param itself, without value(). Or: {REMEDY}"
        )


def _may_read(function: Any, varying: Varying) -> bool:
    """Whether its source names both a varying Param and a way to take its number."""
    words = words_in(function)
    return varying.is_named_in(words) and bool(words & {"value", "extract_values"})
