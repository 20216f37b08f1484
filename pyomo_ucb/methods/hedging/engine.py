"""mpi-sppy's PH, which averages the copies of the decision and moves their multipliers W.

To it each batch of scenarios is one scenario: a stub that holds the first stage and nothing else. We solve the
batches ourselves, as warm-started programs, and write their decisions into the stubs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.internals.patches import timers_silenced
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.backends.sppy import import_sppy


class Consensus:
    """The engine's state for this rank's batches. Each array has a row for each batch."""

    def __init__(self, stubs: Sequence[Any], used: int) -> None:
        self._stubs, self._used = stubs, used
        self._keys = list(stubs[0]._mpisppy_data.nonant_indices)

    def _read(self, name: str, stubs: Sequence[Any]) -> Floats:
        values = [[getattr(stub._mpisppy_model, name)[key].value for key in self._keys] for stub in stubs]
        return np.array(values, dtype=float).reshape(len(stubs), len(self._keys))

    def _write(self, name: str, rows: Any) -> None:
        for stub, row in zip(self._stubs, rows, strict=False):
            param = getattr(stub._mpisppy_model, name)
            for key, value in zip(self._keys, row.tolist(), strict=True):
                param[key] = value

    @property
    def average(self) -> Floats:
        return self._read("xbars", self._stubs[:1])[0]

    @property
    def multipliers(self) -> Floats:
        return self._read("W", self._stubs[: self._used])

    def set_multipliers(self, multipliers: Floats) -> None:
        self._write("W", multipliers)

    def set_rho(self, rho: Floats) -> None:
        self._write("rho", [rho] * len(self._stubs))

    def set_decisions(self, decisions: Floats) -> None:
        for stub, row in zip(self._stubs, decisions.tolist(), strict=False):
            for variable, value in zip(stub.x.values(), row, strict=True):
                variable.value = value


class _Ours(BaseException):
    """Carries an error through the engine, which would blame it on a solver's lack of quadratic terms."""


def run_engine(
    comm: Comm,
    masses: Sequence[float],
    width: int,
    solve: Callable[[Consensus], None],
    step: Callable[[Consensus], bool],
) -> None:
    """Alternate `solve`, the engine's update and `step`, until `step` returns True. Collective.

    `masses` are the probabilities of this rank's batches, and `width` is the size of the first stage.
    """
    each = max(comm.allgather(len(masses)))  # the engine gives every rank as many: the rest have no probability
    attach_root_node = import_sppy("mpisppy.utils.sputils").attach_root_node

    def stub(name: str) -> Any:
        model, at = pyo.ConcreteModel(name), int(name.removeprefix("batch")) % each
        model.x = pyo.Var(range(width), initialize=0.0)
        model.cost = pyo.Objective(expr=0.0)
        attach_root_node(model, model.cost, [model.x])
        model._mpisppy_probability = masses[at] if at < len(masses) else 0.0
        return model

    class Engine(import_sppy("mpisppy.opt.ph").PH):  # type: ignore[misc]
        finished = False

        def _create_solvers(self, presolve: bool = True) -> None:
            self.consensus = Consensus(list(self.local_scenarios.values()), len(masses))
            for model in self.local_scenarios.values():
                model._solver_plugin, data = None, model._mpisppy_data
                data.solution_available, data.outer_bound = True, 0.0

        def solve_loop(self, *_: Any, **__: Any) -> None:
            try:
                solve(self.consensus)
                comm.allgather(None)  # a failure must reach all ranks before the engine's own collectives
            except Exception as error:
                raise _Ours(error) from None

    class WorstCaseWeights(import_sppy("mpisppy.extensions.extension").Extension):  # type: ignore[misc]
        def miditer(self) -> None:
            self.opt.finished = step(self.opt.consensus)

    class Finished(import_sppy("mpisppy.convergers.converger").Converger):  # type: ignore[misc]
        def __init__(self, opt: Any) -> None:
            self.opt = opt

        def is_converged(self) -> bool:
            return self.opt.finished

    options = {
        "solver_name": "highs", "PHIterLimit": 2**62, "defaultPHrho": 1.0, "convthresh": -1.0,
        "verbose": False, "display_progress": False, "linearize_proximal_terms": False,
    }  # fmt: skip
    mpi = import_sppy("mpisppy.MPI")
    raw = comm.raw or getattr(mpi, "COMM_SELF", mpi.COMM_WORLD)
    names = [f"batch{at}" for at in range(each * comm.size)]
    with timers_silenced():
        engine = Engine(options, names, stub, mpicomm=raw, extensions=WorstCaseWeights, ph_converger=Finished)
        engine.PH_Prep(attach_duals=False, attach_prox=False)
        try:
            engine.Iter0()
            engine.iterk_loop()
        except _Ours as carrier:
            raise carrier.args[0] from None
