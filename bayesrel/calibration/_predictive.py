"""The predictive distribution of the transformed capacity, accurate far into its tails.

A small predictive probability comes from the posterior's own tail, which holds few draws. So
without a closed form it is integrated by importance sampling, with extra proposals at the peaks
of the integrand. All proposals are pooled into one weighted sample, which keeps a curve monotone.
"""

from collections.abc import Iterator, Sized
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from bayesrel._arguments import Array
from bayesrel.calibration._density import Target
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._importance import Proposal, Weighted, quadrature_sample
from bayesrel.calibration._law import Law
from bayesrel.calibration._peak import find_peak
from bayesrel.calibration._point import with_typical_nu
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._predictors import Predictors, batches
from bayesrel.errors import ConvergenceError
from bayesrel.probability._designs import unit_points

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
    """Distributions with weights. The law's arrays are (point, specimen)."""

    law: Law
    log_weights: Array
    inflation: float = 1.0  # of the variance, for draws that are not independent

    def log_cdf(self, values: Array) -> tuple[Array, Array]:
        """With the relative standard error of a self-normalised estimate."""
        log_weights = self.log_weights[:, None]
        terms = log_weights + _log_cdf(self.law, values)
        largest = np.maximum(terms.max(axis=0), -1e300)
        shares = np.exp(terms - largest)
        total = np.maximum(shares.sum(axis=0), 1e-300)
        deviations = shares / total - np.exp(log_weights)
        return largest + np.log(total), np.sqrt(self.inflation * np.sum(deviations**2, axis=0))

    def quantile(self, probability: float) -> Array:
        """For a probability of up to a half."""
        law, weights, z = self.law, np.exp(self.log_weights), special.ndtri(probability)

        def excess(value: Array, row: Array) -> Array:
            part = law.rows(row)
            tail = part.tail(value)
            cdf = weights @ np.nan_to_num(np.where(value < part.location, tail, 1 - tail), nan=1.0)
            # On the probit scale the function is almost straight.
            return special.ndtri(np.clip(cdf, 1e-308, 1 - 1e-16)) - z

        each = law.near_score(np.array(z))
        margin = (law.location - each) / 2 if law.nu is not None else 1e-9 * law.scale
        found = elementwise.find_root(
            excess,
            (np.nanmin(each - margin, axis=0), np.nanmax(each + margin, axis=0)),
            args=(np.arange(each.shape[1]),),
            tolerances={"fatol": 1e-6},
        )
        if not found.success.all():
            raise ConvergenceError(f"the predictive quantile at {probability:g} was not found")
        return found.x


def _log_cdf(law: Law, values: Array) -> Array:
    """Where the base has no value, the specimen counts as failed."""
    with np.errstate(all="ignore"):
        logs = law.log_cdf(values)
    return np.where(np.isnan(logs), 0.0, logs)


class _Side(NamedTuple):
    """Specimens, and which of their tails is wanted. The upper is the lower of the negative."""

    predictors: Predictors
    sign: float = 1.0

    def law(self, values: Array) -> Law:
        with np.errstate(all="ignore"):
            law = self.predictors.law(values)
        return law if self.sign > 0 else law.mirrored()


class _Sample(NamedTuple):
    values: Array  # (point, parameter)
    log_weights: Array
    inflation: float = 1.0

    @classmethod
    def weighted(cls, values: Array, log_weights: Array) -> "_Sample":
        # Points of no weight can have a sigma that has overflowed.
        counts = log_weights > log_weights.max() - 600
        return cls(values[counts], special.log_softmax(log_weights[counts]))

    def mixture(self, side: _Side) -> _Mixture:
        return _Mixture(side.law(self.values), self.log_weights, self.inflation)


class _Scored(NamedTuple):
    """A posterior with one more coordinate: the normal score of a known group's effect."""

    inner: Target

    @property
    def size(self) -> int:
        return self.inner.size + 1

    def parameters(self, u: Array) -> Array:
        return np.hstack([self.inner.parameters(u[:, :-1]), u[:, -1:]])

    def __call__(self, u: Array) -> Array:
        return self.inner(u[:, :-1]) - u[:, -1] ** 2 / 2


