"""From an engine and a posterior to the three estimates, and the doubts about them."""

import math

import numpy as np

from bayesrel._arguments import Array
from bayesrel.epistemic._assessment import Assessment
from bayesrel.epistemic._engines import Conditioned, Engine
from bayesrel.epistemic._integration import Index, Integration, Spread
from bayesrel.epistemic._settings import POINT_WORDS, Settings
from bayesrel.epistemic._space import POINTS, Space
from bayesrel.epistemic._surface import Nearest

_ERROR_OF_NOTE = 0.03  # in beta
_DRAWS_BEYOND_A_BOUND = 10


def assessed(
    space: Space, engine: Engine, settings: Settings, rng: np.random.Generator
) -> Assessment:
    spread, centre, sigma_beta, doubts = None, np.empty(0), 0.0, []
    if space.size:
        integration = Integration(space, engine, rng)
        spread = integration.spread
        at, covariance = _moments(space, spread, moved=isinstance(engine, Conditioned))
        if settings.point == "mle":
            at = np.hstack([source.mle() for source in space.sources])
        centre, sigma_beta = _first_order(space, spread, at, covariance)
        point = integration.at(space.split(at))
        (low, high), bounds_error = spread.bounds(settings.level)
        predictive = integration.predictive()
        if integration.misses_a_tail(predictive):
            doubts.append(
                "far out in the posterior the structure fails more readily than the rest "
                "suggests, so the predictive pf may be much too low"
            )
        doubts += bound_doubts(space.draws_worth, settings.level)
        if integration.unsupported > 0.05:
            doubts.append(
                "the draws cannot support the predictive pf, which rests on the few in the "
                "posterior's tail and is probably too low. Give more draws"
            )
    else:
        point = predictive = Index.of(*np.array(engine([{}]))[:2, 0])
        low, high, bounds_error = point.beta, point.beta, point.error
    width = high - low if np.isfinite([low, high]).all() else 0
    # The error of a 5 % quantile from this many draws.
    bounds_error = math.hypot(bounds_error, 0.65 * width / math.sqrt(space.draws_worth))
    bounds = Index.of(high, bounds_error - 0.03 * width)  # wide bounds need less precision
    return Assessment(
        point=point,
        predictive=predictive,
        quantile_bounds=(float(low), float(high)),
        sigma_beta=sigma_beta,
        bounds_error=bounds_error,
        level=settings.level,
        method=settings.name,
        calls=engine.calls,
        warnings=(*engine.doubts, *doubts, *_numerical_doubts(point, predictive, bounds)),
        _point_at=POINT_WORDS[settings.point],
        _space=space,
        _spread=spread,
        _centre=centre,
    )


def _moments(space: Space, spread: Spread, *, moved: bool) -> tuple[Array, Array]:
    """``moved`` says that events have changed the posterior, and so its mean."""
    if not moved:
        return np.hstack([source.mean for source in space.sources]), space.covariance
    return space.moments(spread.sample)


def _first_order(space: Space, spread: Spread, at: Array, covariance: Array) -> tuple[Array, float]:
    """The coordinates of the point estimate, and the sd of beta made linear there."""
    sds = np.sqrt(np.diag(covariance))
    sds = np.where(sds > 0, sds, 1)
    centre, jacobian = space.locate(at, sds)
    if isinstance(spread.surface, Nearest):
        return centre, math.nan
    steps = 1e-3 * np.eye(space.size)
    slopes = (spread.surface(centre + steps) - spread.surface(centre - steps)) / 2e-3
    gradient = np.linalg.lstsq(jacobian.T, slopes)[0] / sds
    return centre, math.sqrt(max(gradient @ covariance @ gradient, 0))


def _numerical_doubts(point: Index, predictive: Index, bounds: Index) -> list[str]:
    if not predictive.pf:
        return ["no failure was found, which does not show that pf is 0"]
    named = {"point estimate": point, "predictive index": predictive, "bounds": bounds}
    doubts = [
        f"the numerical error of the {name} is {error:.2g} in beta, or more"
        for name, (_, beta, error) in named.items()
        # Towards a pf of 1, an error in beta is an ever smaller one in pf.
        if math.isfinite(beta) and error * math.exp(-(min(beta, 0) ** 2) / 2) > _ERROR_OF_NOTE
    ]
    if math.inf in (point.beta, bounds.beta):
        doubts.append("at some values of the parameters nothing failed, and beta is infinite")
    return doubts


def bound_doubts(worth: float, level: float) -> list[str]:
    needed, worth = _DRAWS_BEYOND_A_BOUND / ((1 - level) / 2), min(worth, POINTS)
    if worth >= needed:
        return []
    return [
        f"bounds at level {level:g} need about {needed:.0f} effective draws, and there are "
        f"{worth:.0f}. Use more draws, or a lower level"
    ]
