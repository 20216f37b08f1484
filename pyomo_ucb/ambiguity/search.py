"""The two one-dimensional searches that worst cases come down to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ucb.arrays import Floats


def tilt_to(radius: float, tilted: Callable[[float], tuple[Floats, float]], start: float = 1.0) -> Floats:
    """The point at which a convex distance reaches `radius` along the path `tilted(t) = (point, distance)`.

    The distance rises with t > 0, about as t². The answer mixes the two ends of a narrow bracket, so it is
    within the radius, and its error is of second order. A path that never gets there gives its far end.
    """
    ends: dict[bool, tuple[float, Floats, float]] = {}
    misses: dict[bool, float] = {}
    at, last, stride = float(np.log(start)), None, 1.0
    for _ in range(200):
        point, distance = tilted(float(np.exp(at)))
        beyond = distance > radius
        ends[beyond], misses[beyond] = (at, point, distance), float(np.log(max(distance, 1e-300) / radius))
        if len(ends) < 2:
            if abs(at) >= 690 or distance == radius:
                return point
            step = min(abs(misses[beyond]) / 2 * 1.02 + 1e-6, 8.0) * stride
            at, stride = float(np.clip(at - step if beyond else at + step, -690, 690)), 3 * stride
            continue
        (low, inner, near), (high, outer, far) = ends[False], ends[True]
        if ((radius - near) * (far - radius) <= 1e-12 * radius**2 and high - low < 1e-2) or high - low < 1e-9:
            break
        if last == beyond:  # the Illinois rule: it keeps both ends moving
            misses[not beyond] /= 2
        share = misses[False] / (misses[False] - misses[True])
        at, last = low + (high - low) * min(max(share, 1e-3), 1 - 1e-3), beyond
    (_, inner, near), (_, outer, far) = ends[False], ends[True]
    return inner + (outer - inner) * ((radius - near) / (far - near))


@dataclass(frozen=True)
class Response:
    """The best choice at some multiplier on a resource: what it gains, and how much of the budget it leaves."""

    choice: Any
    value: float
    left: float


def spend(respond: Callable[[float], Response], least: float, enough: float) -> list[tuple[float, Response]]:
    """The best mix of responses within the budget, over multipliers from `least`; `enough` is a guess at a high one.

    A lone response may leave part of the budget, which is then worth `least` a unit.
    """
    low = respond(least)
    if low.left >= 0:
        return [(1.0, low)]
    step = max(enough - least, 1e-9 * abs(least), 1e-300)
    while (high := respond(least + step)).left < 0 and step < 1e300:
        low, step = high, 8 * step
    for _ in range(200):
        multiplier = (low.value - high.value) / (high.left - low.left)
        middle, known = respond(multiplier), high.value + multiplier * high.left
        if middle.value + multiplier * middle.left <= known + 1e-12 * (abs(high.value) + abs(multiplier * high.left)):
            break
        if not low.left < middle.left < high.left:
            break
        low, high = (middle, high) if middle.left < 0 else (low, middle)
    share = high.left / (high.left - low.left)
    return [(share, low), (1 - share, high)]
