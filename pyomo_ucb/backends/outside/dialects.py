"""What each family of solvers calls its options, and how it is told to stop. The names are from their manuals."""

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_ucb.tolerances import Tolerances


@dataclass(frozen=True)
class Dialect:
    time_limit: tuple[str, ...] = ()  # the option that is set, and then other spellings that a user may give
    relative_gap: str | None = None  # only where the solver's default is not 0
    absolute_gap: str | None = None
    feasibility: tuple[str, ...] = ()
    tightest: float = 1e-9  # that those options take
    when_tight: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    live: str | None = None  # Pyomo's persistent interface
    whole_seconds: bool = False

    def gap_options(self, tolerances: Tolerances) -> dict[str, Any]:
        options = {self.relative_gap: tolerances.gap, self.absolute_gap: tolerances.slack(0.0)}
        return {name: value for name, value in options.items() if name is not None}

    def feasibility_options(self, tolerance: float) -> dict[str, Any]:
        return {**dict.fromkeys(self.feasibility, max(tolerance, self.tightest)), **self.when_tight}

    def seconds(self, remaining: float) -> float:
        """A limit that leaves the solver a moment to write its answer."""
        return max(1, math.floor(remaining)) if self.whole_seconds else max(0.05, remaining - 0.1)


_INTERIOR = Dialect(("max_wall_time",), when_tight={"bound_relax_factor": 0.0, "tol": 1e-10})
_DIALECTS = {
    "gurobi": Dialect(
        ("TimeLimit",),
        "MIPGap",
        "MIPGapAbs",
        ("FeasibilityTol", "OptimalityTol", "IntFeasTol"),
        live="gurobi_persistent",
    ),
    "cplex": Dialect(
        ("timelimit",),
        "mip_tolerances_mipgap",
        "mip_tolerances_absmipgap",
        ("simplex_tolerances_feasibility", "simplex_tolerances_optimality", "mip_tolerances_integrality"),
        live="cplex_persistent",
    ),
    "scip": Dialect(("limits/time",), feasibility=("numerics/feastol", "numerics/dualfeastol")),
    "cbc": Dialect(
        ("sec", "seconds"),
        feasibility=("primalTolerance", "dualTolerance", "integerTolerance"),
        defaults={"timeMode": "elapsed", "increment": 1e-10},
    ),
    "glpk": Dialect(("tmlim",), whole_seconds=True),
    "ipopt": _INTERIOR,
    "pounce": _INTERIOR,
    # Its quadratic solver can cycle, and by default adds a curvature of its own that biases the optimum.
    "highs": Dialect(("time_limit",), defaults={"qp_iteration_limit": 20_000, "qp_regularization_value": 0.0}),
}


def dialect_of(solver: str) -> Dialect:
    """By the family in a name such as "appsi_gurobi". An unknown solver gets Pyomo's own `timelimit`."""
    return next((dialect for family, dialect in _DIALECTS.items() if family in solver.split("_")), Dialect())
