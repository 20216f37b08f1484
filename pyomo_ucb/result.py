"""The outcome of `solve`, and its JSON form."""

import contextlib
import copy
import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from pyomo_ucb import checks, views
from pyomo_ucb.arrays import Floats
from pyomo_ucb.base_result import VERSION, BaseResult, Path, on_rank, plain
from pyomo_ucb.certificate import Certificate, Saving
from pyomo_ucb.errors import DataError, Error, ModelError, OptionError
from pyomo_ucb.files import check_writable, read_bytes
from pyomo_ucb.launch import launched_rank
from pyomo_ucb.service import Policy, ServiceLevel
from pyomo_ucb.stage import Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyomo.core.base.block import BlockData

FORMAT = "pyomo_ucb result"
# Fields that earlier files of format 1 lack.
_LATER: dict[str, Any] = {"standard_error": "nan", "reading": "", "times": [], "stages": [], "saving": None}
_LATER |= {"service_levels": [], "policy": None}
_ARRAYS = ("costs", "weights", "probabilities")
_SAVING_PATIENCE = 5.0  # seconds that `save` waits for duals that were not asked for
HELD_FIXED = "The duals are those of the problem with every integer variable held fixed at its value."

T = TypeVar("T")


class Explanation(Protocol):
    """What is worked out only when it is asked for. It lives in `explain/`, since it needs the solvers."""

    has_integers: bool
    seconds_left: float  # of the user's time limit

    def timed(self, seconds: float = ...) -> contextlib.AbstractContextManager[None]: ...

    def duals(self) -> dict[str, float]: ...

    def second_stages(self) -> list[dict[str, float]]: ...

    def objective_terms(self) -> dict[str, float]: ...

    def expressions(self) -> dict[str, Floats]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Result(BaseResult):
    """A decision with its objective, bound and certificate, all in the model's own sense.

    Attributes:
        status: "optimal" only when `gap` is proved; else "time_limit", "iteration_limit", "interrupted"
            or "feasible".
        first_stage: The decision: each first-stage variable's value, by name.
        objective: The formulation's value at the decision.
        bound: The proved bound on the formulation's optimum. It is infinite if there is none.
        gap: The distance between the two, relative to the objective.
        iterations: How many the methods took.
        costs: Each observation's total cost (or profit) at the decision.
        weights: The worst-case weight of each observation. They sum to less than 1 where the worst case
            also uses unobserved points, and are None where it moves the observations themselves.
        certificate: What is claimed of new data, or None.
        sense: "minimize" or "maximize".
        formulation: The formulation, as it would be typed.
        method: The method that was asked for or, under "auto", the last that ran.
        seconds: How long the solve and the certificate took.
        probabilities: Each observation's probability.
        scenarios: The scenarios' names, if a creator gave them any.
        notes: Whatever else the user must be told.
        history: (iteration, seconds, objective, bound, gap) after each iteration.
        details: What is particular to the formulation, such as a validated path.
        trained_on: A short hash of each observation that chose the decision, by which their reuse is noticed.
        standard_error: That of the sample average. It is NaN where the scenarios are no sample.
        reading: How the table of observations was read.
        times: Each observation's time as text, if the table has times.
        stages: The strategies that ran, in order, each with its reason.
        saving: The saving over the current plan, if `decide` was given one.
        service_levels: The level that each constraint marked by `expectation`, `cvar` or `chance` achieves.
        policy: Those constraints' multipliers, under which the recourse of a new observation is chosen.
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
    sense: str
    formulation: str
    method: str
    seconds: float
    probabilities: Floats
    scenarios: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    history: list[list[float]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    trained_on: str = ""
    _recourse: Callable[[int], dict[str, float]] | None = None
    _baseline: Callable[[], "Result"] | None = None
    _observation: Callable[[int], dict[str, float]] | None = None
    standard_error: float = np.nan
    reading: str = ""
    times: list[str] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    saving: Saving | None = None
    _explanation: Explanation | None = field(default=None, kw_only=True)
    _duals: dict[str, float] | None = field(default=None, kw_only=True)
    service_levels: list[ServiceLevel] = field(default_factory=list)
    policy: Policy | None = None
    _format = FORMAT

    def __repr__(self) -> str:
        return f"<Result of {self.formulation}: {self.status}, objective {self.objective:.8g}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_recourse": None, "_baseline": None, "_observation": None, "_explanation": None}

    @property
    def sample_average(self) -> float:
        """The decision's mean cost on the observations that chose it: optimistic, and not certified."""
        likely = self.probabilities > 0
        return float(self.probabilities[likely] @ self.costs[likely])

    @property
    def duals(self) -> dict[str, float]:
        """For each constraint, the rate at which `objective` changes as its right-hand side rises.

        A second-stage constraint's right-hand side rises in every scenario at once. Integer variables are held
        fixed, and a note then says so. The duals are computed when first asked for.

        Raises:
            OptionError: The result was read from a file that holds no duals.

        Example:
            >>> import pyomo_ucb as ucb
            >>> from pyomo_ucb.datasets import newsvendor
            >>> round(ucb.solve(newsvendor()).duals["in_stock"], 6)  # a free unit saves buying one
            4.0
        """
        if self._duals is None:
            if self._explanation is None:
                raise OptionError(
                    "This result was saved without duals. Solve the problem again, and ask for result.duals before "
                    "saving it, or pass --duals to the command."
                )
            object.__setattr__(self, "_duals", self._explanation.duals())
            if self._explanation.has_integers and HELD_FIXED not in self.notes:
                self.notes.append(HELD_FIXED)
        assert self._duals is not None
        return dict(self._duals)

    def _explained(self, what: str) -> Explanation:
        if self._explanation is None:
            raise OptionError(f"A saved result holds no {what}. Solve the problem again to get them.")
        return self._explanation

    def _if_quick(self, work: Callable[[Explanation], T], seconds: float) -> T | None:
        """For a file that is still of use without it: None if the work fails, or takes too long."""
        if self._explanation is None:
            return None
        with contextlib.suppress(Error), self._explanation.timed(seconds):
            return work(self._explanation)
        return None

    def _duals_if_quick(self, seconds: float) -> dict[str, float] | None:
        return self._duals if self._duals is not None else self._if_quick(lambda _: self.duals, seconds)

    def recourse(self, n: int | str) -> dict[str, float]:
        """Give the second-stage values of one observation. `to_frame("recourse")` gives those of all.

        Args:
            n: The observation's position, counted from 0, or a scenario's name.

        Returns:
            Each second-stage variable's value, by name.

        Raises:
            OptionError: There is no such observation, or the result was read from a file.
        """
        if self._recourse is None:
            raise OptionError("A saved result holds no second-stage values. Solve the problem again to get them.")
        if isinstance(n, str):
            checks.choice("scenario", n, self.scenarios)
            n = self.scenarios.index(n)
        checks.count("n", n, -len(self.costs))
        if n >= len(self.costs):
            raise OptionError(f"There is no observation {n}: they are numbered 0 to {len(self.costs) - 1}.")
        return self._recourse(n % len(self.costs))

    def load(self, model: "BlockData") -> None:
        """Set the model's first-stage variables to the decision, and fill its `dual` Suffix if it has one.

        Args:
            model: A Pyomo model whose components have the names of the one that was solved.

        Raises:
            ModelError: The model lacks a first-stage variable.
        """
        import pyomo.environ as pyo

        variables = {variable.name: variable for variable in model.component_data_objects(pyo.Var)}
        if not hasattr(model, "component"):  # pyomo.kernel writes x[('a', 1)] or x[a][1] for x[a,1]
            plain = {_without_punctuation(name): variable for name, variable in variables.items()}
            spelt = {name: plain.get(_without_punctuation(name)) for name in self.first_stage}
            variables = {name: each for name, each in spelt.items() if each is not None} | variables
        for name in self.first_stage.keys() - variables.keys():
            raise ModelError(f"The model has no variable {name}. {checks.suggestion(name, variables)}")
        for name, value in self.first_stage.items():
            variables[name].set_value(value, skip_validation=True)

        suffix = getattr(model, "dual", None)
        if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
            duals = {} if self._duals is None and self._explanation is None else self.duals
            suffix.clear()  # as Pyomo does, so that none of an earlier solve's remain
            for constraint in model.component_data_objects(pyo.Constraint, active=True):
                if constraint.name in duals:
                    suffix[constraint] = duals[constraint.name]

    def plot(self) -> "Figure":
        """Draw the validated path if there is one, and otherwise the distribution of the costs.

        Returns:
            A matplotlib Figure, which is not shown or saved yet.
        """
        return views.figure(self)

    def report(self, path: Path, baseline: "Result | None" = None) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file to write or replace.
            baseline: SAA's result, to compare with. By default it is solved for, with the same options and in what
                is left of the time limit.

        Raises:
            OptionError: The file cannot be written.
        """
        if self._writes:
            check_writable(path)
            if baseline is None and self._baseline is not None and self.formulation != "SAA()":
                with contextlib.suppress(Error):  # SAA may be infeasible or unbounded where this is not
                    baseline = self._baseline()
            self._write(path, views.page(self, baseline))

    def to_dict(self) -> dict[str, object]:
        """Give the JSON form. It has the duals if they were asked for, or take no more than a few seconds.

        Returns:
            Plain lists and dicts. A number that is not finite is the string "inf", "-inf" or "nan".
        """
        duals = self._duals if self.status == "interrupted" else self._duals_if_quick(_SAVING_PATIENCE)
        return super().to_dict() | {"duals": plain(duals)}

    @classmethod
    def read(cls, path: Path) -> "Result":
        """Open a saved result, or a saved comparison's recommendation, of this release or an earlier one.

        Args:
            path: A file that `save` or `--json` wrote.

        Returns:
            The result, without its second-stage values and Expressions.

        Raises:
            DataError: The file cannot be read, is damaged, or is of a later format.
        """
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
        if content.get("duals") is not None:
            given["_duals"] = {name: float(dual) for name, dual in content["duals"].items()}
        given["history"], given["details"] = _numbers(given["history"]), _numbers(given["details"])
        given["stages"] = [Stage(**_numbers(stage)) for stage in given["stages"]]
        given["saving"] = given["saving"] and Saving(**_numbers(given["saving"]))
        if certificate := given["certificate"]:
            changed = {"assumptions": tuple(certificate["assumptions"]), "value": float(certificate["value"])}
            given["certificate"] = Certificate(**{**certificate, **changed})
        given["service_levels"] = [ServiceLevel._from_dict(each) for each in given["service_levels"]]
        given["policy"] = given["policy"] and Policy._from_dict(given["policy"])
        return cls(**given)


def _numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_numbers(each) for each in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def _without_punctuation(name: str) -> str:
    return "".join(letter for letter in name.replace("][", ",") if letter not in "() '")
