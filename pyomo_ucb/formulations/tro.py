"""Trade-off robust optimisation (Tsang and Shehadeh), and its shapes that move mass off the sample."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.off_sample.moments import MomentSet, covariance_root
from pyomo_ucb.ambiguity.off_sample.wasserstein import WassersteinBall
from pyomo_ucb.ambiguity.weights.shape import AnyShape, Around, Shape
from pyomo_ucb.ambiguity.weights.transport import SampleTransport
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError, ModelError, OptionError
from pyomo_ucb.formulations.base import OneTask
from pyomo_ucb.formulations.convex_cost import ConvexCost, Worst
from pyomo_ucb.methods.run.checkpoint import FinePrint
from pyomo_ucb.methods.run.task import Task, nominal
from pyomo_ucb.program.program import Program

_REMEDY = "A reweighting shape suits any model: try TotalVariation, PhiDivergence, CVaR or Wasserstein(on_sample=True)."


class _MovingShape(AnyShape):
    """A shape that needs the observations themselves."""

    @abstractmethod
    def _worst(self, program: Program) -> Worst | WeightSet: ...


@dataclass(frozen=True)
class Wasserstein(_MovingShape):
    """The distributions on the support within 1-Wasserstein distance `radius` of the sample.

    Args:
        norm: 1, 2 or inf, for the distance between two observations.
        on_sample: move mass between the observations only. This suits any model.
    """

    radius: float
    norm: float = 1
    on_sample: bool = False

    def __post_init__(self) -> None:
        checks.number("radius", self.radius)
        if self.norm not in (1, 2, np.inf, "inf"):
            raise OptionError(f"norm must be 1, 2 or inf, not {self.norm!r}.")
        object.__setattr__(self, "norm", np.inf if self.norm in (np.inf, "inf") else int(self.norm))

    def _worst(self, program: Program) -> Worst | WeightSet:
        if self.on_sample:
            program.require_observations("Wasserstein")
            return SampleTransport(program.data, program.probabilities, self.radius, self.norm)
        cost = ConvexCost(program, "Wasserstein", _REMEDY)
        if self.radius == 0:
            return nominal(program)
        with cost.refusing():
            ball = WassersteinBall(
                cost.pieces, program.data, program.probabilities, program.support, self.radius, self.norm
            )
            return cost.over(program.support, ball)


def _moments(program: Program, who: str) -> tuple[Floats, Floats, float]:
    """The mean, the unbiased covariance, and the effective number of observations."""
    weights = program.probabilities / program.probabilities.sum()
    if weights.max() > 1 - 1e-12:
        raise DataError(f"{who} needs at least two observations, to estimate a variance.")
    mean, size = weights @ program.data, 1 / float(weights @ weights)
    centred = np.where(np.ptp(program.data, axis=0) > 0, program.data - mean, 0.0)
    return mean, (centred.T * weights) @ centred * (size / (size - 1)), size


@dataclass(frozen=True)
class MeanVariance(_MovingShape):
    """All distributions, on any support, with the sample's mean and covariance (divisor N - 1)."""

    def _worst(self, program: Program) -> Worst:
        cost = ConvexCost(program, "MeanVariance", _REMEDY)
        mean, covariance, _ = _moments(program, "MeanVariance")
        reach = np.where(np.diag(covariance) > 0, np.inf, 0.0)
        with cost.refusing():
            for part in cost.pieces:
                for column in part.columns[part.rays[:, 1:].any(axis=(0, 2)) & (reach[part.columns] > 0)]:
                    raise ModelError(
                        f"MeanVariance lets {program.columns[column]} take any value, whatever its support, and "
                        f"the recourse is infeasible for some. {_REMEDY}"
                    )
            joint = cost.joint_for_moments()
            root = covariance_root(covariance[np.ix_(joint.columns, joint.columns)])
            return cost.over((mean - reach, mean + reach), MomentSet(joint, mean[joint.columns], root))


@dataclass(frozen=True)
class MeanInterval(_MovingShape):
    """A point mass anywhere in the mean's two-sided t-interval, within the support; Bonferroni across columns."""

    confidence: float = 0.95

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence, zero=True)

    def _worst(self, program: Program) -> Worst:
        cost = ConvexCost(program, "MeanInterval", _REMEDY)
        mean, covariance, size = _moments(program, "MeanInterval")
        half = -stdtrit(size - 1, (1 - self.confidence) / (2 * len(mean))) * np.sqrt(np.diag(covariance) / size)
        with cost.refusing():
            return cost.maximum((np.clip(mean - half, *program.support), np.clip(mean + half, *program.support)))


@dataclass(frozen=True, repr=False, eq=False)
class TRO(OneTask):
    """Minimise `(1 - theta)` times the sample average plus `theta` times the worst case over `shape`.

    It promises no confidence level of its own.
    """

    theta: float
    shape: Any

    def __post_init__(self) -> None:
        checks.fraction("theta", self.theta, zero=True, one=True)
        if not isinstance(self.shape, Shape | _MovingShape):
            raise OptionError(
                "shape must be a shape such as TotalVariation(0.2), or of your own subclass of Shape, not "
                f"{self.shape!r}."
            )

    def _identity(self, program: Program) -> list[Any]:
        """A repr need not tell a user's shapes apart, so each is also known by what it does."""
        if not isinstance(self.shape, Shape):
            return super()._identity(program)
        probe = Around(self.shape, program.probabilities)
        costs = np.random.default_rng(0).normal(size=(3, len(program))) * [[1], [100], [0.01]]
        is_own = type(self.shape).__module__.startswith("pyomo_ucb.")
        return [*super()._identity(program), FinePrint([] if is_own else [probe.worst_case(z).round(9) for z in costs])]

    def _task(self, program: Program) -> Task:
        shape, theta = self.shape, self.theta

        def build() -> Worst | WeightSet:
            return Around(shape, program.probabilities) if isinstance(shape, Shape) else shape._worst(program)

        # Equal shapes share one set, and so their cuts. A user's is known by identity, and kept alive for that.
        built_in = type(shape).__module__.startswith(__name__.partition(".")[0] + ".")
        _, worst = program.cache.get(("shape", shape if built_in else id(shape)), lambda: (shape, build()))
        if theta == 0:
            return Task.of(program)
        if isinstance(worst, WeightSet):
            return Task(program, ((1 - theta, nominal(program)), (theta, worst))[theta == 1 :])
        sets = ((1 - theta, nominal(worst.program)),)[theta == 1 :]
        return Task(worst.program, sets, tuple((theta, term) for term in worst.terms))