class _Pool:
    """One specimen's weighted sample, which grows where its lower tail needs more points."""

    def __init__(self, density: Target, start: Weighted, values: Array, side: _Side) -> None:
        self.density, self.side = density, side
        self.proposals = [(start.proposal, len(start.points))]
        self.points, self.log_density, self.law = start.points, start.log_density, side.law(values)
        self.log_proposals = self._log_shares(self.points)[0]
        self.rng = np.random.default_rng(1)

    @property
    def full(self) -> bool:
        return len(self.proposals) >= _MOST_PROPOSALS

    def _log_shares(self, points: Array, first: int = 0) -> list[Array]:
        return [np.log(count) + each.log_density(points) for each, count in self.proposals[first:]]

    def mixture(self) -> _Mixture:
        log_weights = self.log_density - self.log_proposals
        kept = _Sample.weighted(np.arange(len(log_weights)), log_weights)
        parts: Any = (p if p is None or len(p) == 1 else p[kept.values] for p in self.law)
        return _Mixture(Law(*parts), kept.log_weights)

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
            law = self.side.law(self.density.parameters(u))
            return self.density(u) + _log_cdf(law, np.array([value]))[:, 0]

        peak = find_peak(log_integrand, self.density.size)
        proposal = Proposal.about(peak.mode, peak.root) if peak.converged else self.proposals[0][0]
        points = proposal.sample(_MORE_POINTS, self.rng)
        self.proposals.append((proposal, len(points)))
        # Each point is weighted as if it came from the mixture of all the proposals.
        old = np.logaddexp(self.log_proposals, self._log_shares(self.points, first=-1)[0])
        self.log_proposals = np.append(old, np.logaddexp.reduce(self._log_shares(points)))
        self.points = np.vstack([self.points, points])
        self.log_density = np.append(self.log_density, self.density(points))
        both: Any = zip(self.law, self.side.law(self.density.parameters(points)), strict=True)
        parts: Any = (a if a is None or len(a) == 1 else np.vstack([a, b]) for a, b in both)
        self.law = Law(*parts)


