"""From a model and tests to a fit."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from bayesrel._arguments import Array, Seed, generator
from bayesrel._messages import quoted, warn
from bayesrel.calibration._binding import Bound, bind, input_doubts
from bayesrel.calibration._draws import CLOSED_FORM, NUTS, Draws
from bayesrel.calibration._fit import Fit
from bayesrel.calibration._form import NU
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._sampling import draw_from
from bayesrel.calibration._settings import (
    CHAINS,
    DRAWS,
    TUNE,
    Settings,
    checked_settings,
)

_RIVAL_SHARE = 1e-3  # a smaller peak matters only to far tails, which check for it themselves


def calibrate(
    model: CapacityModel,
    observations: Observations,
    *,
    method: Literal["nuts", "direct"] = "nuts",
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = CHAINS,
    target_accept: float | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> Fit:
    """Find the posterior of a capacity model's parameters.

    With z = (T(value) - T(base) - sum(theta * term)) / sigma, a measured value contributes
    phi(z) / sigma to the likelihood, a lower bound Phi(-z), an upper bound Phi(z), and an
    interval Phi(z_upper) - Phi(z_lower).

    Parameters
    ----------
    method
        ``"nuts"`` samples the PyMC model. ``"direct"`` needs no compiler: it uses the closed form
        if there is one, else importance resampling, and turns to NUTS with a warning if that
        fails its check.
    draws, chains
        Either method returns ``chains`` times ``draws`` draws.
    tune
        NUTS's warm-up draws for each chain.
    target_accept
        The acceptance rate that NUTS aims for. By default 0.8, and a run with divergences is
        repeated once at 0.99.
    progress
        Whether to show progress. By default it is shown on a terminal.
    rng
        A seed or a NumPy Generator.

    Raises
    ------
    IdentificationError
        Before sampling, if the tests and priors do not determine the parameters.

    Examples
    --------
    >>> tests = br.Observations(br.datasets.load("rc_beams"), measured="V")
    >>> fit = br.calibrate(br.CapacityModel(br.shear.aci_11_3), tests, method="direct")
    >>> fit.summary()["mean"].round(3).to_dict()
    {'intercept': 0.301, 'sigma': 0.266}
    """
    settings = checked_settings(method, draws, tune, chains, target_accept, progress)
    random = generator(rng)
    bound = bind(model, observations)
    fit = fit_posterior(bound, settings, random, input_doubts(bound.model, bound.observations))
    # The observations raised their own when they were made.
    warn(doubt for doubt in fit.warnings if doubt not in observations._warnings)
    return fit


def fit_posterior(
    bound: Bound,
    settings: Settings,
    rng: np.random.Generator,
    earlier_doubts: Sequence[str] = (),
) -> Fit:
    """The fit with its doubts kept on it, and not yet raised."""
    model, observations, posterior = bound
    doubts = [*observations._warnings, *earlier_doubts, *posterior.doubts]
    if posterior.exact and settings.method == "direct":
        count = settings.chains * settings.draws
        values = posterior.exact.sample(count, rng)
        draws = Draws.independent(CLOSED_FORM, values, settings.chains, count)
    else:
        density, at_mode, _ = posterior.whitened
        draws = draw_from(density, at_mode, model.parameters, settings, rng, doubts)
    doubts += _posterior_doubts(posterior, draws, model.parameters)
    doubts += _prior_doubts(model, draws)
    method = "nuts" if draws.sampler == NUTS else "direct"
    return Fit(model, observations, method, tuple(doubts), posterior, draws)


def _posterior_doubts(posterior: Posterior, draws: Draws, names: Sequence[str]) -> list[str]:
    doubts = []
    sampled = draws.sampler != CLOSED_FORM
    # Beyond 30 or so, any nu fits alike, so its long tail says nothing of the rest.
    checked = [name != NU or not posterior.design.form.fits_nu for name in names]
    if posterior.tail_order <= 2:
        doubts.append(
            "there are so few measured values that the posterior sd is infinite for "
            f"{quoted(np.array(names)[posterior.infinite_sd])}. Rely on the intervals, add tests, "
            "or give sigma a prior"
        )
    elif sampled and (posterior.tail_order <= 4 or _has_long_tails(draws.pooled[:, checked])):
        doubts.append(
            "the tests say so little that the posterior has very long tails, and its sd from "
            "draws is rough. Rely on the intervals, add tests, or give sigma a narrower prior"
        )
    rivals = posterior.whitened.rivals if sampled else ()
    if rivals and rivals[0].share > _RIVAL_SHARE:
        cause, advice = posterior.rival_cause
        values = zip(names, rivals[0].parameters, strict=True)
        place = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        doubts.append(
            f"{cause}, and the posterior has a second peak that the draws may not represent "
            f"(near {place}). {advice}"
        )
    return doubts


def _prior_doubts(model: CapacityModel, draws: Draws) -> list[str]:
    means = dict(zip(model.parameters, draws.pooled.mean(axis=0), strict=True))
    return [
        f"the default prior of {name!r}, {prior}, holds it down, so the scatter may be too "
        "small. Give it a prior of your own"
        for name, prior in model._binding.priors.items()
        if prior.family == "halfnorm" and means[name] > 0.7 * prior.scale
    ]


def _has_long_tails(draws: Array) -> bool:
    """At this kurtosis, a few draws decide the sd: from 4000, its error is about 5 %."""
    centred = draws - draws.mean(axis=0)
    with np.errstate(all="ignore"):
        return bool((np.mean((centred / centred.std(axis=0)) ** 4, axis=0) > 40).any())
