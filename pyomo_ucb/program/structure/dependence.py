"""How the cost depends on the observation: which parts are independent, and in which it is convex."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError
from pyomo_ucb.program.batch import FIELDS, Batch, Varying, stack
from pyomo_ucb.program.coefficients import Coefficient, CoefficientMap
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.blocks import component_labels, independent_blocks, toward_zero
from pyomo_ucb.program.template import Template

_DIRECT = ("first_cost", "constant")


def check_affine(template: Template, who: str, remedy: str, *, costs_too: bool = False) -> None:
    """Refuse unless the cost is convex in the observation; with `costs_too`, let recourse costs be uncertain."""

    def refuse(field: str, at: int, how: str) -> None:
        raise ModelError(
            f"{who} needs uncertain Params to enter only right-hand sides, bounds and the coefficients of "
            f"first-stage variables, and linearly. But {listing(template.parameters(field, at))} {how} "
            f"{template.describe(field, at)}. {remedy}"
        )

    for field in ("recourse",) if costs_too else ("recourse", "cost"):
        if template.maps[field].coefficients:
            refuse(field, 0, "enters")
    for field, part in template.maps.items():
        if part.curved:
            refuse(field, part.curved[0], "enters nonlinearly in")
    integer = [
        name
        for name, flag in zip(template.pattern.column_names, template.pattern.integer_columns(), strict=True)
        if flag
    ]
    if integer:
        raise ModelError(f"{who} needs a continuous recourse, and {listing(integer)} is integer. {remedy}")


@dataclass(frozen=True)
class Part:
    """A summand of Q that alone depends on the data `columns`. Its template takes just those columns."""

    columns: Ints
    template: Template


def _owners(template: Template) -> dict[str, Ints]:
    """For each field, the row, or the number of rows plus the column, that each uncertain entry belongs to."""
    pattern = template.pattern
    owners = {name: pattern.rows + getattr(pattern, name).index for name in ("cost", "lower", "upper")}
    owners |= {name: getattr(pattern, name).index for name in ("row_lower", "row_upper")}
    owners["technology"] = pattern.t_rows[pattern.technology.index]
    return owners


def separate(template: Template) -> tuple[list[Part], Template | None]:
    """Split an affine model's Q into parts with no column in common, and a rest that has no uncertainty.

    The first part takes the certain direct costs. A column that nothing depends on is in no part.
    """
    pattern, width = template.pattern, len(template.columns)
    blocks = independent_blocks(pattern)
    block_of = np.zeros(pattern.rows + pattern.columns, dtype=int)
    for at, (rows, columns) in enumerate(blocks):
        block_of[rows] = block_of[pattern.rows + columns] = at
    owners = _owners(template)
    left = np.concatenate([template.maps[name].atoms for name in owners])
    right = np.concatenate([block_of[own[template.maps[name].rows]] for name, own in owners.items()])
    size = width + len(blocks)
    labels = component_labels(size, left, width + right)
    unused = set(template.unused())
    used = list(dict.fromkeys(labels[at] for at in range(width) if template.columns[at] not in unused)) or [labels[0]]
    node_labels = labels[width + block_of]

    def piece(chosen: np.ndarray, columns: Ints, leading: bool) -> Template:
        part = template.select(np.flatnonzero(chosen[: pattern.rows]), np.flatnonzero(chosen[pattern.rows :]))
        return _on_columns(part, columns, leading)

    parts = []
    for label in used:
        columns = np.flatnonzero(labels[:width] == label)
        parts.append(Part(columns, piece(node_labels == label, columns, label == used[0])))
    certain = ~np.isin(node_labels, used)
    return parts, piece(certain, np.empty(0, dtype=int), False) if certain[pattern.rows :].any() else None


def _on_columns(template: Template, columns: Ints, leading: bool) -> Template:
    place = {column: at for at, column in enumerate(columns.tolist())}
    maps = {}
    fields: dict[str, Any] = {}
    for name, part in template.maps.items():
        drop = name in _DIRECT and not leading
        kept = [
            Coefficient(0.0 if drop else each.constant, {place[j]: v for j, v in each.slopes.items() if j in place})
            for each in part.coefficients
        ]
        places = getattr(template.pattern, name)
        needed = [at for at, each in enumerate(kept) if each.slopes or each.constant or name not in _DIRECT]
        maps[name] = CoefficientMap([kept[at] for at in needed], len(columns))
        fields[name] = Varying(
            places.base * 0 if drop else places.base, places.index[needed], np.empty((0, len(needed)))
        )
    names = tuple(template.columns[at] for at in columns)
    return replace(template, pattern=replace(template.pattern, **fields), maps=maps, columns=names)


def direction_batch(template: Template, directions: Floats) -> Batch:
    """Scenarios whose Q is the rate at which the model's Q grows far out along each direction."""
    fields: dict[str, Any] = {}
    for name in set(FIELDS) - {"cost", "recourse", "integer"}:
        places = getattr(template.pattern, name)
        fields[name] = Varying(toward_zero(places.base), places.index, (template.maps[name].slope @ directions.T).T)
    return replace(template.batch(np.zeros_like(directions)), **fields)


def extended(program: Program, points: Floats, directions: Floats | None = None) -> Program:
    """The program's scenarios, then these points, then these directions, all the new ones of no probability."""
    directions = np.empty((0, points.shape[1])) if directions is None else directions
    if not len(points) + len(directions):
        return program
    rows, known = np.vstack([program.data, points, directions]), len(program)
    finite = len(rows) - len(directions)

    def label(scenario: int) -> str:
        if scenario < known:
            return program.name(scenario)
        pairs = zip(program.columns, rows[scenario], strict=True)
        if scenario < finite:
            return f"the support point ({listing((f'{name} = {value:g}' for name, value in pairs), 8)})"
        far = listing(f"{name} → {'+' if step > 0 else '-'}inf" for name, step in pairs if step)
        return f"the far end of the support ({far}; bound it with support= or the Param's domain)"

    full = replace(program.at(rows, np.pad(program.probabilities, (0, len(rows) - known))), label=label)
    if not len(directions):
        return full
    template, owned = program.linear().require_template("This"), full.owned
    near, far = rows[owned.start : min(owned.stop, finite)], rows[max(owned.start, finite) : owned.stop]
    return replace(full.linear(), arrays=stack([template.batch(near), direction_batch(template, far)]))
