"""Hashes of a program and of its scenarios, which do not depend on the number of ranks.

`fingerprint` is part of checkpoint format 1, and must never change. What it leaves out goes in `fine_print`.
"""

import hashlib
import inspect
import re
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.errors import DataError
from pyomo_ucb.program.batch import FIELDS, Batch
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import Program


def check_same_everywhere(comm: Comm, parts: Iterable[Any], what: str) -> None:
    digests = comm.allgather(digest(parts))
    for rank, other in enumerate(digests):
        if other != digests[0]:
            raise DataError(
                f"Ranks 0 and {rank} were given different {what}. Every rank runs the same script: seed any "
                "sampler with one seed, and do not let the input depend on the rank or on a set's order."
            )


def digest(parts: Iterable[Any]) -> str:
    """A hash of arrays, and of anything else by its repr."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode())
            state.update(np.ascontiguousarray(part, dtype=float) + 0.0)
        else:
            state.update(re.sub(r" at 0x\w+", "", repr(part)).encode())
    return state.hexdigest()


def _mixed_bits(values: Floats) -> Floats:
    """A 24-bit hash of each number, and 0 for zeros and infinities, as floats that add up exactly."""
    bits = np.where(np.isfinite(values), values + 0.0, 0.0).view(np.uint64)
    return (((bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)).astype(float)


def _matrix_identity(matrix: Any) -> list[Any]:
    ordered = matrix.sorted_indices()
    return [ordered.indptr, ordered.indices, ordered.data]


def _scenario_identity(batch: Batch, scenario: int) -> list[Any]:
    """The scenario's numbers, without the padding and the order that depend on its batch."""
    parts: list[Any] = []
    rows = np.array([zlib.crc32(name.encode()) for name in batch.row_names], dtype=int)
    patterns = {"technology": (rows[batch.t_rows], batch.t_columns), "recourse": (rows[batch.w_rows], batch.w_columns)}
    patterns |= dict.fromkeys(("row_lower", "row_upper"), (rows,))  # type: ignore[arg-type]
    for name in FIELDS:
        values = getattr(batch, name).dense([scenario])[0]
        places = patterns.get(name, (np.arange(len(values)),))
        order = np.lexsort(places)
        order = order[np.isfinite(values[order]) if name.startswith("row") else values[order] != 0]
        parts += [values[order], *(place[order] for place in places)]
    return parts


def shared_identity(program: Program) -> list[Any]:
    """What every rank knows of the program, for `digest`."""
    first, observations = program.first, program.observations
    parts: list[Any] = [
        program.sense, program.names, first.names, first.cost, first.constant, first.lower, first.upper,
        first.integer, *_matrix_identity(first.matrix), first.row_lower, first.row_upper,
        program.probabilities, *program.support, getattr(program, "reason", None),
        *program.marks,
    ]  # fmt: skip
    if observations is None:
        return parts
    parts += observations.identity()
    if program.template is not None:
        parts += _scenario_identity(program.template.batch(observations.rows(range(1))), 0)
        parts += [each for part in program.template.maps.values() for each in (part.rows, part.atoms, part.slopes)]
    return parts


def fingerprint(program: Program) -> str:
    """Of the first stage, the data, and every coefficient that is affine in the data. Collective."""
    scenarios = () if program.arrays is None else _scenario_digests(program)
    return digest([*shared_identity(program), *scenarios])


def fine_print(program: Program) -> list[Any]:
    """The rest of what defines the program: curved coefficients, or a nonlinear model's expressions. Collective."""
    if program.is_linear:
        maps = program.template.maps if program.template else {}
        return [(name, at, part.coefficients[at].formula()) for name, part in maps.items() for at in part.curved]
    return _scenario_digests(program) if program.names else program.source._scenario_text(*program.scenario_key(0))


@once_a_program
def _scenario_digests(program: Program) -> list[str]:
    if program.is_linear:
        batch = program.linear().batch
        parts = (_scenario_identity(batch, at) for at in range(len(batch)))
    else:
        parts = (program.source._scenario_text(*program.scenario_key(at)) for at in program.owned)
    return [each for share in program.comm.allgather(list(map(digest, parts))) for each in share]


def all_alike(program: Program) -> bool:
    """Whether the scenarios hold no variation at all. Collective."""
    if program.observations is not None:
        return bool((program.data == program.data[0]).all())
    return len(set(scenario_marks(program, len(program)))) == 1 and len(set(_scenario_digests(program))) == 1


def scenario_marks(program: Program, count: int) -> list[bytes]:
    """For each of a creator's first `count` scenarios, bytes that tell it from others. Collective."""
    if not program.is_linear:
        return [str(name).encode() for name in program.names[:count]]
    batch = program.linear().batch.take(slice(max(0, count - program.owned.start)))
    # Sums of the whole numbers, since which of them vary, and where they lie, depends on the batch.
    sums = np.zeros((len(batch), len(FIELDS)))
    for at, name in enumerate(FIELDS):
        part = getattr(batch, name).mapped(_mixed_bits)
        shared = np.delete(part.base, part.index).sum()
        sums[:, at] = shared + part.values.sum(axis=1)
    return [row.astype("<f8").tobytes() for row in program.comm.concatenate(sums)]


def distinct_scenarios(program: Program) -> int:
    """Collective."""
    return len(np.unique(program.data, axis=0) if program.columns else set(scenario_marks(program, len(program))))


def _is_numeric_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiub"


def function_identity(function: Any) -> list[Any]:
    """A user's function by its source, and by the numbers that it takes from around it."""
    if not inspect.isfunction(function):
        return []
    around = inspect.getclosurevars(function)
    values = [*(function.__defaults__ or ()), *around.nonlocals.values(), *around.globals.values()]
    numbers = [each for each in values if isinstance(each, int | float) or _is_numeric_array(each)]
    try:
        source = "" if function.__module__.startswith("pyomo_ucb.") else inspect.getsource(function)
    except (OSError, AttributeError):  # it was typed at a prompt
        source = repr(function.__code__.co_code)
    return [source, *numbers]
