"""The shapes of TRO that move mass off the sample."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pyomo_ucb import checks
from pyomo_ucb.ambiguity.base import WeightSet
from pyomo_ucb.ambiguity.off_sample.moments import MomentSet, covariance_root
from pyomo_ucb.ambiguity.off_sample.wasserstein import WassersteinBall
from pyomo_ucb.ambiguity.weights.shape import AnyShape
from pyomo_ucb.ambiguity.weights.transport import SampleTransport
from pyomo_ucb.arrays import Floats
from pyomo_ucb.errors import DataError, ModelError, OptionError
from pyomo_ucb.formulations.convex_cost import ConvexCost, Worst
from pyomo_ucb.methods.run.task import nominal
from pyomo_ucb.program.program import Program
from pyomo_ucb.program.structure.pieces import TooManyPieces

_REMEDY = "A reweighting shape suits any model: try TotalVariation, PhiDivergence, CVaR or Wasserstein(on_sample=True)."


class MovingShape(AnyShape):
    """A shape that needs the observations themselves."""

    @abstractmethod
    def _worst(self, program: Program) -> Worst | WeightSet: ...


@dataclass(frozen=True)
class Wasserstein(MovingShape):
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
        ball = program.data, program.probabilities, program.support, self.radius
        with cost.refusing():
            try:
                return cost.over(program.support, WassersteinBall(cost.pieces, *ball, self.norm))
            except TooManyPieces as error:
                if self.norm != 1:
                    raise TooManyPieces(f"{error}, and they can be generated as needed only with norm=1") from None
            return cost.generated(*ball)


def _moments(program: Program, who: str) -> tuple[Floats, Floats, float]:
    """The mean, the unbiased covariance, and the effective number of observations."""
    weights = program.probabilities / program.probabilities.sum()
    if weights.max() > 1 - 1e-12:
        raise DataError(f"{who} needs at least two observations, to estimate a variance.")
    mean, size = weights @ program.data, 1 / float(weights @ weights)
    centred = np.where(np.ptp(program.data, axis=0) > 0, program.data - mean, 0.0)
    return mean, (centred.T * weights) @ centred * (size / (size - 1)), size


@dataclass(frozen=True)
class MeanVariance(MovingShape):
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
class MeanInterval(MovingShape):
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
