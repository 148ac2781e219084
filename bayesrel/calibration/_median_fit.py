"""Least squares for the median's parameters: where a general posterior's search begins.

The coefficients are solved for at each value of the base's free parameters (variable projection).
Bounds count as values, and a prior as one more row.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesrel._arguments import Array
from bayesrel.calibration._design import Design, least_squares, unit_columns
from bayesrel.calibration._form import Form
from bayesrel.calibration._priors import Prior

_OTHER_STARTS = 8


class Solution(NamedTuple):
    free: Array
    cost: float  # about minus the log posterior, with sigma at its best


class MedianFit:
    def __init__(self, design: Design, priors: Mapping[str, Prior]) -> None:
        self.design, self._base, self._count = design, design.predictors.base, len(design.names)
        given = [priors.get(name) for name in design.form.of_median]
        self._medians = np.array([prior.median if prior else 0.0 for prior in given])
        self._pull = np.array([1 / prior.spread if prior else 0.0 for prior in given])
        self._supports = np.array([p.support if p else (-np.inf, np.inf) for p in given])
        start = np.array(list(self._base.start.values()) if self._base else [])
        low, high = self._supports[self._count :].T
        start = np.where((low < start) & (start < high), start, self._medians[self._count :])
        self.scatter = 1e-3 * float(np.std(design.nominal) or 1)  # so priors begin faint
        for _ in range(2):
            self.projection = self._projection()
            best = self.solve(start)
            errors = self._residuals(best.free)[: len(design.labels)] * self.scatter
            freedom = max(len(errors) - int((self._pull == 0).sum()), 1)
            self.scatter = float(np.sqrt(errors @ errors / freedom)) or self.scatter
        self.projection = self._projection()
        self.solutions = sorted(map(self.solve, [best.free, *self._starts(start)]), key=_cost)
        errors = self._residuals(self.solutions[0].free)[: len(design.labels)] * self.scatter
        self.scatter = float(np.sqrt(errors @ errors / freedom)) or self.scatter

    @cached_property
    def values(self) -> Array:
        return self.values_at(self.solutions[0].free)

    def values_at(self, free: Array) -> Array:
        return np.append(self._coefficients(self._target(free)), free)

    @cached_property
    def slopes(self) -> Array:
        """Of the median, (test, parameter)."""
        if self._base is None:
            return self.design.terms
        free = self.solutions[0].free
        steps = np.diag(1e-5 * self._sizes(free))
        ahead, here, behind = (self._base(free + side * steps) for side in (1, 0, -1))
        central = np.where(np.isnan(behind), ahead - here, (ahead - behind) / 2)
        slopes = np.where(np.isnan(ahead), here - behind, central).T / np.diag(steps)
        return np.hstack([self.design.terms, np.nan_to_num(slopes)])

    @cached_property
    def root(self) -> Array:
        """Of the covariance that those slopes give."""
        scaled, lengths = unit_columns(np.vstack([self.slopes / self.scatter, np.diag(self._pull)]))
        _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
        return axes.T / np.maximum(sizes, 1e-14) / lengths[:, None]

    @cached_property
    def linear(self) -> Design:
        design, free = self.design, self.solutions[0].free
        form = Form(design.form.of_median)
        base = design.nominal - self._target(free) - self.slopes[:, self._count :] @ free
        predictors = replace(design.predictors, form=form, terms=self.slopes, base=None)
        return replace(
            design, predictors=predictors, lower=design.lower - base, upper=design.upper - base
        )

    @cached_property
    def resistant(self) -> tuple[Array, float]:
        """Values and a scatter that tests with wild inputs or results do not set."""
        slopes, values = self.slopes, self.values
        errors = self._errors
        leverage = (np.linalg.qr(unit_columns(slopes)[0])[0] ** 2).sum(axis=1)
        kept = usual = leverage <= np.quantile(leverage, 0.8)
        for _ in range(3):
            change = least_squares(slopes[kept], errors[kept])
            sizes = np.abs(errors - slopes @ change)
            kept = usual & (sizes <= np.quantile(sizes[usual], 0.8))
        return values + change, 1.5 * float(np.median(sizes)) or self.scatter

    @property
    def _errors(self) -> Array:
        free = self.solutions[0].free
        return self._target(free) - self.design.terms @ self.values[: self._count]

    @property
    def fitted(self) -> Array:
        return self.design.predictors.offset + self.design.nominal - self._errors

    def solve(self, start: Array, held: int | None = None) -> Solution:
        """``held`` is the place of a free parameter that keeps its starting value."""
        moving, free = np.arange(len(start)) != held, start.copy()
        sizes = self._sizes(start)[moving]

        def residuals(scaled: Array) -> Array:
            free[moving] = scaled * sizes
            # The search steps back from where the base has no value.
            return np.clip(np.nan_to_num(self._residuals(free), nan=1e30), -1e30, 1e30)

        scaled = start[moving] / sizes
        if moving.any():
            bounds = self._supports[self._count :][moving].T / sizes
            with np.errstate(all="ignore"):
                scaled = optimize.least_squares(
                    residuals, np.clip(scaled, *bounds), bounds=bounds, x_scale="jac", max_nfev=300
                ).x
        tests, priors = np.split(residuals(scaled), [len(self.design.labels)])
        cost = len(tests) / 2 * np.log(tests @ tests + 1e-300) + priors @ priors / 2
        return Solution(free, float(cost))

    def _starts(self, start: Array) -> Array:
        """Others about the given one, the same every time, in case that leads to a lesser peak."""
        z = np.random.default_rng(0).standard_normal((_OTHER_STARTS * bool(len(start)), len(start)))
        return np.where(start == 0, 0.3 * z, start * np.exp(0.7 * z))

    def _sizes(self, free: Array) -> Array:
        start = np.abs(list(self._base.start.values()) if self._base else [])
        return np.maximum(np.abs(free), 1e-3 * np.where(start == 0, 1, start))

    def _target(self, free: Array) -> Array:
        return self.design.nominal - (self._base(free[None])[0] if self._base else 0)

    def _projection(self) -> Array:
        """The change in the coefficients with the values to be fitted, and with the priors."""
        pull = self.scatter * np.diag(self._pull[: self._count])
        scaled, lengths = unit_columns(np.vstack([self.design.terms, pull]))
        return np.linalg.pinv(scaled, rcond=1e-13) / lengths[:, None]

    def _coefficients(self, target: Array) -> Array:
        priors = (self.scatter * self._pull * self._medians)[: self._count]
        return self.projection @ np.append(target, priors)

    def _residuals(self, free: Array) -> Array:
        with np.errstate(all="ignore"):
            theta = self._coefficients(target := self._target(free))
            tests = (target - self.design.terms @ theta) / self.scatter
            return np.append(tests, self._pull * (np.append(theta, free) - self._medians))


def _cost(solution: Solution) -> float:
    """Rounded, so that of two equal peaks the one from the user's start is kept."""
    return round(solution.cost, 2)
