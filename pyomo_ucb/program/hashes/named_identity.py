"""Hashes of a program that go by the names of its variables, constraints and Params, and not by their order.

Each number is hashed with the names of its place, and those hashes are added up. A sum has no order.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_ucb.arrays import Floats
from pyomo_ucb.program.batch import FIELDS, Batch, FirstStage
from pyomo_ucb.program.coefficients import Call, Coefficient, Number
from pyomo_ucb.program.hashes.identity import fine_print
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.template import Template

Hashes = NDArray[np.uint64]
_CHUNK = 10_000  # observations that are hashed at a time


def named_identity(program: Program) -> list[Any]:
    """Plain values that define the program, whatever the order in which its model was built. Collective."""
    columns = _hashes(program.columns)
    parts = [program.sense, program.names, program.probabilities, sorted(map(repr, program.marks))]
    parts += _first_stage(program.first)
    parts += [int(_summed(columns, ends)) for ends in program.support if len(ends)]
    if program.observations is not None:
        for start in range(0, len(program), _CHUNK):
            span = range(start, min(start + _CHUNK, len(program)))
            parts.append(_summed(columns, program.observations.rows(span)).tolist())
    if program.recorded is not None:
        parts.append(_summed(columns, program.recorded.censored + 2.0 * program.recorded.missing).tolist())
    if not program.is_linear:
        return [*parts, *fine_print(program)]
    if program.arrays is not None:
        parts.append(program.comm.concatenate(_scenarios(program.arrays, program.first)).tolist())
    return [*parts, *template_identity(program)]


def template_identity(program: Program) -> list[Any]:
    """Which Params each coefficient depends on, and how. It is the same on any number of ranks."""
    template = program.template
    if template is None:
        return []
    parts: list[Any] = []
    for name, places in _places(template.pattern, template.first).items():
        field = getattr(template.pattern, name)
        parts.append(int(_summed(places, np.where(field.mask(), 0.0, field.base))))
        formulas = (_formula(each, template) for each in template.maps[name].coefficients)
        parts.append(sorted(zip(places[field.index].tolist(), formulas, strict=True)))
    return parts


def _formula(number: Number, template: Template) -> str:
    if not isinstance(number, Coefficient):
        return repr(float(number))
    terms = []
    for atom, slope in number.slopes.items():
        if isinstance(atom, Call):
            arguments = ", ".join(_formula(each, template) for each in atom.arguments)
            terms.append(f"{float(slope)!r} {atom.function.__name__}({arguments})")
        else:
            terms.append(f"{float(slope)!r} {template.columns[atom]}")
    return " + ".join([repr(float(number.constant)), *sorted(terms)])


def _first_stage(first: FirstStage) -> list[Any]:
    variables, constraints, matrix = _hashes(first.names), _hashes(first.row_names), first.matrix.tocoo()
    sums = [_summed(variables, each) for each in (first.cost, first.lower, first.upper, first.integer.astype(float))]
    sums += [_summed(constraints, each) for each in (first.row_lower, first.row_upper)]
    sums.append(_summed(_pairs(constraints[matrix.row], variables[matrix.col]), matrix.data))
    return [sorted(first.names), first.constant, *map(int, sums)]


def _scenarios(batch: Batch, first: FirstStage) -> Hashes:
    """A hash for each scenario and field."""
    sums = []
    for name, places in _places(batch, first).items():
        field = getattr(batch, name)
        if name.startswith("row"):  # a constraint that a scenario lacks has no sides there
            field = field.mapped(lambda sides: np.where(np.isfinite(sides), np.where(sides == 0, np.nan, sides), 0.0))
        shared = _summed(places, np.where(field.mask(), 0.0, field.base))
        sums.append(_summed(places[field.index], field.values) + shared)
    return np.stack(sums, axis=1)


def _places(batch: Batch, first: FirstStage) -> dict[str, Hashes]:
    """For each field, a hash of the names at each position."""
    decisions, variables, constraints = _hashes(first.names), _hashes(batch.column_names), _hashes(batch.row_names)
    special = {
        "first_cost": decisions,
        "constant": _hashes(["constant"]),
        "row_lower": constraints,
        "row_upper": constraints,
        "technology": _pairs(constraints[batch.t_rows], decisions[batch.t_columns]),
        "recourse": _pairs(constraints[batch.w_rows], variables[batch.w_columns]),
    }
    return {name: special.get(name, variables) for name in FIELDS}


def _hashes(names: Iterable[str]) -> Hashes:
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(digests, dtype="<u8").astype(np.uint64)


def _pairs(left: Hashes, right: Hashes) -> Hashes:
    return _scrambled(_scrambled(left) + right)


def _summed(places: Hashes, values: Floats) -> Hashes:
    """One hash for each vector along the last axis of `values`. A zero counts as no entry."""
    values = np.ascontiguousarray(values, dtype=float)
    entries = _pairs(values.view(np.uint64), places)
    return np.where(values == 0, np.uint64(0), entries).sum(axis=-1, dtype=np.uint64)


def _scrambled(bits: Hashes) -> Hashes:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
