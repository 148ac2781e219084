"""The predictive distribution of ``terms @ theta + sigma * eps``, accurate far into its tails.

A small predictive probability comes from the posterior's own tail, which holds few draws. So
without a closed form it is integrated by importance sampling, with extra proposals at the peaks
of the integrand. All proposals are pooled into one weighted sample, which keeps a curve monotone.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayesrel._arguments import Array
from bayesrel.calibration._density import BATCH_CELLS, Density
from bayesrel.calibration._design import triangle_of
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._importance import Proposal, Weighted, quadrature_sample
from bayesrel.calibration._peak import find_peak
from bayesrel.calibration._posterior import Posterior
from bayesrel.errors import ConvergenceError

NEGLIGIBLE = 1e-30  # an integrated probability below this is reported as zero
_BULK_POINTS, _MORE_POINTS = 4096, 8192
_MOST_PROPOSALS, _TRIES = 24, 3
# Relative standard errors of a probability: what the integral aims for, and when to warn.
_CDF_ERROR, _CDF_DOUBT = 0.015, 0.03
# A tenth in a tail probability moves its quantile by only a few hundredths of an sd.
_QUANTILE_ERROR = 0.1


class Estimate(NamedTuple):
    values: Array
    errors: Array  # relative standard errors of the probabilities
    doubts: list[str]


class _Mixture(NamedTuple):
    """Normal distributions with weights. ``means`` is (point,) or (specimen, point)."""

    means: Array
    sigmas: Array
    log_weights: Array
    inflation: float = 1.0  # of the variance, for draws that are not independent

    def log_cdf(self, values: Array) -> tuple[Array, Array]:
        """With the relative standard error of a self-normalised estimate."""
        terms = self.log_weights + special.log_ndtr((values[:, None] - self.means) / self.sigmas)
        largest = terms.max(axis=-1, keepdims=True)
        shares = np.exp(terms - largest)
        total = shares.sum(axis=-1, keepdims=True)
        deviations = shares / total - np.exp(self.log_weights)
        return (largest + np.log(total))[:, 0], np.sqrt(
            self.inflation * np.sum(deviations**2, axis=-1)
        )

    def quantile(self, probability: float) -> Array:
        means, weights = np.atleast_2d(self.means), np.exp(self.log_weights)
        z = special.ndtri(probability)

        def excess(value: Array, row: Array) -> Array:
            cdf = special.ndtr((value[:, None] - means[row]) / self.sigmas) @ weights
            # On the probit scale the function is almost straight.
            return special.ndtri(np.clip(cdf, 1e-308, 1 - 1e-16)) - z

        each = means + z * self.sigmas
        found = elementwise.find_root(
            excess,
            (each.min(axis=1), each.max(axis=1)),
            args=(np.arange(len(means)),),
            tolerances={"fatol": 1e-6},
        )
        if not found.success.all():
            raise ConvergenceError(f"the predictive quantile at {probability:g} was not found")
        return found.x


class _Sample(NamedTuple):
    values: Array  # (point, parameter)
    log_weights: Array
    inflation: float = 1.0

    @classmethod
    def weighted(cls, density: Density, points: Array, log_weights: Array) -> "_Sample":
        # Points of no weight can have a sigma that has overflowed.
        counts = log_weights > log_weights.max() - 600
        return cls(density.parameters(points[counts]), special.log_softmax(log_weights[counts]))

    def mixture(self, terms: Array) -> _Mixture:
        means = terms @ self.values[:, :-1].T
        return _Mixture(means, self.values[:, -1], self.log_weights, self.inflation)


class _Pool:
    """One specimen's weighted sample, which grows where its lower tail needs more points."""

    def __init__(self, density: Density, start: Weighted, terms: Array) -> None:
        self.density, self.terms = density, terms
        self.proposals = [(start.proposal, len(start.points))]
        self.points, self.log_density = start.points, start.log_density
        self.log_proposals = self._log_shares(self.points)[0]
        self.rng = np.random.default_rng(1)

    @property
    def full(self) -> bool:
        return len(self.proposals) >= _MOST_PROPOSALS

    def _log_shares(self, points: Array, first: int = 0) -> list[Array]:
        return [np.log(count) + each.log_density(points) for each, count in self.proposals[first:]]

    def mixture(self) -> _Mixture:
        log_weights = self.log_density - self.log_proposals
        return _Sample.weighted(self.density, self.points, log_weights).mixture(self.terms)

    def extend_to(self, values: Array) -> int:
        """Make the CDF accurate at descending values. Returns how many are not negligible."""
        mixture = self.mixture()
        for place, value in enumerate(values):
            for _ in range(_TRIES):
                log_cdf, error = mixture.log_cdf(np.array([value]))
                if error[0] <= _CDF_ERROR or self.full:
                    break
                self.add_points_for(value)
                mixture = self.mixture()
            if log_cdf[0] < np.log(NEGLIGIBLE) and error[0] < 0.2:
                return place
        return len(values)

    def add_points_for(self, value: float) -> None:
        def log_integrand(u: Array) -> Array:
            values = self.density.parameters(u)
            with np.errstate(all="ignore"):
                z = (value - values[:, :-1] @ self.terms) / values[:, -1]
                return self.density(u) + special.log_ndtr(z)

        peak = find_peak(log_integrand, self.density.size)
        proposal = Proposal.about(peak.mode, peak.root) if peak.converged else self.proposals[0][0]
        points = proposal.sample(_MORE_POINTS, self.rng)
        self.proposals.append((proposal, len(points)))
        # Each point is weighted as if it came from the mixture of all the proposals.
        old = np.logaddexp(self.log_proposals, self._log_shares(self.points, first=-1)[0])
        self.log_proposals = np.append(old, np.logaddexp.reduce(self._log_shares(points)))
        self.points = np.vstack([self.points, points])
        self.log_density = np.append(self.log_density, self.density(points))


