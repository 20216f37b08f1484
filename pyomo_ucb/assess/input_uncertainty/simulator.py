"""A simulator with the independent data sets that drive it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ucb import checks
from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.assess.given import decision_of
from pyomo_ucb.backends.mpi import SERIAL
from pyomo_ucb.errors import DataError, InfeasibleError, OptionError
from pyomo_ucb.formulations.base import require_equally_likely
from pyomo_ucb.inputs.decision import Decision
from pyomo_ucb.inputs.problem import Problem, compile_problem
from pyomo_ucb.methods.recourse.evaluation import total_costs
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.context import start
from pyomo_ucb.program.constraints.marks import refuse_marks
from pyomo_ucb.program.hashes.identity import fine_print, function_identity, shared_identity


class Simulator(metaclass=checks.KeywordsChecked):
    """A simulation together with the independent data sets that drive it.

    One run is `function(*inputs)`, which returns a number. Input i is an array of `draws[i]` observations that were
    drawn from data set i.

    Args:
        function: The simulation. If it has a parameter `rng`, that gets a seeded NumPy generator for any other
            randomness.
        data: The data sets, as a list or as a dict by name. Each is an array with a row for each observation.
        draws: How many observations a run takes: one number for all the data sets, or one for each.
        vectorized: Whether the function takes many runs at once, along a new first axis, and returns an array.

    Raises:
        OptionError: If `function` cannot be called, or `draws` does not match `data`.
        DataError: If a data set has fewer than two observations, or one that is not a finite number.

    Example:
        >>> import numpy as np
        >>> from pyomo_ucb import input_uncertainty as iu
        >>> times = np.random.default_rng(0).exponential(size=(2, 50))
        >>> data = {"cut": times[0], "paint": 3 * times[1]}
        >>> lead_time = iu.Simulator(lambda cut, paint: (cut + paint)[:, 0], data, vectorized=True)
        >>> lead_time.names
        ['cut', 'paint']
    """

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        data: Mapping[str, ArrayLike] | Sequence[ArrayLike],
        draws: int | Sequence[int] | Mapping[str, int] = 1,
        vectorized: bool = False,
    ) -> None:
        if not callable(function) or not isinstance(data, Mapping | list | tuple) or not data:
            raise OptionError("A Simulator needs a function, and a list or dict of data sets.")
        named = data if isinstance(data, Mapping) else {f"input {at}": each for at, each in enumerate(data)}
        self.names = [str(name) for name in named]
        self.data = [_data_set(name, each) for name, each in named.items()]
        counts: Any = [draws.get(name) for name in named] if isinstance(draws, Mapping) else draws
        self.draws: list[int] = list(counts) if np.ndim(counts) else [counts] * len(named)
        if len(self.draws) != len(named):
            raise OptionError(f"draws has {len(self.draws)} numbers for {len(named)} data sets. Give one for each.")
        for count in self.draws:
            checks.count("draws", count)
        self._function, self._vectorized = function, vectorized
        self._identity: list[Any] = [getattr(function, "__qualname__", ""), self.draws, *self.data]
        self._identity.append(FinePrint(function_identity(function)))
        try:
            self._takes_rng = "rng" in inspect.signature(function).parameters
        except ValueError:  # a built-in without a signature
            self._takes_rng = False

    def _run(self, rows: Sequence[Ints], random: np.random.Generator) -> Floats:
        """The outputs of the runs that take these rows: for each data set, runs × draws of them."""
        inputs = [data[chosen] for data, chosen in zip(self.data, rows, strict=True)]
        more = {"rng": random} if self._takes_rng else {}
        with checks.user_code("The simulator"):
            runs = [inputs] if self._vectorized else zip(*inputs, strict=True)
            outputs = np.array([self._function(*each, **more) for each in runs], dtype=float).ravel()
        if len(outputs) != len(rows[0]) or not np.isfinite(outputs).all():
            raise DataError("The simulator must return one finite number for each run.")
        return outputs


def _data_set(name: Any, given: Any) -> Floats:
    try:
        data = np.array(given, dtype=float)
    except (TypeError, ValueError):
        data = np.array(np.nan)
    if not data.ndim or len(data) < 2 or not np.isfinite(data).all():
        raise DataError(f"The data set {name!r} must hold at least two observations, all finite numbers.")
    return data


def checked_simulator(simulator: Any) -> Simulator:
    if not isinstance(simulator, Simulator):
        raise OptionError("Pass Simulator(function, data, draws), or recourse_cost(problem, first_stage).")
    return simulator


@checks.keywords_checked
def recourse_cost(
    problem: Problem,
    first_stage: Decision,
    inputs: Mapping[str, str | Sequence[str]] | Sequence[str] | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    solver: str | None = None,
) -> Simulator:
    """Make a simulator of a decision's total cost, to find out which input needs more data.

    Args:
        problem: An annotated model, or another problem with its observations.
        first_stage: The decision, as a dict by variable name, a result, or the path of a file that holds one.
        inputs: A dict from a name to the names of the uncertain Params that are observed together. Different inputs
            count as independent. By default each Param's entry is an input of its own.
        data: A dict from an input's name to its own observations, which may be more or fewer than the others'. By
            default they are the problem's.
        solver: The name of a Pyomo solver, as for `solve`.

    Returns:
        A simulator whose output is the cost, or the profit, of one drawn observation.

    Raises:
        OptionError: If `inputs` does not hold each uncertain entry exactly once.
        DataError: If the observations are not equally likely, or `data` has the wrong shape.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.input_uncertainty.recourse_cost(newsvendor(), {"order": 100}).names
        ['demand']
    """
    with start(solver=solver) as run:
        program = compile_problem(problem, run.comm)
        refuse_marks(program.marks, "recourse_cost")
        require_equally_likely(program, "The bootstrap")
        x, serial = decision_of(program, first_stage)[0], program.serial()
        groups = _groups(serial.columns, serial.data.shape[1], inputs)
        for name in data or ():
            checks.choice("input", name, groups)
        sets = {name: _data_set(name, (data or {}).get(name, serial.data[:, at])) for name, at in groups.items()}
        for name, each in sets.items():
            if each.size != len(each) * len(groups[name]):
                raise DataError(f"The data of {name} need {len(groups[name])} columns, not the shape {each.shape}.")

    def cost(*drawn: Floats) -> Floats:
        rows = np.empty((len(drawn[0]), len(serial.columns)))
        for columns, values in zip(groups.values(), drawn, strict=True):
            rows[:, columns] = values.reshape(len(rows), -1)
        distinct, slot = np.unique(rows, axis=0, return_inverse=True)
        costs = total_costs(serial.at(distinct, comm=SERIAL), x, run.inner())
        for row in distinct[~np.isfinite(costs)][:1]:
            where = checks.listing(f"{name} = {value:g}" for name, value in zip(serial.columns, row, strict=True))
            raise InfeasibleError(f"The decision has no finite cost at {where}. Group inputs that are not independent.")
        return serial.sense * costs[slot.ravel()]

    simulator = Simulator(cost, sets, vectorized=True)
    simulator._identity += [*shared_identity(serial), x, groups, FinePrint(fine_print(serial))]
    return simulator


def _groups(columns: Sequence[str], width: int, inputs: Any) -> dict[str, list[int]]:
    if inputs is None:
        return {columns[at]: [at] for at in range(width)}
    groups: dict[str, list[int]] = {}
    for name, members in inputs.items() if isinstance(inputs, Mapping) else ((each, each) for each in inputs):
        for member in map(str, members if isinstance(members, list | tuple) else [members]):
            found = [at for at, column in enumerate(columns) if column == member or column.startswith(member + "[")]
            if not found:
                raise OptionError(
                    f"inputs names {member!r}, which is not uncertain. {checks.suggestion(member, columns)}"
                )
            groups.setdefault(str(name), []).extend(found)
    grouped = [at for group in groups.values() for at in group]
    if odd := [columns[at] for at in range(width) if grouped.count(at) != 1]:
        raise OptionError(f"Each uncertain entry must be in exactly one input, and {checks.listing(odd)} is not.")
    return groups
