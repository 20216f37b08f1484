"""The structure of a recourse: its independent blocks, and its elastic form."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.program.batch import Batch, Varying
from pyomo_ucb.program.cache import once_a_program
from pyomo_ucb.program.program import LinearProgram

_MOST_CLUSTERS = 128


def component_labels(size: int, left: Ints, right: Ints) -> Ints:
    """The connected components of the graph with these edges."""
    from scipy.sparse.csgraph import connected_components

    order = np.argsort(left, kind="stable")
    starts = np.searchsorted(left[order], np.arange(size + 1))
    graph = sp.csr_array((np.ones(len(left)), right[order].astype(np.int32), starts.astype(np.int32)), (size, size))
    return connected_components(graph, connection="weak")[1]


def independent_blocks(batch: Batch) -> list[tuple[Ints, Ints]]:
    """The sorted (rows, columns) of each part of the recourse that shares no variable with another."""
    labels = component_labels(batch.rows + batch.columns, batch.w_rows, batch.rows + batch.w_columns)
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
    return [(part[part < batch.rows], part[part >= batch.rows] - batch.rows) for part in parts]


@once_a_program
def first_stage_clusters(program: LinearProgram) -> Ints:
    """A label for each first-stage variable, such that every Q is a sum of one function a label. Collective."""
    batch, count = program.batch, len(program.first)
    left = count + np.concatenate([batch.w_rows, batch.t_rows])
    right = np.concatenate([count + batch.rows + batch.w_columns, batch.t_columns])
    mine = component_labels(count + batch.rows + batch.columns, left, right)[:count]
    _, leaders, slot = np.unique(mine, return_index=True, return_inverse=True)
    shares = program.comm.allgather((leaders[slot], np.unique(batch.t_columns)))
    labels = component_labels(count, np.tile(np.arange(count), len(shares)), np.concatenate([s[0] for s in shares]))
    held = np.unique(np.concatenate([share[1] for share in shares]))
    clusters = np.zeros(count, dtype=int)  # a variable that no recourse row holds may go anywhere
    clusters[held] = np.unique(labels[held], return_inverse=True)[1] % _MOST_CLUSTERS
    return clusters


def with_elastic_rows(batch: Batch) -> Batch:
    """Phase one: two more columns let each row be violated either way, and their sum is the only cost."""
    rows, extra = np.tile(np.arange(batch.rows), 2), 2 * batch.rows

    def longer(part: Varying, more: Floats) -> Varying:
        return replace(part, base=np.concatenate([part.base, more]))

    return replace(
        batch,
        cost=Varying.fixed(np.concatenate([np.zeros(batch.columns), np.ones(extra)]), len(batch)),
        lower=longer(batch.lower, np.zeros(extra)),
        upper=longer(batch.upper, np.full(extra, np.inf)),
        integer=longer(batch.integer, np.zeros(extra)),
        recourse=longer(batch.recourse, np.repeat([1.0, -1.0], batch.rows)),
        w_rows=np.concatenate([batch.w_rows, rows]),
        w_columns=np.concatenate([batch.w_columns, batch.columns + np.arange(extra)]),
        column_names=(*batch.column_names, *batch.row_names, *batch.row_names),
    )


def recession(batch: Batch) -> Batch:
    """The recourse far from the origin: every finite bound and constant is 0."""
    names = ("lower", "upper", "row_lower", "row_upper", "constant", "integer")
    return replace(batch, **{name: getattr(batch, name).mapped(toward_zero) for name in names})


def toward_zero(bounds: Floats) -> Floats:
    return np.where(np.isfinite(bounds), 0.0, bounds)
