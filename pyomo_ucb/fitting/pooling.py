"""Hierarchical Bayes across the entries of one Param: each borrows from the others as far as they look alike.

Where they differ by more than sampling error explains, each keeps its own estimate.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import betaln, expit

from pyomo_ucb.arrays import Floats, Ints

_INDEX = re.compile(r"\[(.*?)\]")
_LARGEST_GROUP = 100  # more entries add little, and the work grows as the cube
_MOST_SHIFT = 2.0  # standard errors by which an estimate may move (Efron and Morris's limited translation)
_UNKNOWN = 1e4  # times the largest variance: that of an entry without data


def log_sum(logs: Floats) -> Floats:
    """`log(sum(exp(logs)))` along the last axis. SciPy's takes several times as long on small arrays."""
    top = logs.max(axis=-1, keepdims=True)
    return top[..., 0] + np.log(np.exp(logs - top).sum(axis=-1))


def normalised(logs: Floats) -> Floats:
    """Probabilities in proportion to `exp(logs)`, along the last axis."""
    return np.exp(logs - log_sum(logs)[..., None])


def groups_of(names: Sequence[str]) -> list[Ints]:
    """The columns that are pooled: the entries of one indexed Param, and all that have no index."""
    members: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        members.setdefault(_INDEX.sub("", name) if "[" in name else "", []).append(at)
    return [part for each in members.values() for part in np.array_split(each, -(-len(each) // _LARGEST_GROUP))]


def pooled_families(evidence: Floats, prior: Floats) -> Floats:
    """Each column's posterior over the families, from its log evidence for them (columns × families).

    The group has one family of its own. Each column follows it with a probability that is unknown too.
    """
    likelihood = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    alone = likelihood @ prior
    loyalty, loyalty_prior = np.array([0.0, 0.6, 0.9, 0.995]), np.array([0.15, 0.15, 0.2, 0.5])
    straying = (1 - loyalty)[:, None, None] * alone[None, :, None]
    either = loyalty[:, None, None] * likelihood + straying  # loyalties × columns × the group's family
    logs = np.log(either).sum(axis=1) + np.log(prior) + np.log(loyalty_prior)[:, None]
    group = normalised(logs.ravel()).reshape(len(loyalty), 1, -1)
    strays = group * straying / either
    return (group - strays).sum(axis=0) + strays.sum(axis=(0, 2))[:, None] * likelihood * prior / alone[:, None]


def pooled_rates(events: Floats, trials: Floats) -> Floats:
    """Each column's probability of an event, under a beta prior whose mean and strength are integrated out."""
    if len(events) < 2:
        return events / trials
    overall = (events.sum() + 0.25) / (trials.sum() + 0.5)
    error = 1 / np.sqrt(overall * (1 - overall) * trials.sum())
    shifts = np.linspace(-4, 4, 25) * np.hypot(error, 0.3)
    mean, strength = (
        grid.ravel()[:, None]
        for grid in np.meshgrid(expit(np.log(overall / (1 - overall)) + shifts), np.geomspace(1, 1000, 13))
    )
    yes, no = mean * strength, (1 - mean) * strength
    evidence = (betaln(yes + events, no + trials - events) - betaln(yes, no)).sum(axis=1)
    rates = normalised(evidence) @ ((yes + events) / (strength + trials))
    # The prior draws all rates toward a half, which would add up over many columns.
    odds = rates / (1 - rates)
    for _ in range(5):
        pooled = trials @ (odds / (1 + odds)) / trials.sum()
        odds *= overall / (1 - overall) * (1 - pooled) / pooled
    return odds / (1 + odds)


class Pool:
    """Shrinks one estimate for each of some columns, under a Gaussian process over their indices.

    Args:
        names: of the columns, in the order of their index.
        correlation: of the columns, which makes their estimates' errors alike.
    """

    def __init__(self, names: Sequence[str], correlation: Floats) -> None:
        self._names, self._correlation = names, correlation

    @cached_property
    def _kernels(self) -> list[tuple[float, Floats]]:
        """Prior weights and covariances: entries are unrelated, smooth along the last index, or alike by index."""
        count = len(self._names)
        identity = np.eye(count)
        if count < 5 or "[" not in self._names[0]:
            return [(1.0, identity)]
        indices = [",".join(dict.fromkeys(_INDEX.findall(name))).rpartition(",") for name in self._names]
        leading, last = (np.unique([index[at] for index in indices], return_index=True, return_inverse=True)
                         for at in (0, 2))  # fmt: skip
        place = np.argsort(np.argsort(last[1]))[last[2]]
        same_row, apart = leading[2][:, None] == leading[2], np.abs(place[:, None] - place)
        kernels = [(1.0, identity)]
        for length in (1.5, 3.0, 6.0, 20.0):
            smooth = np.exp(-((apart / length) ** 2) / 2)
            shared = same_row if same_row.all() else (same_row + 1) / 2
            kernels += [(0.1, shared * smooth + roughness * identity) for roughness in (0.03 / length**2, 0.1)]
        if not same_row.all():
            kernels += [(0.5, 1.0 * same_row + (apart == 0) + roughness * identity) for roughness in (0.003, 0.05)]
        return kernels

    def shrunk(
        self, estimates: Floats, variances: Floats, offsets: Floats | None = None, power: int = 1
    ) -> tuple[Floats, float]:
        """The posterior means, and the share of the error variance that is left.

        Args:
            variances: of the estimates' errors; infinite for an entry without data.
            offsets: each row is one guess at the differences between the entries. They are averaged by evidence.
            power: that of the columns' correlation which the errors have: 1 for means, 2 for spreads.
        """
        count, known = len(estimates), np.isfinite(variances)
        if count < 2 or not known.any():
            return estimates, 1.0
        offsets = np.zeros((1, count)) if offsets is None else offsets
        errors = np.sqrt(np.where(known, variances, _UNKNOWN * variances[known].max()))
        correlation = np.where(np.outer(known, known), self._correlation**power, np.eye(count))
        root = errors[:, None] * np.linalg.cholesky(correlation)
        whiten = np.linalg.inv(root)
        residuals = estimates - offsets
        residuals = np.where(known, residuals, residuals[:, known].mean(axis=1, keepdims=True))
        typical = np.median(errors[known])
        widest = 5 * max(residuals.std(axis=1).max(), typical)
        sizes = np.geomspace(0.15 * typical, widest, 24)[:, None] ** 2  # the prior variance between entries
        logs, means, left = [], [], []
        for weight, kernel in self._kernels:
            strengths, axes = np.linalg.eigh(whiten @ kernel @ whiten.T)
            precision = 1 / (1 + sizes * np.maximum(strengths, 0))  # sizes × axes
            ones, seen = axes.T @ whiten.sum(axis=1), residuals @ whiten.T @ axes
            information = precision @ ones**2
            common = (seen * ones) @ precision.T / information  # offsets × sizes
            deviations = seen[:, None] - common[..., None] * ones
            misfit = (deviations**2 * precision).sum(axis=2) - np.log(precision).sum(axis=1) + np.log(information)
            logs.append(np.log(weight) - misfit / 2)
            means.append((offsets + residuals)[:, None] - (deviations * precision) @ (root @ axes).T)
            left.append(np.broadcast_to(1 - precision.mean(axis=1) * (count - 1) / count, misfit.shape))
        weights = normalised(np.ravel(logs))
        mean = weights @ np.reshape(means, (-1, count))
        # The errors' sizes depend on the estimates, which would bias the whole group. So its average stays as it is.
        mean -= ((mean - estimates) / errors)[known].sum() / (1 / errors[known]).sum()
        limited = np.clip(mean, estimates - _MOST_SHIFT * errors, estimates + _MOST_SHIFT * errors)
        return np.where(known, limited, mean), float(weights @ np.ravel(left))
