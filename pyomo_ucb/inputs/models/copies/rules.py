"""Find the parts of a model whose rules put an uncertain Param's number, and not the Param, into the model."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import CountedCallInitializer

from pyomo_ucb.arrays import Floats
from pyomo_ucb.checks import listing
from pyomo_ucb.inputs.models.copies.derived import Varying
from pyomo_ucb.inputs.models.copies.watch import (
    REMEDY,
    CopiedValueError,
    Randomness,
    innermost,
    is_function,
    put,
    quietly,
    reads_reported,
)
from pyomo_ucb.inputs.models.parts import all_components
from pyomo_ucb.inputs.models.rewriting import cloned

_RULES = ("_rule", "_init_rule", "_rule_bounds", "_rule_domain", "_init_values", "_filter", "_f_rule")
_PROBES = 40  # rows at which a rule that reads a value is run again, beside each column's extremes


@dataclass(frozen=True)
class _Rule:
    """One of a component's stored rules, on a copy of the model."""

    part: Any
    attribute: str

    def calls(self) -> Iterator[Callable[[], Any]]:
        """One for each entry that the rule made, or might have made."""
        part, block, rule = self.part, self.part.parent_block(), innermost(getattr(self.part, self.attribute))
        if isinstance(rule, CountedCallInitializer):  # the rule of a list makes all its entries at once
            yield lambda: rule(block, None)
            return
        is_finite = part.is_indexed() and part.index_set().isfinite()
        for index in list(part.index_set()) if is_finite else list(part.keys()) if part.is_indexed() else [None]:
            member = part._data.get(index) if part.is_indexed() else part
            if getattr(member, "active", True):
                yield lambda index=index: self._run(rule, block, index)  # type: ignore[misc]

    def _run(self, rule: Any, block: Any, index: Any) -> Any:
        indices = () if index is None else index if isinstance(index, tuple) else (index,)
        if self.attribute == "_f_rule":
            points = self.part._domain_points
            return [rule(block, *indices, point) for point in points.get(index, points.get(None))]
        if self.attribute == "_filter":
            return self._filtered(rule, block, index)
        if isinstance(self.part, pyo.Block):
            return _block_text(self.part, rule, index)
        return rule(block, index) if hasattr(rule, "contains_indices") else rule(block, *indices)

    def _filtered(self, rule: Any, block: Any, index: Any) -> list[Any]:
        source = getattr(self.part, "_init_values", None)
        offered = self.part if source is None else source(block, index)
        return [each for each in offered if rule(block, () if index is None else index, each)]


def _block_text(part: Any, rule: Any, index: Any) -> list[Any]:
    """What the rule makes of an empty block in this one's place."""
    parent, trial = part.parent_block(), part.ctype(*[[index]] * part.is_indexed())
    parent.add_component(unique_component_name(parent, "trial"), trial)
    try:
        block = trial[index]
        made = rule(block, index)
        return [_text(each) for each in all_components(made if isinstance(made, BlockData) else block)]
    finally:
        parent.del_component(trial)


def _text(made: Any) -> Any:
    """Something that differs if what a rule has made does. The mutable Params that it uses appear by name."""
    if isinstance(made, dict):
        return _text(list(made.items()))
    if isinstance(made, list | tuple | range | Iterator):
        return [_text(each) for each in made]
    kind = getattr(made, "ctype", None)
    if kind is pyo.Var and made.parent_component() is made:
        return [(str(v.lower), str(v.upper), v.is_integer(), v.fixed and v.value) for v in made.values()]
    if kind in (pyo.Constraint, pyo.Objective, pyo.Expression) and made.parent_component() is made:
        return [str(each.expr) for each in made.values()]
    if kind in (pyo.Set, pyo.RangeSet) and not made.is_indexed():
        return list(made) if made.isfinite() else made.bounds()
    return str(made)


def _outcome(run: Callable[[], Any]) -> Any:
    try:
        return _text(run())
    except Exception as error:
        return type(error)


def _probes(data: Floats) -> list[list[float]]:
    spread = np.linspace(0, len(data) - 1, _PROBES).astype(int)
    chosen = np.concatenate([data.argmin(axis=0), data.argmax(axis=0), spread])
    return data[list(dict.fromkeys(chosen.tolist()))].tolist()


def rules_of(model: Any) -> list[tuple[Any, str]]:
    """The active components that keep a rule, each with the attribute that holds it. Params are followed instead."""
    return [
        (part, attribute)
        for part in all_components(model)
        if part.ctype not in (pyo.Param, pyo.BuildCheck, pyo.Suffix) and _is_active(part)
        for attribute in _RULES
        if is_function(getattr(part, attribute, None))
    ]


def _is_active(part: Any) -> bool:
    """A Var, Set or Expression counts even in a deactivated block, since active constraints may use it."""
    if not hasattr(part, "deactivate"):
        return True
    return part.active and (part.parent_block() is None or _is_active(part.parent_block()))


def check_rules(model: Any, rules: list[tuple[Any, str]], varying: Varying, data: Floats) -> list[str]:
    """Refuse if a rule makes something else at another row; return the names of those that only read a value."""
    if not rules:
        return []
    _, copies = cloned(model)  # a rule may change the model that it is given
    own = [copies[id(param)] for param in varying.params]
    watched, doubted = varying.ids | set(map(id, own)), []
    with quietly():
        for part, attribute in rules:
            rule = _Rule(copies[id(part)], attribute)
            randomness = Randomness(getattr(part, attribute))
            with randomness.kept():
                reading = _reading(rule, watched)
            if not reading:
                continue
            outcomes = []
            for row in [[param._value for param in varying.params[: data.shape[1]]], *_probes(data)]:
                with varying.at(row), randomness.kept():
                    put(own, [param._value for param in varying.params])
                    outcomes.append([_outcome(run) for run, _ in reading])
                if outcomes[-1] != outcomes[0]:
                    read = listing(dict.fromkeys(name for _, name in reading))
                    raise CopiedValueError(
                        f"The rule of {part.name} uses the number that {read} had when the model was built, so "
                        f"{part.name} would not follow the data. Use the Param itself, without value(). Or: {REMEDY}"
                    )
            put(own, [param._value for param in varying.params])
            doubted.append(part.name)
    return doubted


def _reading(rule: _Rule, watched: set[int]) -> list[tuple[Callable[[], Any], str]]:
    """The calls that ask for a watched Param's number, each with that Param's name."""
    found, read = [], list[Any]()
    with reads_reported(lambda param: read.append(param) if id(param) in watched else None):
        for run in rule.calls():
            with contextlib.suppress(Exception):
                made = run()
                if isinstance(made, Iterator):
                    list(made)
            if read:
                found.append((run, read[0].name))
                read.clear()
    return found
