"""P(Z <= upper) for correlated standard normals, by conditioning on one variable after another."""

import math
from functools import cached_property

import numpy as np
from scipy import optimize, special

from bayesrel._arguments import Array
from bayesrel.probability._bivariate import FAR
from bayesrel.probability._marginal import mean_beyond

_NO_VARIANCE = 1e-11
_SOFTNESS = 0.1  # stands for a conditional sd of nil, in the search for the tilt alone


def conditional_marginals(upper: Array, correlation: Array) -> float:
    """The product of conditional marginals (Pandey, 1998), which takes each of them for normal."""
    limits, covariance, total = np.clip(upper, -FAR, FAR), correlation.copy(), 1.0
    while len(limits) and total:
        sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-24))
        first = int(np.argmin(limits / sds))
        score, rest = min(limits[first] / sds[first], FAR), np.arange(len(limits)) != first
        total *= special.ndtr(score)
        shift, link = mean_beyond(-score), covariance[first, rest] / sds[first]
        limits = limits[rest] + link * shift
        covariance = covariance[rest][:, rest] - np.outer(link, link) * shift * (shift + score)
    return float(total)


class Orthant:
    """Sequentially conditioned importance sampling (Ambartzumian et al., 1998) of ``rows @ u``.

    The rows are unit vectors in a space of independent normals, and may depend on each other. The
    tightest limit goes first (Genz, 1992), and each variable is drawn around the mean that gives
    the most even weights (Botev, 2017).
    """

    def __init__(self, rows: Array, upper: Array) -> None:
        upper, rest, axes, pivots = np.clip(upper, -FAR, FAR), rows.copy(), [], []
        expected, self._stage = np.zeros(len(rows)), np.full(len(rows), -1)
        while (waiting := np.flatnonzero(self._stage < 0)).size:
            sds = np.linalg.norm(rest[waiting], axis=1)
            scores = (upper - expected)[waiting] / sds
            pivots.append(waiting[scores.argmin()])
            axes.append(rest[pivots[-1]] / sds[scores.argmin()])
            along = rest @ axes[-1]
            rest -= np.outer(along, axes[-1])
            expected -= along * mean_beyond(-min(scores.min(), FAR))
            self._stage[waiting[(rest[waiting] ** 2).sum(axis=1) < _NO_VARIANCE]] = len(axes) - 1
        self.axes = np.reshape(axes, (len(axes), rows.shape[1]))
        self._factor, self._upper, self._pivots = rows @ self.axes.T, upper, pivots

    def draw(self, unit: Array) -> tuple[Array, Array]:
        """From points in the unit cube: coordinates along ``axes``, and their weights."""
        z, logs = np.zeros((len(self.axes), len(unit))), np.zeros(len(unit))
        for k, tilt in enumerate(self._tilts):
            rows = np.flatnonzero(self._stage == k)
            slopes = self._factor[rows, k]
            ends = (self._upper[rows, None] - self._factor[rows, :k] @ z[:k]) / slopes[
                :, None
            ] - tilt
            low = ends[slopes < 0].max(axis=0, initial=-np.inf)
            z[k], log_mass = _truncated(low, ends[slopes > 0].min(axis=0), unit[:, k])
            logs += log_mass - tilt * z[k] - tilt**2 / 2
            z[k] += tilt
        return z.T, np.exp(logs)

    @cached_property
    def _tilts(self) -> Array:
        size = len(self.axes)
        if size < 2:
            return np.zeros(size)
        others = np.setdiff1d(np.arange(len(self._upper)), self._pivots)
        factor, upper = (x[[*self._pivots, *others]] for x in (self._factor, self._upper))
        sds = np.append(np.maximum(factor.diagonal(), 1e-3), np.full(len(others), _SOFTNESS))
        links, limits = np.tril(factor, -1) / sds[:, None], upper / sds
        own, eye = np.eye(len(limits), size), np.eye(size)

        def saddle(both: Array) -> tuple[Array, Array]:
            point, tilts = np.split(both, 2)
            scores = np.minimum(limits - links @ point - own @ tilts, FAR)
            pull = mean_beyond(-scores)
            change = np.clip(pull * (pull + scores), 0, 1)[:, None] * np.hstack([links, own])
            residuals = np.append(tilts + pull @ links, point - tilts + pull[:size])
            return residuals, np.block([[0 * eye, eye], [eye, -eye]]) + np.vstack(
                [links.T @ change, change[:size]]
            )

        found = optimize.root(saddle, np.zeros(2 * size), jac=True)
        if not np.abs(found.fun).max() < 1e-2:
            found = optimize.root(saddle, np.zeros(2 * size), jac=True, method="lm")
        # Any tilt leaves the estimate unbiased. The last variable has nothing left to aim for.
        settled = np.abs(found.fun).max() < 1e-2
        return np.append(found.x[size:-1], 0) if settled else np.zeros(size)


def _truncated(low: Array, high: Array, unit: Array) -> tuple[Array, Array]:
    """Normal values between the ends, and the log of the probability there."""
    if np.isneginf(low).all():
        log_mass = special.log_ndtr(high)
        return special.ndtri_exp(log_mass + np.log(unit)).clip(-1e3, 1e3), log_mass
    mirrored = low > -high
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    top = special.log_ndtr(high)
    share = -np.expm1(np.minimum(special.log_ndtr(low) - top, 0))
    values = special.ndtri_exp(top + np.log1p(-share * unit)).clip(-1e3, 1e3)
    log_share = np.log(share, out=np.full(len(share), -math.inf), where=share > 0)
    return np.where(mirrored, -values, values), top + log_share