class Predictive:
    """``scored`` is for specimens of known groups. The draws then end with a normal score."""

    def __init__(self, posterior: Posterior, draws: Draws, *, scored: bool = False) -> None:
        self.posterior, self.draws, self._scored = posterior, draws, scored
        if scored:
            rng, shape = np.random.default_rng(0), (*draws.values.shape[:2], 1)
            scores = special.ndtri(unit_points("sobol", len(draws.pooled), 1, rng)).reshape(shape)
            self.draws = replace(draws, values=np.concatenate([draws.values, scores], axis=-1))

    @property
    def _density(self) -> Target:
        return _Scored(self.posterior.density) if self._scored else self.posterior.density

    @cached_property
    def _weighted(self) -> Weighted | None:
        return quadrature_sample(self._density) if self.posterior.whitened.converged else None

    @cached_property
    def _values(self) -> Array:
        assert self._weighted
        return self._density.parameters(self._weighted.points)

    @cached_property
    def _sample(self) -> _Sample:
        """A small sample for the bulk. Evenly spread points err less than the fit's draws."""
        if self._weighted:
            log_weights = self._weighted.log_weights
            return _Sample.weighted(self._values[:_BULK_POINTS], log_weights[:_BULK_POINTS])
        count = len(self.draws.pooled)
        return _Sample(self.draws.pooled, np.full(count, -np.log(count)), count / self.draws.ess)

    def _pool(self, side: _Side) -> _Pool | None:
        return _Pool(self._density, self._weighted, self._values, side) if self._weighted else None

    def _rival_doubts(self, side: _Side, values: Array, probabilities: Array | float) -> list[str]:
        """A faint second peak can hold most of a far tail, unseen by any error estimate."""
        for parameters, share in self.posterior.whitened.rivals:
            law = side.law(np.append(parameters, [0.0] * self._scored)[None])
            part = share * np.exp(_log_cdf(law, values))
            if (part > np.maximum(_CDF_DOUBT * probabilities, NEGLIGIBLE)).any():
                cause, advice = self.posterior.rival_cause
                return [
                    f"{cause}, and a second peak of the posterior weighs on the predictive tail, "
                    f"which may be too light. {advice}"
                ]
        return []

    def variance(self, specimens: Predictors) -> Array:
        if self.posterior.exact:
            return self.posterior.exact.predictive_variance(specimens.terms)
        if self.posterior.tail_order <= 2:
            return np.full(len(specimens), np.inf)
        # A few draws of nu near 2 would decide the variance.
        draws = with_typical_nu(specimens.form, self.draws.pooled, self.draws.pooled)
        laws = (specimens.rows(part).law(draws) for part in _batches(specimens, draws))
        return np.concatenate(
            [law.location.var(axis=0, ddof=1) + law.variance.mean(axis=0) for law in laws]
        )

    def cdf(self, specimen: Predictors, values: Array) -> Estimate:
        """For one specimen, at several values."""
        if self.posterior.exact:
            law = self.posterior.exact.predictive(specimen.terms).moved(specimen.offset)
            return Estimate(np.exp(law.log_cdf(values)), np.zeros(len(values)), [])
        pool = self._pool(side := _Side(specimen))
        wanted = np.argsort(-values)[: np.isfinite(values).sum()]
        if pool:
            wanted = wanted[: pool.extend_to(values[wanted])]
        mixture = pool.mixture() if pool else self._sample.mixture(side)
        log_cdf, errors = np.full(len(values), -np.inf), np.zeros(len(values))
        for batch in _batches(wanted, mixture.log_weights):
            log_cdf[wanted[batch]], errors[wanted[batch]] = mixture.log_cdf(values[wanted[batch]])
        cdf = np.exp(np.minimum(log_cdf, 0.0))
        doubts = self._rival_doubts(side, values, cdf)
        if (rough := errors > _CDF_DOUBT).any():
            doubts.append(
                f"predictive probabilities of {cdf[rough].max():.2g} and below could not be "
                f"integrated well (errors of {errors[rough].min():.0%} or more), and may be too low"
            )
        return Estimate(cdf, errors, doubts)

    def quantile(self, specimens: Predictors, probability: float) -> Estimate:
        """For several specimens, at one probability."""
        values, errors = np.empty(len(specimens)), np.zeros(len(specimens))
        if self.posterior.exact:
            law = self.posterior.exact.predictive(specimens.terms).moved(specimens.offset)
            return Estimate(law.at_score(special.ndtri(probability)), errors, [])
        sign, tail = (1.0, probability) if probability <= 0.5 else (-1.0, 1 - probability)
        sample = self._sample
        for batch in _batches(specimens, sample.values):
            mixture = sample.mixture(_Side(specimens.rows(batch), sign))
            values[batch] = mixture.quantile(tail)
            errors[batch] = mixture.log_cdf(values[batch])[1]
        for row in np.flatnonzero(errors > _QUANTILE_ERROR):
            pool = self._pool(_Side(specimens.rows(row), sign))
            while pool and errors[row] > _CDF_DOUBT and not pool.full:
                pool.add_points_for(values[row])
                mixture = pool.mixture()
                value = mixture.quantile(tail)
                values[row], errors[row] = value[0], mixture.log_cdf(value)[1][0]
        doubts = self._rival_doubts(_Side(specimens, sign), values, tail)
        if (errors > _QUANTILE_ERROR).any():
            doubts.append(
                f"the predictive quantile at {probability:g} lies further out than the posterior "
                "could be integrated, and may be too close to the median"
            )
        return Estimate(sign * values, errors, doubts)


def _batches(items: Sized, points: Sized) -> Iterator[slice]:
    return batches(len(items), len(points) // 2)
