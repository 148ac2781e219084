"""The fragility of a specimen whose properties are known, which needs no integral over them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrel._arguments import Array
from bayesrel._results import read_only
from bayesrel.calibration import Fit
from bayesrel.epistemic._analysis import bound_doubts
from bayesrel.epistemic._curve import FragilityCurve
from bayesrel.epistemic._settings import Settings


class KnownSpecimen:
    def __init__(self, fit: Fit, at: Mapping[str, Any]) -> None:
        self._fit, self._at = fit, dict(at)
        specimen = fit._specimens("at", self._at)
        self._offset, self._terms = (array[0] for array in specimen.predictors)
        self._doubts = specimen.doubts

    def value_at(self, beta: float) -> float:
        """The demand that lies this many predictive sds below the median."""
        fit, mean = self._fit, self._fit._mean
        # With very few tests the variance is huge or infinite.
        spread = min(np.sqrt(fit._predictive.variance(self._terms[None])[0]), 2 * mean[-1])
        return float(fit.model._backward(self._offset + self._terms @ mean[:-1] - spread * beta))

    def curve(self, demands: Array, settings: Settings) -> FragilityCurve:
        fit, terms, level = self._fit, self._terms, settings.level
        thresholds, draws = fit.model._forward(demands) - self._offset, fit._draws.pooled

        def betas() -> tuple[Array, Array]:
            each = (draws[:, :-1] @ terms - thresholds[:, None]) / draws[:, -1]
            return each, np.full(len(draws), 1 / len(draws))

        finite, bounds = np.isfinite(thresholds), np.full((2, len(demands)), np.inf)
        bounds[:, finite] = np.quantile(
            betas()[0][finite], [(1 - level) / 2, (1 + level) / 2], axis=1
        )
        predictive = fit._predictive.cdf(terms, thresholds)
        doubts = [*fit.warnings, *self._doubts, *predictive.doubts]
        return FragilityCurve(
            demand=read_only(demands),
            over="demand",
            predictive=read_only(predictive.values),
            predictive_error=read_only(predictive.errors),
            beta_bounds=(read_only(bounds[0]), read_only(bounds[1])),
            median=self.value_at(0),
            level=level,
            warnings=(*doubts, *bound_doubts(fit._draws.ess, level)),
            _point_betas=(terms @ fit._mean[:-1] - thresholds) / fit._mean[-1],
            _at=self._at,
            _draws=betas,
        )
