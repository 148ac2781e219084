"""The one set of parameters that stands for a posterior."""

import numpy as np
from scipy import optimize, special

from bayesrel._arguments import Array
from bayesrel.calibration._form import GROUP, NU, Form
from bayesrel.calibration._predictors import Predictors, batches


def point_estimate(tests: Predictors, mean: Array, draws: Array) -> Array:
    """The posterior mean, but for nu and for a base with free parameters.

    The mean of a curved posterior lies off it, and can predict badly. So those of the median are
    then the values that come closest to its posterior mean in the tests.
    """
    mean = with_typical_nu(tests.form, mean, draws)
    if tests.base is None:
        return mean
    size = len(tests.form.of_median)
    parts = list(batches(len(draws), len(tests)))
    wanted = sum(tests.within_group(draws[part]).location.sum(axis=0) for part in parts) / len(
        draws
    )
    spread = np.maximum(draws[:, :size].std(axis=0), 1e-300)
    centre, low, high = np.quantile(draws[:, :size], [0.5, 0, 1], axis=0)

    def misses(z: Array) -> Array:
        values = np.append(centre + spread * z, mean[size:])
        errors = (tests.within_group(values[None]).location[0] - wanted) / mean[-1]
        # The faint pull settles what only a prior determines.
        return np.append(np.nan_to_num(errors, nan=1e10), 0.03 * (values - mean)[:size] / spread)

    bounds = (low - centre) / spread - 1e-9, (high - centre) / spread + 1e-9
    found = optimize.least_squares(misses, np.zeros(size), bounds=bounds)
    return np.append(centre + spread * found.x, mean[size:])


def with_typical_nu(form: Form, values: Array, draws: Array) -> Array:
    """The weight of a t's tail goes with 1 / nu, so that is what is averaged."""
    if not form.fits_nu:
        return values
    values, place = values.copy(), form.names.index(NU)
    values[..., place] = 1 / np.mean(1 / draws[:, place])
    return values


def given_base(tests: Predictors) -> Array:
    """The transformed base before calibration."""
    return tests.base(np.array([[*tests.base.start.values()]]))[0] if tests.base else tests.offset


def whole_scatter(form: Form, mean: Array, draws: Array) -> float:
    """The mean of sigma, widened by a t's longer tails and by a new group's effect."""
    if not (form.grouped or form.student):
        return float(mean[-1])
    named = dict(zip(form.names, draws.T, strict=True))
    widening = special.stdtrit(form.nu or named[NU], special.ndtr(1)) if form.student else 1
    return float(np.hypot(widening * named["sigma"], named[GROUP] if form.grouped else 0).mean())
