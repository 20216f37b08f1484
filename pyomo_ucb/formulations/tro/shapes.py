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
    """A shape for `TRO` that holds the distributions on the support within a 1-Wasserstein distance of the sample.

    The cost must be convex in the observation, unless `on_sample` is set.

    Args:
        radius: The mean distance by which the observations may move, in the units of the data.
        norm: 1, 2 or `math.inf`, for the distance between two observations. Only the 1-norm suits a cost with very
            many pieces, such as that of a large network.
        on_sample: Whether mass may move between the observations only. That suits any model.

    Raises:
        OptionError: If `radius` is negative, or `norm` is none of the three.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> cautious = ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.Wasserstein(5)))
        >>> cautious.objective < ucb.solve(newsvendor()).objective
        True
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
    """A shape for `TRO` that holds every distribution with the sample's mean and covariance, on any support.

    The covariance has the divisor N - 1. The cost must be convex in the observation, and the recourse must be feasible
    for any value of it.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> problem = newsvendor()
        >>> problem.sales.domain = pyo.Reals  # so that even a negative demand has a recourse
        >>> ucb.solve(problem, ucb.TRO(0.5, ucb.MeanVariance())).status
        'optimal'
    """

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
    """A shape for `TRO` that holds a point mass anywhere in a confidence interval for the mean.

    The interval is Student's, two-sided, and cut off at the support. Several Params share the risk equally. The cost
    must be convex in the observation.

    Args:
        confidence: The level of that interval.

    Raises:
        OptionError: If `confidence` is not between 0 and 1.

    Example:
        >>> import pyomo_ucb as ucb
        >>> from pyomo_ucb.datasets import newsvendor
        >>> ucb.solve(newsvendor(), ucb.TRO(0.5, ucb.MeanInterval(0.9))).status
        'optimal'
    """

    confidence: float = 0.95

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence, zero=True)

    def _worst(self, program: Program) -> Worst:
        cost = ConvexCost(program, "MeanInterval", _REMEDY)
        mean, covariance, size = _moments(program, "MeanInterval")
        half = -stdtrit(size - 1, (1 - self.confidence) / (2 * len(mean))) * np.sqrt(np.diag(covariance) / size)
        with cost.refusing():
            return cost.maximum((np.clip(mean - half, *program.support), np.clip(mean + half, *program.support)))
