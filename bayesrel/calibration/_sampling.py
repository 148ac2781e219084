"""Draws from a whitened density, by the method asked for, with what is to be said of them."""

from collections.abc import Sequence

import numpy as np

from bayesrel.calibration._density import Target
from bayesrel.calibration._draws import ENOUGH_DRAWS, Draws
from bayesrel.calibration._importance import PARETO_K_LIMIT, resample, weigh
from bayesrel.calibration._nuts import chain_doubts, sample_nuts
from bayesrel.calibration._settings import Settings


def draw_from(
    density: Target,
    at_mode: bool,
    names: Sequence[str],
    settings: Settings,
    rng: np.random.Generator,
    doubts: list[str],
) -> Draws:
    """Adds to ``doubts``. ``at_mode`` says whether the density's origin is its mode."""
    draws = (
        _direct(density, at_mode, settings, rng, doubts) if settings.method == "direct" else None
    )
    if draws is None:
        draws = sample_nuts(density, settings, rng)
        doubts += chain_doubts(draws, names)
    if draws.ess < ENOUGH_DRAWS:
        doubts.append(
            f"the draws are worth only {draws.ess:.0f} independent ones (ESS), where "
            f"{ENOUGH_DRAWS} are needed for steady means and intervals. Raise draws"
        )
    return draws


def _direct(
    density: Target, at_mode: bool, settings: Settings, rng: np.random.Generator, doubts: list[str]
) -> Draws | None:
    reason = "the posterior's mode was not found"
    if at_mode:
        sample = weigh(density, max(2 * settings.chains * settings.draws, 4096), rng)
        if sample.reliable:
            return resample(density, sample, settings.chains, settings.draws, rng)
        reason = (
            f"its weights were too uneven (Pareto k {sample.pareto_k:.2f}, where {PARETO_K_LIMIT} "
            f"is the limit; {sample.share:.0%} of the points effective)"
        )
    doubts.append(f"method='direct' could not be trusted here, so NUTS was used: {reason}")
    return None
