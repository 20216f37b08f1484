"""The names by which a PySP tree lists a stage's variables, such as `x`, `x[*,2]` or `plant[*].x[*]`."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import identify_variables

from pyomo_ucb.checks import suggestion
from pyomo_ucb.errors import DataError
from pyomo_ucb.inputs.models.instances.data_files import QUOTED_OR_COMMENT

_EXPRESSIONS = (pyo.Expression, pyo.Objective)
_NAME = r"[A-Za-z_]\w*"
_INDEX = r"""\[(?:"[^"]*"|'[^']*'|[^\]"'])*\]"""
_STEP = re.compile(rf"([^.\[\]]+)({_INDEX})?")
_THROUGH_BLOCKS = re.compile(
    rf"({QUOTED_OR_COMMENT})|(?:{_NAME}\.)*{_NAME}{_INDEX}(?:\.{_NAME}(?:{_INDEX})?)+", re.DOTALL
)


def with_templates_quoted(text: str) -> str:
    """A tree's `.dat` text. Pyomo's parser would split a name that goes on after its bracket."""
    return _THROUGH_BLOCKS.sub(lambda found: found[1] or '"' + found[0].replace('"', "'") + '"', text)


def matches(model: Any, template: str) -> list[Any]:
    """The entries that the template names in this model."""
    found = [model]
    for name, index in _STEP.findall(template):
        parts = [part for block in found for part in _components(block) if part.local_name == name.strip()]
        if found and not parts:
            known = [part.local_name for block in found for part in _components(block)]
            raise DataError(f"The tree lists {template}, but the model has no {name}. {suggestion(name, known)}")
        patterns = _patterns(index)
        found = [member for part in parts for key, member in part.items() if _fits(key, patterns)]
        if not found and patterns and not any("*" in pattern for pattern in patterns):
            raise DataError(f"The tree lists {template}, but the model's {name} has no entry {index}.")
    return found


def first_stage(model: Any, templates: Iterable[str], derived: Iterable[str]) -> list[Any]:
    """The variables that must be equal in all scenarios. A block stands for all its own.

    A derived Expression follows from the others, and adds none. Any other Expression that holds further variables
    gets a new variable, tied to its value.
    """
    entries = [(entry, template) for template in templates for entry in matches(model, template)]
    expressions = [entry for entry, _ in entries if entry.ctype in _EXPRESSIONS]
    entries += [(entry, template) for template in derived for entry in matches(model, template)]
    found = ComponentSet(variable for entry in entries for variable in _variables(*entry))
    for expression in expressions:
        if any(each not in found for each in identify_variables(expression.expr, include_fixed=False)):
            name = unique_component_name(model, re.sub(r"\W+", "_", f"{expression.name}_value"))
            model.add_component(name, variable := pyo.Var())
            model.add_component(
                unique_component_name(model, f"{name}_tie"), pyo.Constraint(expr=variable == expression)
            )
            found.add(variable)
    return list(found)


def _variables(entry: Any, template: str) -> Iterator[Any]:
    if entry.ctype is pyo.Var:
        yield entry
    elif hasattr(entry, "component_data_objects"):
        yield from entry.component_data_objects(pyo.Var, active=True, descend_into=True)
    elif entry.ctype not in _EXPRESSIONS:
        raise DataError(f"The tree lists {template} as a variable, but it is a {entry.ctype.__name__}.")


def _components(block: Any) -> list[Any]:
    return list(block.component_objects(descend_into=False)) if hasattr(block, "component_objects") else []


def _patterns(index: str) -> list[str]:
    words = re.findall(r"""\s*("[^"]*"|'[^']*'|[^,()]+)""", index[1:-1])
    return [word.strip().strip("'\"") for word in words if word.strip()]


def _fits(key: Any, patterns: list[str]) -> bool:
    if patterns in ([], ["*"], ["**"]):
        return True
    labels = key if isinstance(key, tuple) else (key,)
    if len(labels) != len(patterns):
        raise DataError(f"The tree's index [{','.join(patterns)}] does not fit the model's, such as {key!r}.")
    return all(map(_is_label, labels, patterns))


def _is_label(label: Any, pattern: str) -> bool:
    if pattern in ("*", str(label)):
        return True
    try:
        return bool(float(pattern) == label)
    except ValueError:
        return False
