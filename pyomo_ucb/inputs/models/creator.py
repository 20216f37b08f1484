"""An mpi-sppy scenario creator as a problem. Each rank builds its own scenarios, once."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ucb import limits
from pyomo_ucb.arrays import Floats
from pyomo_ucb.backends.mpi import Comm
from pyomo_ucb.checks import keywords_checked, listing, user_code
from pyomo_ucb.errors import DataError, ModelError, NonlinearError, OptionError
from pyomo_ucb.inputs.models.components import Parts, SupportGiven, check_concrete, entries, names_of
from pyomo_ucb.inputs.models.reading import contents, read_model
from pyomo_ucb.inputs.models.rewriting import readable
from pyomo_ucb.inputs.models.rewriting.kernel import is_kernel
from pyomo_ucb.inputs.models.scenario_models import Collector, TemplateCheck, detached
from pyomo_ucb.inputs.problem import Problem
from pyomo_ucb.program.batch import Batch, FirstStage
from pyomo_ucb.program.constraints.marks import Constraints, Levels, marks_of
from pyomo_ucb.program.data.observations import (
    Observations,
    check_count,
    check_rows,
    checked_probabilities,
    checked_support,
    domains_of,
)
from pyomo_ucb.program.hashes.identity import check_same_everywhere
from pyomo_ucb.program.program import LinearProgram, NonlinearProgram, Program, ScenarioModel
from pyomo_ucb.program.template import Layout, Template, without_costs


class CreatorProblem(Problem):
    """The result of `from_creator`. The scenarios are built at the first solve, and kept as arrays."""

    def __init__(
        self, creator: Callable[..., Any], names: tuple[str, ...], kwargs: dict[str, Any], uncertain: Any, support: Any
    ) -> None:
        self.names = names
        self._creator, self._kwargs = creator, kwargs
        self._uncertain, self._support = uncertain, support
        self._order: tuple[str, ...] = ()  # the first-stage names, as the first scenario lists them
        self._program: Program | None = None
        self._column_names: dict[str, tuple[str, ...]] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Problem: {len(self)} scenarios of {getattr(self._creator, '__qualname__', 'a creator')}>"

    def _create(self, name: str) -> Any:
        with user_code(f"The scenario creator, for scenario {name},"):
            model = self._creator(name, **self._kwargs)
        check_concrete(model, f"creator's result for scenario {name}")
        if is_kernel(model):
            raise ModelError("A scenario creator must return a ConcreteModel. Give a kernel model to from_builder.")
        return readable(model, self._params(model)).model

    def _first_stage(self, model: Any, name: str) -> list[Any]:
        """The model's first-stage variables, matched by name to the first scenario's."""
        found = _nonanticipative(model, name)
        if found.keys() != set(self._order):
            odd = sorted(found.keys() ^ set(self._order))
            raise ModelError(
                f"The first stages of scenarios {self.names[0]} and {name} differ: only one has {listing(odd)}. "
                "Every scenario must list the same first-stage variables."
            )
        return [found[key] for key in self._order]

    def _params(self, model: Any) -> list[Any]:
        return [] if self._uncertain is None else entries(model, self._uncertain, pyo.Param, "uncertain")

    def _scenario_model(self, name: str | None, row: Floats | None) -> ScenarioModel:
        model = self._create(self.names[0] if name is None else name)
        if row is not None:
            for param, number in zip(self._params(model), row, strict=True):
                param.set_value(float(number))
        return ScenarioModel(model, self._first_stage(model, name or self.names[0]))

    def _scenario_batch(self, name: str, first: FirstStage) -> Batch:
        program = self._program
        if program is not None and name in self._column_names:
            batch = program.linear().batch.take([self.names.index(name) - program.owned.start])
            names = self._column_names[name]
            return replace(batch.select(np.arange(batch.rows), np.arange(len(names))), column_names=names)
        scenario = self._scenario_model(name, None)
        parts, collector = contents(scenario.model), Collector()
        collector.add(name, read_model(parts, scenario.first_stage), parts.shape)
        return without_costs(collector.batch(), first.cost, first.constant)

    def _compile(self, comm: Comm) -> Program:
        if self._program is None or self._program.comm is not comm:
            check_same_everywhere(comm, [self.names], "scenario names")
            self._program = self._build(comm)
        return replace(self._program)

    def _build(self, comm: Comm) -> Program:
        mine = [self.names[at] for at in comm.share(len(self))]
        models: Iterable[Any] = map(self._create, mine)
        leader = None
        if comm.rank == 0:
            models = iter(models)
            model = next(models)
            leader, models = self._describe(model), itertools.chain([model], models)
            del model
        self._order, sense, columns, support, outline, linear, nonlinear = comm.broadcast(leader)
        collector = Collector()
        check = TemplateCheck(linear, self.names[0], columns) if linear is not None else None
        stated, rows = [], []
        for name, model in zip(mine, models, strict=True):
            comm.poll()
            stated.append(getattr(model, "_mpisppy_probability", None))
            first_stage, params, parts = self._first_stage(model, name), self._params(model), contents(model)
            if parts.sense != sense:
                raise ModelError(f"Of scenarios {self.names[0]} and {name}, one maximises. Give all one sense.")
            rows.append(_observation(params, columns, name))
            if nonlinear:
                continue
            try:
                own = read_model(parts, first_stage, params)
            except NonlinearError as error:
                nonlinear = f"In scenario {name}, {error}"
            except ModelError as error:
                raise ModelError(f"In scenario {name}: {error}") from None
            else:
                if check:
                    check.verify(name, own, rows[-1])
                else:
                    collector.add(name, own, parts.shape)
        shares = comm.allgather((stated, rows, nonlinear))
        probabilities = _probabilities([each for share in shares for each in share[0]], self.names)
        shared: dict[str, Any] = {
            "source": self, "comm": comm, "sense": sense, "probabilities": probabilities,
            "columns": columns, "support": support, "names": self.names,
        }  # fmt: skip
        if columns:
            data = np.array([row for share in shares for row in share[1]])
            check_rows(data, columns, support, lambda at: f"scenario {self.names[at]}")
            shared["observations"] = Observations(data)
        if reasons := [share[2] for share in shares if share[2]]:
            return NonlinearProgram(first=outline, reason=reasons[0], **shared)
        if linear is not None:
            template = Template.of(linear, columns)
            return LinearProgram(first=template.first, template=template, **shared)
        first, batch = collector.split(comm)
        self._column_names = collector.column_names
        return LinearProgram(first=first, arrays=batch, own_bounds=collector.own_bounds(comm), **shared)

    def _describe(self, model: Any) -> tuple[Any, ...]:
        """What all ranks need to know of the first scenario."""
        found, params, parts = _nonanticipative(model, self.names[0]), self._params(model), contents(model)
        columns = tuple(param.name for param in params)
        support = checked_support(self._support, columns, domains_of(params))
        outline = Layout(read_model(parts, list(found.values()), params, bounds_only=True)).first
        linear = nonlinear = None
        try:
            linear = detached(read_model(parts, list(found.values()), params)) if params else None
        except NonlinearError as error:
            nonlinear = f"In scenario {self.names[0]}, {error}"
        return tuple(found), parts.sense, columns, support, outline, linear, nonlinear


def _nonanticipative(model: Any, name: str) -> dict[str, Any]:
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise ModelError(
            f"Scenario {name} does not say which variables are first stage. In the creator, call "
            "mpisppy.utils.sputils.attach_root_node(model, first_stage_cost, [variables])."
        )
    if len(nodes) > 1:
        raise ModelError(f"Scenario {name} has {len(nodes) + 1} stages. Only two-stage models are solved.")
    listed = [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]
    if not listed:
        raise ModelError(f"Scenario {name} has no first-stage variable. List them in its root node.")
    return {variable.name: variable for variable in listed}


def _observation(params: list[Any], columns: tuple[str, ...], name: str) -> Floats:
    values = {param.name: param(exception=False) for param in params}
    if values.keys() != set(columns):
        raise ModelError(f"Scenario {name} has other uncertain entries than the first scenario. Give all the same.")
    if list(values) != list(columns):
        params.sort(key=lambda param: columns.index(param.name))
    return np.array([values[column] for column in columns], dtype=float)


def _probabilities(stated: list[Any], names: tuple[str, ...]) -> Floats:
    unstated = [at for at, value in enumerate(stated) if value is None or isinstance(value, str)]
    if 0 < len(unstated) < len(names):
        raise DataError(
            f"Scenario {names[unstated[0]]} has no _mpisppy_probability, though others have. Set it on all or none."
        )
    return checked_probabilities(None if unstated else [pyo.value(value) for value in stated], len(names))


@keywords_checked
def from_creator(
    scenario_creator: Callable[..., BlockData],
    names: Iterable[str],
    kwargs: Mapping[str, object] | None = None,
    *,
    uncertain: Parts | None = None,
    support: SupportGiven | None = None,
    expectation: Constraints | None = None,
    cvar: Levels | None = None,
    chance: Levels | None = None,
) -> CreatorProblem:
    """Make a two-stage problem of an mpi-sppy scenario creator.

    Args:
        scenario_creator: A function that is called as `scenario_creator(name, **kwargs)`. It returns a ConcreteModel
            whose first stage is marked by mpi-sppy's `attach_root_node`.
        names: The names of the scenarios.
        kwargs: The creator's other arguments.
        uncertain: The names of the mutable Params that hold the observation. They allow the formulations that move
            the observations, and evaluation on other data. They are checked to be all that differs between scenarios.
        support: The `(lower, upper)` limits of those Params, as for `annotate`.
        expectation: The names of the Constraints that must hold on average and not in every scenario.
        cvar: A dict from Constraints' names to their CVaR levels, as for `annotate`.
        chance: A dict from Constraints' names to the probabilities with which they must hold.

    Returns:
        The problem. Its scenarios are built at the first solve, and then kept as arrays.

    Raises:
        DataError: If a name is given twice, or there are none or too many.
        OptionError: If `scenario_creator` is no function, or `support` is given without `uncertain`.

    Example:
        >>> import pyomo_ucb as ucb
        >>> print("Importing"); from mpisppy.tests.examples import farmer  # doctest: +ELLIPSIS
        Importing...
        >>> problem = ucb.from_creator(farmer.scenario_creator, ["scen0", "scen1", "scen2"], {"num_scens": 3})
        >>> round(ucb.solve(problem, ucb.SAA()).objective)
        -108390
    """
    if not callable(scenario_creator):
        raise OptionError(f"scenario_creator must be a function, not {scenario_creator!r}.")
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise OptionError(f"names must be a list of scenario names, not {names!r}.")
    if support is not None and uncertain is None:
        raise OptionError("support describes the uncertain Params. Name them too: uncertain=[...].")
    listed = tuple(itertools.islice(names, limits.SCENARIOS + 1))
    check_count(len(listed))
    if len(set(listed)) < len(listed):
        twice = next(name for at, name in enumerate(listed) if name in listed[:at])
        raise DataError(f"Scenario {twice} is named twice. Give each scenario its own name.")
    if uncertain is not None:
        uncertain = names_of(uncertain)
    problem = CreatorProblem(scenario_creator, listed, dict(kwargs or {}), uncertain, support)
    problem._marks = marks_of(expectation, cvar, chance)
    return problem
