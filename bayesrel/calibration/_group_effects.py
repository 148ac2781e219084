"""The effects of the groups that were tested."""

import numpy as np
import pandas as pd
from scipy import special

from bayesrel._arguments import Array
from bayesrel.calibration._binding import Bound
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._general_posterior import GeneralPosterior
from bayesrel.calibration._predictors import Known
from bayesrel.errors import InputError
from bayesrel.probability._designs import unit_points
from bayesrel.probability._uncertainty import Uncertainty


def effects_table(fit: Bound, draws: Draws) -> pd.DataFrame:
    codes, labels = _groups(fit)
    scores = special.ndtri(unit_points("sobol", len(draws.pooled), 1, np.random.default_rng(0)))
    effects = _known(fit, np.arange(len(labels))).effects(draws.pooled, scores)
    lower, upper = np.quantile(effects, [0.05, 0.95], axis=0)
    moments = {"mean": effects.mean(axis=0), "sd": effects.std(axis=0, ddof=1)}
    return pd.DataFrame(
        {"tests": np.bincount(codes), **moments, "lower": lower, "upper": upper}, labels
    )


def known_group(fit: Bound, label: str) -> tuple[Known, Uncertainty] | None:
    """The group, and the normal score of its effect as a parameter. None if it was not tested."""
    labels = _groups(fit)[1]
    if label not in labels:
        return None
    code = labels.get_loc(label)
    score = Uncertainty(
        names=(f"effect of {label}",),
        mean=np.zeros(1),
        size=1,
        values=lambda z: z,
        mle=lambda: np.zeros(1),
    )
    return _known(fit, np.array([code])), score


def _groups(fit: Bound) -> tuple[Array, pd.Index]:
    if not (fit.posterior.design.form.grouped and (groups := fit.observations._groups)):
        raise InputError("the fit has no group effect; give the tests a group=")
    return groups


def _known(fit: Bound, codes: Array) -> Known:
    assert isinstance(fit.posterior, GeneralPosterior)
    return fit.posterior.known(codes)
