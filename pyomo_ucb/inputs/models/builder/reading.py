"""One pass over this rank's observations. Each one's model is built, read and let go."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.internals.patches import collector_paused
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import listing
from pyomo_ucb.errors import ModelError, NonlinearError
from pyomo_ucb.inputs.models.parts import Contents
from pyomo_ucb.inputs.models.reading import read_model
from pyomo_ucb.inputs.models.rewriting import Readable
from pyomo_ucb.inputs.models.scenario_models import Collector
from pyomo_ucb.program.batch import FirstStage
from pyomo_ucb.program.data.observations import row_name
from pyomo_ucb.program.linear_model import LinearModel
from pyomo_ucb.program.template import Layout

Built = tuple[Readable, list[Any]]  # an observation's model, and its first-stage variables as it lists them
_GARBAGE = 4000  # new objects between collections


def in_order(first_stage: list[Any], order: Sequence[str], name: str) -> list[Any]:
    found = {variable.name: variable for variable in first_stage}
    if found.keys() != set(order):
        raise ModelError(
            f"The first stage of {name} differs from the first observation's: only one has "
            f"{listing(sorted(found.keys() ^ set(order)))}. One decision serves all scenarios, so each must list it."
        )
    return [found[key] for key in order]


@contextmanager
def _collecting_between_models() -> Iterator[Callable[[], None]]:
    """Yields what to call after each model. Left alone, Python's collector walks each live model several times."""
    count = 0

    def collect() -> None:
        nonlocal count
        if was_enabled and gc.get_count()[0] > _GARBAGE:
            count += 1
            gc.collect(0 if count % 10 else 1 if count % 500 else 2)

    with collector_paused() as was_enabled:
        yield collect


class Reading:
    """`build(row, name, asked)` makes an observation's model, and adds the keys that it used to `asked`."""

    def __init__(self, build: Callable[[Floats, str, set[Any]], Built], comm: Comm, is_listed_by_name: bool) -> None:
        self._build, self._comm, self._is_listed_by_name = build, comm, is_listed_by_name
        self.collector, self.asked = Collector(""), set[Any]()
        self.nonlinear: str | None = None
        self._bounds: set[Any] = set()  # on the first stage, of the scenarios that are not in the collector
        self._checked: Any = None  # the shape of the last model whose first stage was in the common order

    def read(self, data: Floats) -> None:
        """Collective."""
        leading = self._build(data[0], row_name(0), self.asked) if self._comm.rank == 0 else None
        outline = None
        if leading is not None:
            outline = Layout(read_model(leading[0].parts, leading[1], bounds_only=True)).first, leading[0].parts.sense
        self._outline, self.sense = self._comm.broadcast(outline)
        self.order = list(self._outline.names)
        with _collecting_between_models() as collect:
            for at in self._comm.share(len(data)):
                self._comm.poll()
                name = row_name(at)
                self._add(name, *(leading or self._build(data[at], name, self.asked)))
                leading = None
                collect()

    def _add(self, name: str, view: Readable, first_stage: list[Any]) -> None:
        try:
            linear = self._linear(view.parts, first_stage, name)
        except ModelError as error:
            raise ModelError(f"In {name}: {error}") from None
        if self.nonlinear:
            self._bounds.add((tuple(linear.lower[: linear.first]), tuple(linear.upper[: linear.first])))
        else:
            self.collector.add(name, linear, view.parts.shape)

    def _linear(self, parts: Contents, first_stage: list[Any], name: str) -> LinearModel:
        """Only its variables, once a scenario has proved nonlinear."""
        if parts.sense != self.sense:
            raise ModelError("the objective has another sense than in the first observation. Give all one sense.")
        if parts.shape != self._checked:  # Pyomo is slow to give names, and equal shapes have equal ones
            listed, first_stage = first_stage, in_order(first_stage, self.order, "this observation")
            is_settled = self._is_listed_by_name and list(map(id, listed)) == list(map(id, first_stage))
            self._checked = parts.shape if is_settled else None
        try:
            return read_model(parts, first_stage, bounds_only=bool(self.nonlinear))
        except NonlinearError as error:
            self.nonlinear = f"In {name}, {error}"
            return read_model(parts, first_stage, bounds_only=True)

    def widest_first_stage(self) -> FirstStage:
        """For a nonlinear program, each of whose models keeps its own bounds. Collective."""
        mine = self._bounds | self.collector.distinct_bounds()
        bounds = np.array([each for share in self._comm.allgather(mine) for each in share], dtype=float)
        return replace(self._outline, lower=bounds[:, 0].min(axis=0), upper=bounds[:, 1].max(axis=0))
