"""The second-stage values of many observations from one LP, which is far faster than one LP for each."""

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.linear.solver import CheckedSolver
from pyomo_ucb.backends.model import Affine, Model
from pyomo_ucb.program.program import LinearProgram

_ENTRIES = 20_000  # in one LP


def second_stages_from(program: LinearProgram, x: Floats, start: int) -> list[dict[str, float] | None]:
    """Those of some observations from `start` on. None stands for one that must be solved alone, with more leniency.

    The program has a template, a continuous recourse and no constraints across scenarios. Not collective.
    """
    template = program.require_template("This")
    pattern = template.pattern
    count = max(1, _ENTRIES // (1 + pattern.columns + len(pattern.t_rows) + len(pattern.w_rows)))
    batch = template.batch(program.data[start : start + count])
    model = Model()
    model.objective = batch.add_to(model, Affine.of(x)).sum()
    values = CheckedSolver(model.linear()).solve().values if batch.columns else np.empty(0)
    if values is None:
        return [None] * len(batch)
    rows = values.reshape(len(batch), batch.columns).tolist()
    return [dict(zip(batch.column_names, row, strict=True)) for row in rows]
