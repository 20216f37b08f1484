"""How the columns move together: a Gaussian or Student copula whose correlations are shrunk toward simple patterns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, ndtr, ndtri, stdtrit

from pyomo_ucb.arrays import Floats, Ints
from pyomo_ucb.fitting.lattice import lattice_points
from pyomo_ucb.fitting.pooling import normalised

_STRENGTHS = np.geomspace(0.1, 300, 14)  # of the prior, in observations for each column
_DEGREES = {np.inf: 0.6, 12.0: 0.1, 6.0: 0.15, 3.5: 0.15}  # of freedom, with their prior probabilities
_WIDEST = 600  # columns in one copula
_FACTORS = (1, 2, 3, 5, 8)
_LEAST_EIGENVALUE = 1e-4
_DRAWS_A_COORDINATE = 16  # with fewer, a lattice runs out of good generators, and the other coordinates are random


@dataclass(frozen=True)
class Copula:
    """`degrees` of freedom are infinite for the Gaussian."""

    correlation: Floats
    degrees: float
    pattern: str

    def among(self, columns: Ints) -> Floats:
        """The correlations within one group."""
        return self.correlation[np.ix_(columns, columns)]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """So many rows, of which only the order within each column has a meaning."""
        width = len(self.correlation)
        even = min(width + 1, 1 + count // _DRAWS_A_COORDINATE)
        uniform = lattice_points(count, even, rng)
        normal = np.hstack([ndtri(uniform[:, 1:]), rng.normal(size=(count, width + 1 - even))])
        if count > 4 * width + 4:  # the draws then get exactly the correlations that were fitted
            normal -= normal.mean(axis=0)
            normal = np.linalg.solve(np.linalg.cholesky(normal.T @ normal), normal.T).T
        # Cholesky's factor is unique, unlike eigenvectors, so that rounding cannot change the draws.
        draws = normal @ np.linalg.cholesky(self.correlation).T
        if self.degrees < np.inf:
            draws /= np.sqrt(chdtri(self.degrees, uniform[:, :1]))
        return draws


@dataclass(frozen=True)
class NestedCopula:
    """For very many columns: a copula for each block of them, and one for the blocks' totals.

    Its work grows in proportion to the number of columns, and not as the cube.
    """

    blocks: list[tuple[Ints, Copula]]
    totals: Copula

    @property
    def degrees(self) -> float:
        return self.blocks[0][1].degrees

    @property
    def pattern(self) -> str:
        return self.blocks[0][1].pattern

    def among(self, columns: Ints) -> Floats:
        members, copula = next(block for block in self.blocks if columns[0] in block[0])
        return copula.among(np.searchsorted(members, columns))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        draws = np.empty((count, sum(len(members) for members, _ in self.blocks)))
        for (members, copula), wanted in zip(self.blocks, ranks(self.totals.draw(count, rng)).T, strict=True):
            own = copula.draw(count, rng)
            draws[:, members] = own[np.argsort(own.sum(axis=1))[wanted]]
        return draws


def ranks(rows: Floats) -> Ints:
    """Within each column, from 0."""
    return np.argsort(np.argsort(rows, axis=0, kind="stable"), axis=0)


def normal_scores(rows: Floats) -> Floats:
    """For each value, the mean of a standard normal variable over its share of the ranks. Ties share one."""
    scores = np.empty(rows.shape)
    for at, values in enumerate(rows.T):
        _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        density = np.exp(-(ndtri(np.r_[0, np.cumsum(counts)] / len(rows)) ** 2) / 2) / np.sqrt(2 * np.pi)
        scores[:, at] = (-np.diff(density) * len(rows) / counts)[which]
    return scores


def fit_copula(scores: Floats, groups: Sequence[Ints]) -> Copula | NestedCopula:
    """From `normal_scores`. The `groups` of columns are those that are pooled."""
    if scores.shape[1] <= _WIDEST:
        return _one_copula(scores, groups)
    blocks, block_of = [], np.cumsum([len(group) for group in groups]) // (_WIDEST // 2)
    for number in np.unique(block_of):
        own = [groups[at] for at in np.flatnonzero(block_of == number).tolist()]
        members = np.sort(np.concatenate(own))
        blocks.append((members, _one_copula(scores[:, members], [np.searchsorted(members, each) for each in own])))
    totals = np.column_stack([scores[:, members].sum(axis=1) for members, _ in blocks])
    return NestedCopula(blocks, _one_copula(normal_scores(totals), [np.arange(len(blocks))]))


def _one_copula(scores: Floats, groups: Sequence[Ints]) -> Copula:
    """Each pattern is the mean of an inverse Wishart prior; they are averaged by evidence."""
    count, width = scores.shape
    if width == 1:
        return Copula(np.eye(1), np.inf, "")
    sizes = np.sqrt((scores**2).mean(axis=0))
    standard = scores / np.maximum(sizes, 1e-9)
    sample = standard.T @ standard / count
    np.fill_diagonal(sample, 1.0)
    # Rare events that coincide by chance would look like strong evidence, so ties are broken at random for that.
    places = np.lexsort((np.random.default_rng(0).random(scores.shape), scores), axis=0).argsort(axis=0)
    untied = normal_scores(np.arange(count, dtype=float)[:, None])[places, 0]
    untied /= untied.std()
    names, targets, logs = [], [], []
    for name, target, penalty in _patterns(sample, groups, count):
        names.append(name)
        targets.append(target)
        logs.append(_evidence(untied, target) - penalty)
    weights = normalised(np.ravel(logs)).reshape(len(targets), -1)
    trust = _STRENGTHS * width / (_STRENGTHS * width + count)
    shrunk = np.tensordot(weights @ trust, targets, 1) + (weights @ (1 - trust)).sum() * sample
    # Ties hide part of a correlation: for a yes-or-no column, much of it.
    visible = np.clip(sizes, 0.6, 1.0)
    correlation = _valid(shrunk / np.outer(visible, visible))
    is_smooth = sizes > 0.9
    degrees = _degrees(scores[:, is_smooth], correlation[np.ix_(is_smooth, is_smooth)])
    return Copula(correlation, degrees, names[int(weights.sum(axis=1).argmax())])


def _valid(matrix: Floats) -> Floats:
    """A positive definite correlation matrix with about these entries off the diagonal."""
    matrix = np.clip(matrix, -1, 1)
    np.fill_diagonal(matrix, 1.0)
    sizes, axes = np.linalg.eigh(matrix)
    matrix = (axes * np.maximum(sizes, _LEAST_EIGENVALUE)) @ axes.T
    scale = np.sqrt(np.diag(matrix))
    return matrix / np.outer(scale, scale)


def _patterns(sample: Floats, groups: Sequence[Ints], count: int) -> Iterator[tuple[str, Floats, float]]:
    """Simple correlation matrices near the sample's, each with the log evidence that its parameters cost."""
    width = len(sample)
    off_diagonal, each_parameter = ~np.eye(width, dtype=bool), np.log(1 + 0.15 * count) / 2 + 0.5
    yield "about independent", np.eye(width), 0.0

    def averaged(classes: Ints) -> tuple[Floats, float]:
        """The sample's mean within each class of pairs."""
        pairs = np.bincount(classes[off_diagonal], minlength=classes.max() + 1)
        means = np.bincount(classes[off_diagonal], sample[off_diagonal], len(pairs)) / np.maximum(pairs, 1)
        return _valid(means[classes]), float((np.log(1 + 0.08 * count * pairs[pairs > 0]) / 2).sum())

    group, place = np.empty(width, dtype=int), np.empty(width, dtype=int)
    for number, members in enumerate(groups):
        group[members], place[members] = number, np.arange(len(members))
    blocks = np.minimum(group[:, None], group) * len(groups) + np.maximum(group[:, None], group)
    lags = np.abs(place[:, None] - place)
    common, cost = averaged(blocks)
    yield "about equally correlated", common, cost
    if len(groups) > 1:
        yield "correlated by index", *averaged(2 * blocks + (lags == 0))
    if (is_next := (lags == 1) & (group[:, None] == group)).sum() > 4:
        near, same = float(sample[is_next].mean()), group[:, None] == group
        for floor in (0.0, near / 3, 2 * near / 3) if near > 0 else (0.0,):
            decay = floor + (1 - floor) * ((near - floor) / (1 - floor)) ** lags
            yield "correlated with their neighbours", _valid(np.where(same, decay, common)), cost + 2
    sizes, axes = np.linalg.eigh(sample)
    for factors in (each for each in _FACTORS if 3 * each < min(width + 1, count)):
        noise = max(sizes[:-factors].mean(), 0.0)
        loadings = axes[:, -factors:] * np.sqrt(sizes[-factors:] - noise)
        target = loadings @ loadings.T
        scale = np.sqrt(np.maximum(np.diag(target) / 0.98, 1.0))
        target /= np.outer(scale, scale)
        np.fill_diagonal(target, 1.0)
        yield "driven by common factors", target, factors * (width - (factors - 1) / 2) * each_parameter


