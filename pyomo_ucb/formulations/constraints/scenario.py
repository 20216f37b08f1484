"""The scenario approach (Campi and Garatti, 2008 and 2011): impose uncertain constraints on the sample."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, gammaln, logsumexp

from pyomo_ucb import checks, tolerances
from pyomo_ucb.arrays import Bools
from pyomo_ucb.backends.model import SolverResult
from pyomo_ucb.certificate import INDEPENDENT, Certificate, percent
from pyomo_ucb.errors import InfeasibleError, ModelError, OptionError, SolverError, StoppedError
from pyomo_ucb.formulations.base import Formulation, require_equally_likely
from pyomo_ucb.formulations.constraints.marks import marked_names, with_levels, without_marks
from pyomo_ucb.methods.extensive.imposed import Imposed, Switched, holds, lifted, lifted_costs
from pyomo_ucb.methods.minimise import minimise
from pyomo_ucb.methods.recourse.integer import second_stage
from pyomo_ucb.methods.run.context import Run
from pyomo_ucb.methods.run.judge import Solution, verdict_on
from pyomo_ucb.methods.run.solvers import is_external, why_stopped
from pyomo_ucb.methods.run.task import EvaluatedDecision, Task
from pyomo_ucb.program.batch import FIELDS, Batch, stack
from pyomo_ucb.program.constraints.marks import Constraints, constraint_names
from pyomo_ucb.program.constraints.uncertain_constraints import UncertainConstraints
from pyomo_ucb.program.program import LinearProgram, Program
from pyomo_ucb.program.structure.blocks import independent_blocks

_MOST_SUBSETS = 3000  # of scenarios to discard that are tried one by one
_MOST_SWITCHES, _MOST_NODES = 1000, 2000  # of the integer program that proves the best ones otherwise


def _log_risk(violation: float, observations: int, variables: int, discard: int) -> float:
    """The log of the bound on the chance that the true violation probability exceeds `violation`."""
    most = discard + variables - 1
    if most >= observations:
        return math.inf
    subsets = gammaln(most + 1) - gammaln(discard + 1) - gammaln(variables)
    tail = betainc(observations - most, most + 1, 1 - violation)
    if tail > 1e-280:
        return float(subsets + np.log(tail))
    counts = np.arange(most + 1)
    choose = gammaln(observations + 1) - gammaln(counts + 1) - gammaln(observations - counts + 1)
    return float(
        subsets + logsumexp(choose + counts * np.log(violation) + (observations - counts) * np.log1p(-violation))
    )


def _violation(observations: int, variables: int, discard: int, log_risk: float) -> float:
    from scipy.optimize import brentq

    def excess(violation: float) -> float:
        return _log_risk(violation, observations, variables, discard) - log_risk

    return 1.0 if excess(1 - 1e-12) > 0 else float(brentq(excess, 1e-300, 1 - 1e-12, xtol=1e-15))


@checks.keywords_checked
def scenario_sample_size(variables: int, probability: float = 0.9, confidence: float = 0.95, discard: int = 0) -> int:
    """Find how many observations `ScenarioApproach` needs to certify a probability.

    Args:
        variables: the number of first-stage variables, in a model without integers.
        probability: with which the constraints are to hold.
        confidence: of the certificate.
        discard: how many observations may violate the constraints.

    Returns:
        The fewest observations that are enough.

    Raises:
        OptionError: if an argument is out of range.

    Example:
        >>> import pyomo_ucb as ucb
        >>> ucb.scenario_sample_size(1, probability=0.9, confidence=0.95)
        29
    """
    checks.count("variables", variables)
    checks.count("discard", discard, 0)
    checks.fraction("probability", probability)
    checks.fraction("confidence", confidence)
    few, enough = 0, variables + discard
    while _log_risk(1 - probability, enough, variables, discard) > math.log1p(-confidence):
        few, enough = enough, 2 * enough
    while enough - few > 1:
        middle = (few + enough) // 2
        suffices = _log_risk(1 - probability, middle, variables, discard) <= math.log1p(-confidence)
        few, enough = (few, middle) if suffices else (middle, enough)
    return enough


def chance_solution(
    marked: UncertainConstraints, solved: SolverResult, run: Run, everywhere: bool = False, on_all: bool = True
) -> Solution:
    """The verdict on a solver's decision, evaluated without the marked constraints where they fail, or `everywhere`.

    Unless it was found `on_all` the observations, the objective is that of those on which it was. Collective.
    """
    assert solved.values is not None
    program, x = marked.program, solved.values
    costs = lifted_costs(marked, x, everywhere)

    def recourse(scenario: int) -> dict[str, float]:
        if scenario in program.owned:
            batch = program.batch.take([scenario - program.owned.start])
        else:
            batch = stack([marked.example, program.single(scenario)]).take([1])
        batch = lifted(marked, batch, x, everywhere)
        return second_stage(batch, program.first, marked.units, x, program.name(scenario))

    # Marked constraints that hold recourse couple the scenarios, so that only the solver has the objective.
    mean, size = float(program.probabilities @ costs), float(np.abs(costs[np.isfinite(costs)]).max(initial=0))
    agrees = abs(mean - solved.objective) <= tolerances.ROUNDING * size
    evaluated = EvaluatedDecision(
        x, solved.objective if marked.recourse or agrees or not on_all else mean, costs, program.probabilities, size
    )
    stop = why_stopped(run) if solved.status == "stopped" else run.stop_reason()
    return verdict_on(evaluated, solved.bound, program, run, "extensive", stop, recourse)


@dataclass(frozen=True, repr=False)
class ScenarioApproach(Formulation):
    """Impose the `chance` constraints on every observation, or on all but the costliest few.

    The certificate gives the probability with which they hold jointly on new data.

    Args:
        chance: the Constraints, or their names; by default those that the problem marks with `chance`.
        confidence: of the certificate.
        discard: how many observations may violate the constraints.

    Raises:
        OptionError: if an argument is out of range.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> m = pyo.ConcreteModel()
        >>> m.demand, m.stock = pyo.Param(mutable=True, initialize=0), pyo.Var()
        >>> m.covered, m.cost = pyo.Constraint(expr=m.stock >= m.demand), pyo.Objective(expr=m.stock)
        >>> problem = ucb.annotate(m, [m.stock], [m.demand], [[37 * n % 50] for n in range(50)])
        >>> ucb.solve(problem, ucb.ScenarioApproach([m.covered], discard=1), certify=False).first_stage
        {'stock': 48.0}
    """

    chance: Constraints | None = None
    confidence: float = 0.95
    discard: int = 0

    def __post_init__(self) -> None:
        if self.chance is not None:
            self._set("chance", constraint_names(self.chance, "chance"))
        checks.fraction("confidence", self.confidence)
        checks.count("discard", self.discard, 0)

    @property
    def _names(self) -> tuple[str, ...]:
        return self._marked or ()

    def _resolved(self, program: Program) -> tuple["ScenarioApproach", Program]:
        """This formulation with its constraints named, and the program without marks."""
        names = self._marked or marked_names(program, "ScenarioApproach", ("chance",))[1]
        return replace(self, chance=names), without_marks(program, "ScenarioApproach", "chance", names)

    def _solve(self, program: Program, run: Run) -> Solution:
        named, plain = self._resolved(program)
        solution = named._solve_plain(plain, run)
        wanted = max((mark.level or 0.0 for mark in program.marks), default=0.0)
        if solution.certificate is not None and solution.certificate.value < wanted:
            run.note(
                f"The certified probability is below the {percent(wanted)} that the problem asks for. "
                "scenario_sample_size says how many observations that takes."
            )
        return with_levels(program, solution)

    def _solve_plain(self, program: Program, run: Run) -> Solution:
        require_equally_likely(program, "The scenario approach")
        if self.discard >= len(program):
            raise OptionError(f"discard={self.discard} leaves none of the {len(program)} observations. Discard fewer.")
        options = run.options
        general = options.method in ("lshaped", "ph") or is_external(run)
        if not program.is_linear and not self.discard:
            run.note("The scenario bound is not claimed for a nonlinear model.")
            return replace(minimise(Task.of(program), run), weights=program.probabilities)
        if general and self.discard:
            raise OptionError("Discarding runs on the extensive form with HiGHS. Leave out method= and solver=.")
        marked = UncertainConstraints(program.linear().opened(), self._names)
        if not self.discard and (general or (marked.example.columns and options.method == "auto")):
            solution, discarded = minimise(Task.of(program), run), []
        else:
            solved = marked.program.on_first_rank(lambda full: self._search(full, marked, run.inner()))
            if solved.values is None:
                self._explain(program, solved, run)
            solution = chance_solution(marked, solved, run)
            run.record(solution.objective, solution.bound, solution.gap)
            held = program.comm.concatenate(holds(marked, marked.program.batch, solution.x[None])[0])
            discarded = np.flatnonzero(~held).tolist()
            if len(discarded) > self.discard:
                raise SolverError(f"The solver's decision breaks {checks.listing(self._names)}. Rescale the model.")
            if solution.status == "feasible" and self.discard:
                run.note("The discarded observations were chosen greedily: others might give a better objective.")
        certificate = self._certificate(marked.program, marked, solution, len(discarded), run)
        return replace(
            solution, weights=program.probabilities, certificate=certificate, details={"discarded": discarded}
        )

    def _explain(self, program: Program, solved: SolverResult, run: Run) -> None:
        if solved.status == "stopped":
            raise StoppedError("Stopped before any feasible decision was found. Raise the limit.")
        if self.discard and solved.status == "infeasible":
            raise InfeasibleError(
                f"No decision was found that meets {checks.listing(self._names)} in all but {self.discard} "
                "observations. "
                "Discard more, or bound every variable in them, so that any choice can be tried."
            )
        minimise(Task.of(program), run)  # it names the infeasible scenarios, or the unbounded direction
        raise ModelError(
            f"The problem is {solved.status} once {self.discard} observations are discarded. Bound its variables."
        )

    def _search(self, program: LinearProgram, marked: UncertainConstraints, run: Run) -> SolverResult:
        imposed = Imposed(program, marked, run)
        start = imposed.solve(np.ones(len(program), dtype=bool))
        if not self.discard or start.status == "unbounded":
            return start
        convex = not (program.first.integer.any() or program.batch.integer_columns().any())
        if (
            start.values is not None
            and convex
            and math.comb(len(imposed.binding()) + self.discard, self.discard) <= _MOST_SUBSETS
        ):
            best, complete = self._descend(imposed, start, len(program), _MOST_SUBSETS, run)
            if complete:
                return best
        best = (
            start
            if start.values is None
            else replace(self._descend(imposed, start, len(program), 1, run)[0], bound=-np.inf)
        )
        if len(program) > _MOST_SWITCHES and best.values is not None:
            return best
        try:
            kept, proof = Switched(program, marked, run, mip_max_nodes=_MOST_NODES).solve(self.discard)
        except ModelError:  # a variable has no bound
            return best
        better = best if kept is None else imposed.solve(kept)
        return replace(better if better.objective < best.objective else best, bound=proof.bound)

    def _descend(
        self, imposed: Imposed, start: SolverResult, count: int, width: int, run: Run
    ) -> tuple[SolverResult, bool]:
        """Discard one binding scenario after another, keeping the `width` best choices; whether none was lost.

        A better choice must discard a scenario that binds now, so that a complete search finds the best.
        """

        def kept(discarded: frozenset[int]) -> Bools:
            return ~np.isin(np.arange(count), list(discarded))

        best, complete = start, True
        level: list[frozenset[int]] = [frozenset()]
        for _ in range(self.discard):
            values: dict[frozenset[int], float] = {}
            for discarded in level:
                imposed.solve(kept(discarded))
                binding = imposed.binding()
                for child in (discarded | {at} for at in binding[: 8 if width == 1 else None].tolist()):
                    if run.expired():
                        return best, False
                    if child not in values:
                        solved = imposed.solve(kept(child))
                        if solved.status == "unbounded":
                            return solved, True
                        values[child], best = solved.objective, solved if solved.objective < best.objective else best
            level, complete = sorted(values, key=values.__getitem__)[:width], complete and len(values) <= width
        return best, complete

    def _certificate(
        self, program: LinearProgram, marked: UncertainConstraints, solution: Solution, violated: int, run: Run
    ) -> Certificate | None:
        first, batch = program.first, marked.example
        free = first.lower < first.upper
        continuous = int((free & ~first.integer).sum())
        # With integers, the bound for each of their values is added up.
        choices = float(np.log((np.floor(first.upper) - np.ceil(first.lower) + 1)[free & first.integer]).sum())
        exact = solution.status == "optimal" or (self.discard and solution.status == "feasible")
        obstacles = {
            "an integer variable has no bound": np.isinf(choices),
            "the objective depends on the observations": continuous and _objective_varies(batch),
            "the recourse has integer variables": continuous and marked.feasibility(batch).integer_columns().any(),
            "other constraints are uncertain too, and are not discarded": continuous
            and self.discard
            and _others_vary(batch, marked),
            "the decision is not proved optimal": continuous
            and (not exact or (solution.gap > tolerances.RELAXED_GAP and not self.discard)),
        }
        for obstacle in (text for text, applies in obstacles.items() if applies):
            run.note(f"The scenario approach's bound does not hold here, as {obstacle}. Validated certifies any model.")
            return None
        # The bound is for a decision that violates all that it discards; for fewer, each count is allowed for.
        counts = math.log(self.discard + 1) if violated < self.discard and continuous else 0.0
        risk = math.log1p(-self.confidence) - choices - counts
        probability = 1 - _violation(len(program), max(continuous, 1), self.discard, risk)
        if probability <= 1e-9:
            run.note(f"{len(program)} observations are too few to certify anything for {int(free.sum())} variables.")
            return None
        statement = (
            f"{checks.listing(self._names)} will hold with probability at least "
            f"{percent(math.floor(probability * 1e4) / 1e4)}"
        )
        assumptions = (INDEPENDENT, "the sample problem's optimum is unique, or ties are broken regardless of the data")
        return Certificate(probability, self.confidence, "finite-sample", assumptions, statement, "probability")


def _uncertain_rows(batch: Batch) -> Bools:
    rows = batch.row_lower.mask() | batch.row_upper.mask()
    rows[batch.t_rows[batch.technology.index]] = rows[batch.w_rows[batch.recourse.index]] = True
    rows[batch.w_rows[(batch.lower.mask() | batch.upper.mask())[batch.w_columns]]] = True
    return rows


def _others_vary(batch: Batch, marked: UncertainConstraints) -> bool:
    return bool(_uncertain_rows(batch)[marked.others].any())


def _objective_varies(batch: Batch) -> bool:
    for rows, columns in independent_blocks(batch):
        part = batch.select(rows, columns)
        uncertain = any(getattr(part, name).varies for name in FIELDS if name not in ("constant", "first_cost"))
        if uncertain and len(part.t_rows) and (part.cost.varies or part.cost.base.any()):
            return True
    return batch.first_cost.varies
