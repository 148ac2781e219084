"""The tests as the posterior would give them again, and the real ones with their bounds filled."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesrel._arguments import Array
from bayesrel.calibration._general_posterior import GeneralPosterior
from bayesrel.calibration._posterior import Posterior

_REPLICATES, _MOST_CELLS = 500, 5_000_000
_STATISTICS = {
    "sd": np.std,
    "skewness": stats.skew,
    "kurtosis": stats.kurtosis,
    "lowest": np.min,
    "highest": np.max,
}


class Replicates(NamedTuple):
    """Errors of the fitted equation on the transformed scale, (draw, test)."""

    observed: Array
    replicated: Array

    def table(self) -> pd.DataFrame:
        found = {}
        for name, statistic in _STATISTICS.items():
            observed, replicated = (statistic(each, axis=1) for each in self)
            middle, lower, upper = np.quantile(replicated, [0.5, 0.05, 0.95])
            found[name] = np.median(observed), middle, lower, upper, np.mean(replicated >= observed)
        columns = ["observed", "replicated", "lower", "upper", "p_value"]
        return pd.DataFrame.from_dict(found, "index", columns=columns).rename_axis("statistic")


def replicate(
    posterior: Posterior, draws: Array, point: Array, rng: np.random.Generator
) -> Replicates:
    design, (lower, upper) = posterior.design, posterior.design.limits
    count = int(np.clip(_MOST_CELLS // len(lower), 50, _REPLICATES))
    values, tests = draws[rng.permutation(len(draws))[:count]], design.predictors
    if design.form.grouped and isinstance(posterior, GeneralPosterior):
        assert design.groups is not None
        tests = replace(tests, known=posterior.known(design.groups))
        values = np.hstack([values, rng.standard_normal((len(values), design.groups.max() + 1))])
    law, observed = tests.law(values).widened(design.noise), np.tile(lower, (len(values), 1))
    if (rows := ~design.equal).any():
        part = law.rows(rows)
        with np.errstate(all="ignore"):
            below, above = part.log_cdf(lower[rows]), part.mirrored().log_cdf(-upper[rows])
            inside = part.log_probability(lower[rows], upper[rows])
            filled = part.at_score(score_between(below, inside, above, rng))
        observed[:, rows] = np.clip(filled, lower[rows], upper[rows])
    fitted = design.predictors.at(point).location
    return Replicates(observed - fitted, law.sample(rng) - fitted)


def score_between(below: Array, inside: Array, above: Array, rng: np.random.Generator) -> Array:
    """A normal score at random within the middle one of three log probabilities."""
    share = rng.uniform(1e-12, 1 - 1e-12, below.shape)
    less = np.logaddexp(below, inside + np.log(share))
    more = np.logaddexp(above, inside + np.log1p(-share))
    return np.sign(more - less) * special.ndtri_exp(np.clip(np.minimum(less, more), -1e6, 0))