class Predictive:
    def __init__(self, posterior: Posterior, draws: Draws) -> None:
        self.posterior, self.draws = posterior, draws

    @cached_property
    def _weighted(self) -> Weighted | None:
        density, at_mode, _ = self.posterior.whitened
        return quadrature_sample(density) if at_mode else None

    @cached_property
    def _sample(self) -> _Sample:
        """A small sample for the bulk. Evenly spread points err less than the fit's draws."""
        if self._weighted:
            points, log_weights = self._weighted.points, self._weighted.log_weights
            density = self.posterior.density
            return _Sample.weighted(density, points[:_BULK_POINTS], log_weights[:_BULK_POINTS])
        count = len(self.draws.pooled)
        return _Sample(self.draws.pooled, np.full(count, -np.log(count)), count / self.draws.ess)

    def _rival_doubts(self, terms: Array, values: Array, probabilities: Array | float) -> list[str]:
        """A faint second peak can hold most of a far tail, unseen by any error estimate."""
        for parameters, share in self.posterior.whitened.rivals:
            part = share * special.ndtr((values - terms @ parameters[:-1]) / parameters[-1])
            if (part > np.maximum(_CDF_DOUBT * probabilities, NEGLIGIBLE)).any():
                return [
                    "a prior conflicts with the tests, and a second peak of the posterior weighs "
                    "on the predictive tail, which may be too light. Check the priors"
                ]
        return []

    def variance(self, terms: Array) -> Array:
        if self.posterior.exact:
            return self.posterior.exact.predictive_variance(terms)
        if self.posterior.tail_order <= 2:
            return np.full(len(terms), np.inf)
        theta, sigma = self.draws.pooled[:, :-1], self.draws.pooled[:, -1]
        root = triangle_of(theta - theta.mean(axis=0)) / np.sqrt(len(theta) - 1)
        return np.sum((terms @ root.T) ** 2, axis=1) + np.mean(sigma**2)

    def cdf(self, terms: Array, values: Array) -> Estimate:
        """For one specimen, at several values."""
        if self.posterior.exact:
            exact = self.posterior.exact.predictive_cdf(terms, values)
            return Estimate(exact, np.zeros(len(values)), [])
        pool = self._weighted and _Pool(self.posterior.density, self._weighted, terms)
        wanted = np.argsort(-values)[: np.isfinite(values).sum()]
        if pool:
            wanted = wanted[: pool.extend_to(values[wanted])]
        mixture = pool.mixture() if pool else self._sample.mixture(terms)
        log_cdf, errors = np.full(len(values), -np.inf), np.zeros(len(values))
        for batch in _batches(len(wanted), len(mixture.sigmas)):
            log_cdf[wanted[batch]], errors[wanted[batch]] = mixture.log_cdf(values[wanted[batch]])
        cdf = np.exp(np.minimum(log_cdf, 0.0))
        doubts = self._rival_doubts(terms, values, cdf)
        if (rough := errors > _CDF_DOUBT).any():
            doubts.append(
                f"predictive probabilities of {cdf[rough].max():.2g} and below could not be "
                f"integrated well (errors of {errors[rough].min():.0%} or more), and may be too low"
            )
        return Estimate(cdf, errors, doubts)

    def quantile(self, terms: Array, probability: float) -> Estimate:
        """For several specimens, at one probability."""
        values, errors = np.empty(len(terms)), np.zeros(len(terms))
        if self.posterior.exact:
            return Estimate(
                self.posterior.exact.predictive_quantile(terms, probability), errors, []
            )
        # The upper tail is the lower tail of the negative.
        sign, tail = (1.0, probability) if probability <= 0.5 else (-1.0, 1 - probability)
        sample = self._sample
        for batch in _batches(len(terms), len(sample.values)):
            mixture = sample.mixture(sign * terms[batch])
            values[batch] = mixture.quantile(tail)
            errors[batch] = mixture.log_cdf(values[batch])[1]
        for row in np.flatnonzero(errors > _QUANTILE_ERROR):
            if not self._weighted:
                break
            pool = _Pool(self.posterior.density, self._weighted, sign * terms[row])
            while errors[row] > _CDF_DOUBT and not pool.full:
                pool.add_points_for(values[row])
                mixture = pool.mixture()
                value = mixture.quantile(tail)
                values[row], errors[row] = value[0], mixture.log_cdf(value)[1][0]
        doubts = self._rival_doubts(sign * terms, values, tail)
        if (errors > _QUANTILE_ERROR).any():
            doubts.append(
                f"the predictive quantile at {probability:g} lies further out than the posterior "
                "could be integrated, and may be too close to the median"
            )
        return Estimate(sign * values, errors, doubts)


def _batches(count: int, width: int) -> Iterator[slice]:
    step = max(1, 2 * BATCH_CELLS // width)
    return (slice(start, start + step) for start in range(0, count, step))
