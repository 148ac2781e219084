"""The log posterior of any form of model, in coordinates ``u`` where it is close to normal.

From u to the parameters:

1. ``v = shift + root @ u`` undoes the whitening by the curvature at the mode.
2. A parameter with limits comes from v by exp or the logistic function. One that acts more like
   its logarithm, as the factor of a power does, comes by sinh.
3. The coefficients give up what the free base has already explained. That straightens the valley
   between them, and changes no volume.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import NUMPY
from bayesrel.calibration._predictors import Predictors, batches
from bayesrel.calibration._priors import Prior, log_prior
from bayesrel.calibration._row_likelihood import RowLikelihood


@dataclass(frozen=True, eq=False)
class Coordinates:
    predictors: Predictors
    low: Array
    high: Array
    bends: Array  # for sinh, the size below which the parameter is linear in v; else 0
    shear: Array  # (parameter, test)

    @cached_property
    def _curved(self) -> list[int]:
        limited = np.isfinite(self.low) | np.isfinite(self.high)
        return np.flatnonzero(limited | (self.bends > 0)).tolist()

    def values(self, v: Array) -> tuple[Array, Array, Array]:
        """The parameters, the log Jacobian, and the base."""
        values, log_jacobian = v.copy(), np.zeros(len(v))
        for j in self._curved:
            t, low, high = v[:, j], self.low[j], self.high[j]
            if self.bends[j]:
                values[:, j], change = self.bends[j] * np.sinh(t), np.logaddexp(t, -t)
            elif np.isfinite(high - low):
                values[:, j], change = (
                    low + (high - low) * special.expit(t),
                    -2 * np.logaddexp(t / 2, -t / 2),
                )
            else:
                values[:, j], change = (low + np.exp(t) if np.isinf(high) else high - np.exp(t)), t
            log_jacobian += change
        base = self.predictors.base_at(values)
        if self.shear.any():
            values -= np.nan_to_num(base) @ self.shear.T
        return values, log_jacobian, base

    def of(self, values: Array) -> Array:
        v = values + (self.predictors.base_at(values) @ self.shear.T if self.shear.any() else 0)
        for j in self._curved:
            x, low, high = values[:, j], self.low[j], self.high[j]
            if self.bends[j]:
                v[:, j] = np.arcsinh(x / self.bends[j])
            elif np.isfinite(high - low):
                v[:, j] = special.logit((x - low) / (high - low))
            else:
                v[:, j] = np.log(x - low if np.isinf(high) else high - x)
        return v


@dataclass(frozen=True, eq=False)
class GeneralDensity:
    """Up to a constant."""

    likelihood: RowLikelihood
    priors: Mapping[str, Prior]
    coordinates: Coordinates
    shift: Array
    root: Array

    @property
    def size(self) -> int:
        return len(self.shift)

    def parameters(self, u: Array) -> Array:
        v, width = self.shift + u @ self.root.T, len(self.coordinates.predictors)
        parts = batches(len(v), width if self.coordinates.predictors.base else 1)
        with np.errstate(all="ignore"):
            return np.vstack([self.coordinates.values(v[part])[0] for part in parts])

    def __call__(self, u: Array, likelihood_only: bool = False) -> Array:
        v, total = self.shift + u @ self.root.T, np.empty(len(u))
        with np.errstate(all="ignore"):
            for part in batches(len(u), self.likelihood.cells):
                values, log_jacobian, base = self.coordinates.values(v[part])
                total[part] = self.likelihood.by_group(values, base).sum(axis=-1)
                if not likelihood_only:
                    total[part] += log_jacobian + self._log_prior(values)
        # The base has no value there, or the point is so far out that a scale overflows.
        return np.where(np.isfinite(total), total, -np.inf)

    def about(self, values: Array, root: Array) -> "GeneralDensity":
        """With its origin at these parameters, given a root of their covariance."""
        ahead, behind = (self.coordinates.of(values + side * 1e-4 * root.T) for side in (1, -1))
        return replace(
            self, shift=self.coordinates.of(values[None])[0], root=(ahead - behind).T / 2e-4
        )

    @property
    def origin(self) -> tuple[Array, Array]:
        """The inverse of ``about``."""
        steps = 1e-4 * np.eye(self.size)
        root = (self.parameters(steps) - self.parameters(-steps)).T / 2e-4
        return self.parameters(0 * steps[:1])[0], root

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, if the coordinates are whitened at a mode."""
        return float(self(np.zeros((1, self.size)))[0] + np.linalg.slogdet(self.root)[1])

    def whitened(self, mode: Array, root: Array) -> "GeneralDensity":
        """The same posterior in coordinates z, where ``u = mode + root @ z``."""
        return replace(self, shift=self.shift + self.root @ mode, root=self.root @ root)

    @cached_property
    def _prior_parts(self) -> tuple[list[tuple[int, str, Array]], list[int]]:
        """The proper priors, and the places of parameters that are flat in their logarithm."""
        form = self.coordinates.predictors.form
        proper = [
            (form.names.index(name), prior.family, np.array(prior.numbers()))
            for name, prior in self.priors.items()
        ]
        logged = [form.names.index(n) for n in (*form.factors, "sigma") if n not in self.priors]
        return proper, logged

    def _log_prior(self, values: Array) -> Array:
        proper, logged = self._prior_parts
        parts = (log_prior(NUMPY, family, numbers, values[:, j]) for j, family, numbers in proper)
        return sum(parts) - np.log(values[:, logged]).sum(axis=1)
