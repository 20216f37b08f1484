"""What each family of solvers calls its options, and what it can be relied on for. The names are from their manuals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_ucb.errors import OptionError
from pyomo_ucb.tolerances import Tolerances

_MOMENT = 0.1  # seconds that a solver is left to write its answer


@dataclass(frozen=True)
class Dialect:
    time_limit: str | None = None
    relative_gap: str | None = None
    absolute_gap: str | None = None
    synonyms: dict[str, str] = field(default_factory=dict)  # what a user may write, and our name for that option
    feasibility: tuple[str, ...] = ()
    tightest: float = 1e-9  # that those options take
    when_tight: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    whole_seconds: bool = False
    has_duals: bool = True
    is_exact: bool = False  # whether an LP's answer is a vertex, with every digit
    answers_interrupt: bool = True  # whether its program, sent SIGINT, still writes its best point
    takes_ctrl_c: bool = False  # whether it installs its own handler for each solve, with no way to prevent that
    is_silent: bool = False  # whether it prints nothing in this process, so that Pyomo need not capture the output

    def gap_options(self, tolerances: Tolerances) -> dict[str, Any]:
        options = {self.relative_gap: tolerances.gap, self.absolute_gap: tolerances.slack(0.0)}
        return {name: value for name, value in options.items() if name is not None}

    def feasibility_options(self, tolerance: float) -> dict[str, Any]:
        return {**dict.fromkeys(self.feasibility, max(tolerance, self.tightest)), **self.when_tight}

    def options(self, ours: Mapping[str, Any], users: Mapping[str, Any], seconds: float) -> dict[str, Any]:
        """The user's options override ours, however they spell them. Of two time limits, the shorter holds."""
        given = {self._key(name) for name in users}
        options = {name: value for name, value in {**self.defaults, **ours}.items() if self._key(name) not in given}
        options.update(users)
        if self.time_limit is None:
            return options
        options = {name: value for name, value in options.items() if self._key(name) != self._key(self.time_limit)}
        limit = min(max(seconds - _MOMENT, _MOMENT / 2), self.users_limit(users))
        if limit < math.inf:
            options[self.time_limit] = max(1, math.floor(limit)) if self.whole_seconds else limit
        return options

    def users_limit(self, users: Mapping[str, Any]) -> float:
        """The seconds that the user's own options allow each solve."""
        names = [name for name in users if self._key(name) == self._key(self.time_limit or "")]
        try:
            return min((float(users[name]) for name in names), default=math.inf)
        except (TypeError, ValueError):
            raise OptionError(f"{names[0]} in solver_options must be a number of seconds.") from None

    def _key(self, name: str) -> str:
        return self.synonyms.get(name.lower(), name).lower().replace("_", "").replace(" ", "")


_INTERIOR = Dialect("max_wall_time", when_tight={"bound_relax_factor": 0.0, "tol": 1e-10})
_DIALECTS = {
    "gurobi": Dialect(
        "TimeLimit",
        "MIPGap",
        "MIPGapAbs",
        feasibility=("FeasibilityTol", "OptimalityTol", "IntFeasTol"),
        is_exact=True,
    ),
    "cplex": Dialect(
        "timelimit",
        "mip_tolerances_mipgap",
        "mip_tolerances_absmipgap",
        synonyms={"mipgap": "mip_tolerances_mipgap"},
        feasibility=("simplex_tolerances_feasibility", "simplex_tolerances_optimality", "mip_tolerances_integrality"),
        is_exact=True,
    ),
    "scip": Dialect(
        "limits/time",
        "limits/gap",
        "limits/absgap",
        feasibility=("numerics/feastol", "numerics/dualfeastol"),
        has_duals=False,
        is_silent=True,
    ),
    "xpress": Dialect(
        "timelimit",
        "miprelstop",
        "mipabsstop",
        synonyms={"mipgap": "miprelstop"},
        feasibility=("feastol", "optimalitytol", "miptol"),
        defaults={"outputlog": 0, "miprelcutoff": 0.0, "mipaddcutoff": 0.0},  # the cutoffs would prune within 0.01%
        is_exact=True,
        takes_ctrl_c=True,
        is_silent=True,
    ),
    # With a gap of their own, CBC and GLPK report their bound to a few digits only, so they are given none.
    "cbc": Dialect(
        "sec",
        synonyms={"seconds": "sec"},
        feasibility=("primalTolerance", "dualTolerance", "integerTolerance"),
        defaults={"timeMode": "elapsed", "increment": 1e-10},
    ),
    "glpk": Dialect("tmlim", whole_seconds=True, is_exact=True, answers_interrupt=False),
    # On an unbounded model it runs out of iterations before its values reach its own threshold, 1e20.
    "ipopt": replace(_INTERIOR, defaults={"diverging_iterates_tol": 1e15}),
    "pounce": _INTERIOR,
    # Its quadratic solver can cycle, and by default adds a curvature of its own that biases the optimum.
    "highs": Dialect(
        "time_limit",
        defaults={"qp_iteration_limit": 20_000, "qp_regularization_value": 0.0, "output_flag": False},
        is_silent=True,
    ),
}

# Pyomo has several interfaces to most solvers, with the same options. These are the ones that can be stopped.
_GUROBI = "gurobi", "gurobi_direct", "gurobi_direct_v2", "gurobi_persistent_v2", "appsi_gurobi"
_PREFERRED = {
    **dict.fromkeys(_GUROBI, "gurobi_persistent"),
    **dict.fromkeys(("cplex", "cplex_direct", "appsi_cplex"), "cplex_persistent"),
    **dict.fromkeys(("ipopt_v2", "appsi_ipopt"), "ipopt"),
    **dict.fromkeys(("xpress", "xpress_direct", "xpress_direct_v2", "xpress_persistent_v2"), "xpress_persistent"),
    "appsi_cbc": "cbc",
    "scip_persistent": "scip_direct",
}


def interfaces_of(solver: str) -> list[str]:
    """Pyomo's names for the interfaces that may serve this solver, the best first."""
    if solver == "scip":
        return ["scip", "scip_direct"]
    return [_PREFERRED[solver], solver] if solver in _PREFERRED else [solver]


def dialect_of(solver: str) -> Dialect:
    """By the family in a name such as "appsi_gurobi". An unknown solver gets Pyomo's own `timelimit`."""
    return next((dialect for family, dialect in _DIALECTS.items() if family in solver.split("_")), Dialect())