def _evidence(standard: Floats, target: Floats) -> Floats:
    """The log marginal likelihood, up to a constant, at each strength of a prior whose mean is `target`."""
    count, width = standard.shape
    root = np.linalg.cholesky(target)
    white = np.linalg.solve(root, standard.T)
    sizes = np.maximum(np.linalg.eigvalsh(white @ white.T if width < count else white.T @ white), 0)
    strength, count = _STRENGTHS[:, None] * width, count - 1
    degrees = strength + width + 1
    gammas = gammaln((degrees + count - np.arange(width)) / 2) - gammaln((degrees - np.arange(width)) / 2)
    misfit = ((degrees + count) * np.log1p(sizes / strength)).sum(axis=1) + count * width * np.log(strength[:, 0])
    return gammas.sum(axis=1) - misfit / 2 - count * np.log(np.diag(root)).sum()


def _degrees(scores: Floats, correlation: Floats) -> float:
    """The degrees of freedom, whose reciprocal is its posterior mean. Few mean that extremes come together."""
    width = scores.shape[1]
    if width < 2:
        return np.inf
    whiten, grid = np.linalg.inv(np.linalg.cholesky(correlation)), np.linspace(-4.5, 4.5, 91)
    logs = [-(((scores @ whiten.T) ** 2).sum() - (scores**2).sum()) / 2]
    for degrees in list(_DEGREES)[1:]:
        values = np.interp(scores, grid, stdtrit(degrees, ndtr(grid)))
        joint = -(degrees + width) / 2 * np.log1p(((values @ whiten.T) ** 2).sum(axis=1) / degrees)
        apart = -(degrees + 1) / 2 * np.log1p(values**2 / degrees).sum(axis=1)
        constant = gammaln((degrees + width) / 2) + (width - 1) * gammaln(degrees / 2)
        logs.append((joint - apart + constant - width * gammaln((degrees + 1) / 2)).sum())
    reciprocal = normalised(np.log(list(_DEGREES.values())) + logs) @ (1 / np.array(list(_DEGREES)))
    return float(1 / reciprocal) if reciprocal > 0.04 else np.inf
