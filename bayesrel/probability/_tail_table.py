"""The far tail of a distribution, tabulated by integrating its density inwards from the end."""

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from bayesrel._arguments import Array

START = 4.0  # the normal score at which a table takes over
_DEPTHS = np.expm1(np.linspace(0, math.log(301), 2000))


class TailTable:
    """Places are indexed by depth: the logarithm of a distance, from the start or to the end."""

    def __init__(self, start: float, end: float, length: float) -> None:
        self.start, self.end, self.length = start, end, math.copysign(length, end - start)

    def place(self, depth: Array) -> Array:
        if math.isfinite(self.end):
            return self.end - (self.end - self.start) * np.exp(-depth)
        return self.start + self.length * np.expm1(depth)

    def stretch(self, depth: Array) -> Array:
        if math.isfinite(self.end):
            return abs(self.end - self.start) * np.exp(-depth)
        return abs(self.length) * np.exp(depth)

    def fill(self, depths: Array, scores: Array) -> None:
        self._depth_at = _continued(scores, depths)
        self._score_at = _continued(depths, scores)

    def value(self, score: Array) -> Array:
        return self.place(self._depth_at(score))

    def score(self, x: Array) -> Array:
        if math.isfinite(self.end):
            return self._score_at(-np.log(np.maximum((self.end - x) / (self.end - self.start), 0)))
        return self._score_at(np.log1p((x - self.start) / self.length))


def tail_table(pdf: Callable[[Array], Array], start: float, end: float) -> TailTable | None:
    """None if the density does not give back the probability known to lie beyond ``start``."""
    mass = special.ndtr(-START)
    table = TailTable(start, end, float(mass / pdf(np.array([start]))[0]))
    # Close to a finite end, rounding blurs the distance to it.
    depths = _DEPTHS[table.stretch(_DEPTHS) > (1e-10 * abs(end) if math.isfinite(end) else 0)]
    if len(depths) < 10:
        return None
    nodes, weights = np.polynomial.legendre.leggauss(5)
    half = np.diff(depths)[:, None] / 2
    inner = depths[:-1, None] + half * (1 + nodes)
    try:
        density = pdf(table.place(inner).ravel()).reshape(inner.shape) * table.stretch(inner)
    except (ArithmeticError, RuntimeError, ValueError):
        return None
    usable = np.logical_and.accumulate((np.isfinite(density) & (density > 1e-290)).all(axis=1))
    count = int(usable.sum())
    if count < 10:
        return None
    last, before = density[count - 1, -1], density[count - 5, -1]
    decay = np.log(before / last) / (inner[count - 1, -1] - inner[count - 5, -1])
    rest = (
        last * np.exp(-decay * (depths[count] - inner[count - 1, -1])) / decay if decay > 0 else 0
    )
    beyond = np.cumsum(((density * half) @ weights)[count - 1 :: -1])[::-1] + rest
    scores = -special.ndtri(beyond)
    if not (abs(beyond[0] / mass - 1) < 1e-4 and (np.diff(scores) > 0).all()):
        return None
    table.fill(depths[:count], scores)
    return table


def _continued(x: Array, y: Array) -> Callable[[Array], Array]:
    """A spline that goes on as a straight line."""
    spline = interpolate.CubicSpline(x, y)
    slope = (y[-1] - y[-5]) / (x[-1] - x[-5])
    return lambda at: spline(np.minimum(at, x[-1])) + slope * np.maximum(at - x[-1], 0)
