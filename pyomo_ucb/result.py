"""The outcome of `solve`, and its JSON form."""

import contextlib
import copy
import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.base_result import VERSION, BaseResult, Path, on_rank
from pyomo_ucb.certificate import Certificate, Saving
from pyomo_ucb.errors import DataError, Error, ModelError, OptionError
from pyomo_ucb.files import read_bytes
from pyomo_ucb.launch import launched_rank
from pyomo_ucb.stage import Stage

FORMAT = "pyomo_ucb result"
# Fields that earlier files of format 1 lack.
_LATER = {"standard_error": "nan", "reading": "", "times": [], "stages": [], "saving": None}
_ARRAYS = ("costs", "weights", "probabilities")


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """A decision and what may be promised of it, all in the model's own sense.

    Attributes:
        status: "optimal" only when `gap` is proved; else "time_limit", "iteration_limit", "interrupted"
            or "feasible".
        objective: the formulation's value at the decision.
        bound: the proved bound on the formulation's optimum; infinite if there is none.
        costs: each observation's total cost (or profit) at the decision.
        weights: the worst-case weight of each observation. They sum to less than 1 where the worst case
            also uses unobserved points, and are None where it moves the observations themselves.
        history: (iteration, seconds, objective, bound, gap) after each iteration.
        details: what is particular to the formulation, such as a validated path.
        standard_error: of the sample average; NaN where the scenarios are no sample.
        reading, times: how the table was read, and each row's time as text.
        stages: the strategies that ran, in order, each with its reason.
        saving: over the current plan, if `decide` was given one.
    """

    status: str
    first_stage: dict[str, float]
    objective: float
    bound: float
    gap: float
    iterations: int
    costs: Floats
    weights: Floats | None
    certificate: Certificate | None
    sense: str  # "minimize" or "maximize"
    formulation: str
    method: str
    seconds: float
    probabilities: Floats
    scenarios: list[str] = field(default_factory=list)  # a creator's names
    notes: list[str] = field(default_factory=list)
    history: list[list[float]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    trained_on: str = ""  # a short hash of each row that chose the decision
    _recourse: Callable[[int], dict[str, float]] | None = None
    _baseline: Callable[[], "Result"] | None = None
    _observation: Callable[[int], dict[str, float]] | None = None
    standard_error: float = np.nan
    reading: str = ""
    times: list[str] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    saving: Saving | None = None
    _format = FORMAT

    def __repr__(self) -> str:
        return f"<Result of {self.formulation}: {self.status}, objective {self.objective:.8g}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recourse": None, "_baseline": None, "_observation": None}

    @property
    def sample_average(self) -> float:
        """The decision's mean cost on the observations that chose it: optimistic, and no promise."""
        likely = self.probabilities > 0
        return float(self.probabilities[likely] @ self.costs[likely])

    def recourse(self, n: int | str) -> dict[str, float]:
        """The second-stage values of observation `n`, counted from 0, or of the scenario named `n`."""
        if self._recourse is None:
            raise OptionError("A saved result holds no second-stage values. Solve the problem again to get them.")
        if isinstance(n, str):
            checks.choice("scenario", n, self.scenarios)
            n = self.scenarios.index(n)
        checks.count("n", n, -len(self.costs))
        if n >= len(self.costs):
            raise OptionError(f"There is no observation {n}: they are numbered 0 to {len(self.costs) - 1}.")
        return self._recourse(n % len(self.costs))

    def load(self, model: Any) -> None:
        """Set the model's first-stage variables to the decision."""
        import pyomo.environ as pyo

        variables = {variable.name: variable for variable in model.component_data_objects(pyo.Var)}
        for name in self.first_stage.keys() - variables.keys():
            raise ModelError(f"The model has no variable {name}. {checks.suggestion(name, variables)}")
        for name, value in self.first_stage.items():
            variables[name].set_value(value, skip_validation=True)

    def plot(self) -> Any:
        """A matplotlib Figure of the validated path if there is one, and otherwise of the costs."""
        return views.figure(self)

    def report(self, path: Path, baseline: "Result | None" = None) -> None:
        """Write one self-contained HTML page. `baseline` is SAA's result, which is solved for if not given."""
        if self._writes:
            if baseline is None and self._baseline is not None and self.formulation != "SAA()":
                with contextlib.suppress(Error):  # SAA may be infeasible or unbounded where this is not
                    baseline = self._baseline()
            self._write(path, views.page(self, baseline))

    @classmethod
    def read(cls, path: Path) -> "Result":
        """Open a saved result, or a saved comparison's recommendation, of this release or an earlier one."""
        try:
            content = json.loads(read_bytes(path))
            content = content["recommended"] if content["format"] == "pyomo_ucb comparison" else content
            if content["format"] != FORMAT:
                raise ValueError(f"its format is {content['format']!r}")
            if content["version"] > VERSION:
                raise DataError(
                    f"{path} has result format {content['version']}, newer than this release's {VERSION}. "
                    "Upgrade pyomo_ucb to open it."
                )
            return on_rank(cls._from_dict(content), launched_rank())
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise DataError(f"{path} is damaged, or is not a saved result ({reason}).") from None

    @classmethod
    def _from_dict(cls, content: dict[str, Any]) -> "Result":
        content = copy.deepcopy(_LATER) | content
        given = {part.name: content[part.name] for part in fields(cls) if not part.name.startswith("_")}
        for name in _ARRAYS:
            given[name] = None if given[name] is None else np.array(given[name], dtype=float)
        for name in ("objective", "bound", "gap", "standard_error"):
            given[name] = float(given[name])
        given["first_stage"] = {name: float(value) for name, value in given["first_stage"].items()}
        given["history"], given["details"] = _numbers(given["history"]), _numbers(given["details"])
        given["stages"] = [Stage(**_numbers(stage)) for stage in given["stages"]]
        given["saving"] = given["saving"] and Saving(**_numbers(given["saving"]))
        if promise := given["certificate"]:
            changed = {"assumptions": tuple(promise["assumptions"]), "value": float(promise["value"])}
            given["certificate"] = Certificate(**{**promise, **changed})
        return cls(**given)


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_numbers(each) for each in value]
    return float(value) if value in ("inf", "-inf", "nan") else value
