"""The distribution of a transformed capacity, for given values of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special
from scipy.optimize import elementwise

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import LOG_ROOT_2PI, NUMPY, log_normal_interval

_DEPTH = 14.0  # the mixing density is followed down to exp(-14) of its peak
_MOST_NODES = 160
_TABLE_SCORES = 12 * np.linspace(0, 1, 121)


class Law(NamedTuple):
    """``location + sigma * eps + normal * z``, with z standard normal and the arrays broadcast.

    eps is standard normal, or Student-t with ``nu`` degrees of freedom. z stands for a group's
    effect or an error of measurement. Specimens lie along the last axis.
    """

    location: Array
    sigma: Array
    normal: Array | None = None
    nu: Array | None = None

    def rows(self, which: Any) -> "Law":
        parts: Any = (p if p is None or p.shape[-1] == 1 else p[..., which] for p in self)
        return type(self)(*parts)

    def moved(self, shift: Array) -> "Law":
        return self._replace(location=self.location + shift)

    def mirrored(self) -> "Law":
        return self._replace(location=-self.location)

    def widened(self, sd: Array) -> "Law":
        if not sd.any():
            return self
        return self._replace(normal=sd if self.normal is None else np.hypot(self.normal, sd))

    @property
    def scale(self) -> Array:
        """The sd, if eps is normal."""
        return self.sigma if self.normal is None else np.sqrt(self.sigma**2 + self.normal**2)

    @property
    def variance(self) -> Array:
        excess = 0 if self.nu is None else self.sigma**2 * 2 / (self.nu - 2)
        return self.scale**2 + excess

    def log_pdf(self, values: Array) -> Array:
        error = values - self.location
        if self.nu is None:
            return -((error / (scale := self.scale)) ** 2) / 2 - (np.log(scale) + LOG_ROOT_2PI)
        if self.normal is not None:
            mixed = self._mixed(error, lambda z, sd: np.exp(-0.5 * z * z) / sd)
            return np.log(mixed) - LOG_ROOT_2PI
        constant = special.betaln(0.5, self.nu / 2) + np.log(self.nu) / 2 + np.log(self.sigma)
        return -(self.nu + 1) / 2 * np.log1p((error / self.sigma) ** 2 / self.nu) - constant

    def tail(self, values: Array) -> Array:
        """The probability of lying beyond the values, on their side of the location."""
        distance = np.abs(values - self.location)
        if self.nu is None:
            return special.ndtr(-distance / self.scale)
        if self.normal is None:
            return special.stdtr(self.nu, -distance / self.sigma)
        return self._mixed(distance, lambda z, sd: special.ndtr(-z))

    def log_cdf(self, values: Array) -> Array:
        if self.nu is None:
            return special.log_ndtr((values - self.location) / self.scale)
        tail = self.tail(values)
        with np.errstate(divide="ignore"):
            return np.where(values < self.location, np.log(tail), np.log1p(-tail))

    def log_probability(self, lower: Array, upper: Array) -> Array:
        """Of each specimen's limits: a density where they are equal."""
        equal, above, below = lower == upper, np.isinf(upper), np.isinf(lower)
        if equal.all():
            return self.log_pdf(lower)
        result = np.empty(np.broadcast_shapes(self.location.shape, lower.shape))
        if equal.any():
            result[..., equal] = self.rows(equal).log_pdf(lower[equal])
        if above.any():
            result[..., above] = self.rows(above).mirrored().log_cdf(-lower[above])
        if below.any():
            result[..., below] = self.rows(below).log_cdf(upper[below])
        if (rest := ~(equal | above | below)).any():
            result[..., rest] = self.rows(rest)._log_interval(lower[rest], upper[rest])
        return result

    def score(self, values: Array) -> Array:
        """The standard normal value with the same probability below it."""
        if self.nu is None:
            return (values - self.location) / self.scale
        return np.sign(self.location - values) * special.ndtri(self.tail(values))

    def at_score(self, z: Array) -> Array:
        if self.nu is None:
            return self.near_score(z)
        if self.normal is None:
            if self.nu.size > 1 or np.size(z) < 4 * len(_TABLE_SCORES):
                return self.near_score(z)
            standard = Law(np.zeros(1), np.ones(1), nu=self.nu)
            return self.location + self.sigma * np.sign(z) * standard._tabulated(np.abs(z))
        errors = self._replace(location=np.zeros(1))
        if all(part is None or part.size == 1 for part in errors):
            return self.location + np.sign(z) * errors._tabulated(np.abs(z))
        return self.location + np.sign(z) * errors._solved(np.minimum(np.abs(z), _TABLE_SCORES[-1]))

    def near_score(self, z: Array) -> Array:
        """``at_score``, but within a half of the error where a t and a normal are added."""
        if self.nu is None:
            return self.location + self.scale * z
        own = -self.sigma * special.stdtrit(self.nu, special.ndtr(-np.minimum(np.abs(z), 25)))
        own = own if self.normal is None else np.hypot(own, self.normal * z)
        return self.location + np.sign(z) * own

    def sample(self, rng: np.random.Generator) -> Array:
        shape = self.location.shape
        eps = rng.standard_normal(shape) if self.nu is None else rng.standard_t(self.nu, shape)
        values = self.location + self.sigma * eps
        return values if self.normal is None else values + self.normal * rng.standard_normal(shape)

    def _log_interval(self, lower: Array, upper: Array) -> Array:
        if self.nu is None:
            low, high = self.score(lower), self.score(upper)
            return log_normal_interval(NUMPY, low, high, (upper - lower) / self.scale)
        first, second = self.tail(lower), self.tail(upper)
        across = (lower < self.location) & (upper > self.location)
        mass = np.where(across, 1 - first - second, np.abs(first - second))
        by_density = self.log_pdf((lower + upper) / 2) + np.log(upper - lower)
        narrow = upper - lower < 1e-2 * self.scale
        return np.where(narrow, by_density, np.log(np.where(narrow, 1, mass)))

    def _mixed(self, error: Array, of_normal: Callable[[Array, Array], Array]) -> Array:
        """A t is a normal with a gamma precision. Trapezoids in its logarithm converge fast."""
        assert self.nu is not None and self.normal is not None
        depth = 2 * _DEPTH / self.nu
        reach = depth + np.sqrt(2 * depth)
        # A large error comes from a small precision, so the range follows it down.
        largest = np.abs(error).max(axis=0) if error.ndim > 2 else error
        far = np.log1p(np.minimum((largest / self.sigma) ** 2, 1e60) / self.nu)
        top = np.log1p(reach)
        span = top + np.minimum(reach, depth + 1) + far
        needed = np.nan_to_num(span * np.sqrt((self.nu + 1) / 2) / 0.8, posinf=0).max()
        count = int(np.clip(needed, 8, _MOST_NODES))
        total = weights = np.zeros(1)
        for share in np.linspace(0, 1, count + 1):
            precision = np.exp(log_precision := top - share * span)
            weight = np.exp(self.nu / 2 * (log_precision - precision + 1))
            sd = np.sqrt(self.sigma**2 / precision + self.normal**2)
            total, weights = total + weight * of_normal(error / sd, sd), weights + weight
        return total / weights

    def _tabulated(self, z: Array) -> Array:
        distances = self.near_score(_TABLE_SCORES).ravel()
        scores, unit = self.score(distances).ravel(), self.scale.item()
        if not (np.isfinite(scores).all() and (np.diff(scores) > 0).all()):
            return self.near_score(z)
        spline = interpolate.CubicSpline(scores, np.arcsinh(distances / unit))
        return unit * np.sinh(spline(np.minimum(z, scores[-1])))

    def _solved(self, z: Array) -> Array:
        def excess(ratio: Array, z: Array, near: Array, *parts: Array) -> Array:
            return Law(np.zeros(1), *parts).score(ratio * near) - z

        z = np.maximum(z, 1e-6)
        near = self.near_score(z)
        found = elementwise.find_root(
            excess, (0.5, 2.0), args=(z, near, *self[1:]), tolerances={"xatol": 1e-9}
        )
        return near * np.where(found.success, found.x, np.nan)
