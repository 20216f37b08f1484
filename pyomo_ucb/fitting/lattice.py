"""Points that fill the unit cube more evenly than random ones do."""

import numpy as np

from pyomo_ucb.arrays import Floats

_CANDIDATES = 32  # generators that are tried for each coordinate


def lattice_points(count: int, width: int, rng: np.random.Generator) -> Floats:
    """A randomly shifted rank-1 lattice, whose generators are chosen one coordinate at a time.

    Unlike Sobol's points, it is balanced for any count. Each generator is the candidate with the least worst-case
    error of integration (the random component-by-component construction), which here stresses pairs of coordinates.
    """
    numbers = np.arange(count)
    coprime = numbers[np.gcd(numbers, count) == 1]
    fractions = numbers / count
    kernel = 1 + 20 * (fractions**2 - fractions + 1 / 6) / max(width, 4)
    product, points = np.ones(count), np.empty((count, width))
    for at in range(width):
        candidates = np.outer(rng.choice(coprime, _CANDIDATES), numbers) % count
        best = candidates[np.argmin(np.round(kernel[candidates] @ product, 6))]
        product *= kernel[best]
        points[:, at] = ((best + rng.integers(count)) % count + 0.5) / count
    return points
