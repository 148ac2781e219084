"""The probability that a given specimen fails under a given demand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayesrel._arguments import Array, instance, named, number, refuse, vector
from bayesrel._results import Result, plain, read_only, significant
from bayesrel.calibration import Fit
from bayesrel.calibration._specimens import Specimens

_CURVE_POINTS = 60
_DRAWS_BEYOND_A_BOUND = 10


@dataclass(frozen=True, eq=False, repr=False)
class FragilityCurve(Result):
    """Failure probabilities from ``fragility``, each an array over ``demand``.

    Attributes
    ----------
    point
        With the parameters at their posterior mean.
    predictive
        Averaged over the posterior.
    predictive_error
        The relative standard error of that average; zero where it has a closed form.
    lower, upper
        Posterior quantiles of the probability, which hold it with probability ``level``.
    beta_bounds
        The same bounds on the reliability index, as (low, high).
    median
        The median capacity at the posterior mean.
    """

    demand: Array
    point: Array
    predictive: Array
    predictive_error: Array
    lower: Array
    upper: Array
    beta_bounds: tuple[Array, Array]
    median: float
    level: float
    warnings: tuple[str, ...]
    _at: dict[str, Any]

    @property
    def at(self) -> dict[str, Any]:
        """The specimen."""
        return dict(self._at)

    def to_frame(self) -> pd.DataFrame:
        """Columns ``demand``, ``point``, ``predictive``, ``lower`` and ``upper``."""
        names = ("demand", "point", "predictive", "lower", "upper")
        return pd.DataFrame({name: getattr(self, name) for name in names})

    def to_dict(self) -> dict[str, Any]:
        others = ("predictive_error", "beta_bounds", "warnings")
        about = {"at": self._at, "median": self.median, "level": self.level}
        return plain({**about, **self.to_frame(), **{name: getattr(self, name) for name in others}})

    def _specimen_text(self) -> str:
        shown = {k: f"{v:g}" if isinstance(v, float) else v for k, v in self._at.items()}
        return ", ".join(f"{name} = {value}" for name, value in shown.items())

    def _heading(self) -> str:
        at = f" at {self._specimen_text()}" if self._at else ""
        return (
            f"Probability of failure{at}\nMedian capacity {significant(self.median)}; "
            f"lower and upper are {100 * self.level:g} % bounds"
        )


def fragility(
    fit: Fit,
    *,
    at: Mapping[str, Any] | None = None,
    demand: ArrayLike | None = None,
    level: float = 0.9,
) -> FragilityCurve:
    """The probability that a specimen's capacity does not exceed each demand.

    For given parameters it is Phi(-beta), with
    ``beta = (T(base) + sum(theta * term) - T(demand)) / sigma``.

    Parameters
    ----------
    at
        One value for each input of the model.
    demand
        In the unit of the measured value. By default 60 values that span the curve.
    level
        The posterior probability between the bounds.

    Examples
    --------
    >>> tests = br.Observations(br.datasets.load("rc_beams"), measured="V")
    >>> fit = br.calibrate(br.CapacityModel(br.shear.aci_11_3), tests, method="direct", rng=1)
    >>> curve = br.fragility(fit, at={"bw": 300, "d": 500, "fc": 35}, demand=[100, 150])
    >>> curve.predictive.round(3).tolist()
    [0.005, 0.14]
    """
    level = number("level", level, above=0, below=1)
    values = single_values(at)
    specimen = instance("fit", fit, Fit)._specimens("at", values)
    offset, terms = (array[0] for array in specimen.predictors)
    demands = (
        _spanning(fit, specimen) if demand is None else checked_demand(demand, fit.model.transform)
    )
    thresholds = fit.model._forward(demands) - offset

    mean, draws = fit._mean, fit._draws.pooled
    centre, centres = terms @ mean[:-1], draws[:, :-1] @ terms
    tail, finite = (1 - level) / 2, np.isfinite(thresholds)
    betas = (centres - thresholds[finite, None]) / draws[:, -1]
    bounds = np.full((2, len(demands)), np.inf)
    bounds[:, finite] = np.quantile(betas, [tail, 1 - tail], axis=1)
    predictive = fit._predictive.cdf(terms, thresholds)

    doubts = [*fit.warnings, *specimen.doubts, *predictive.doubts]
    if fit._draws.ess * tail < _DRAWS_BEYOND_A_BOUND:
        doubts.append(
            f"bounds at level {level:g} need about {_DRAWS_BEYOND_A_BOUND / tail:.0f} effective "
            f"draws, and the fit has {fit._draws.ess:.0f}. Calibrate with more draws"
        )
    curve = FragilityCurve(
        demand=read_only(demands),
        point=read_only(special.ndtr((thresholds - centre) / mean[-1])),
        predictive=read_only(predictive.values),
        predictive_error=read_only(predictive.errors),
        lower=read_only(special.ndtr(-bounds[1])),
        upper=read_only(special.ndtr(-bounds[0])),
        beta_bounds=(read_only(bounds[0]), read_only(bounds[1])),
        median=float(fit.model._backward(offset + centre)),
        level=level,
        warnings=tuple(doubts),
        _at=values,
    )
    curve._raise_warnings()
    return curve


def single_values(at: Any) -> dict[str, Any]:
    values = named("at", at.to_dict() if isinstance(at, pd.Series) else at, "values")
    for name, value in values.items():
        if not pd.api.types.is_scalar(value):
            raise refuse(f"at[{name!r}]", "one number, or text", value)
    return values


def checked_demand(demand: Any, transform: str) -> Array:
    demands = vector("demand", demand)
    if transform == "log" and (demands < 0).any():
        raise refuse("demand", "zero or more, as the capacity is positive", float(demands.min()))
    return demands


def _spanning(fit: Fit, specimen: Specimens) -> Array:
    """Demands from 4.5 predictive standard deviations below the median to 3.5 above."""
    offset, terms = specimen.predictors
    mean = fit._mean
    # With very few tests the variance is huge or infinite.
    spread = min(np.sqrt(fit._predictive.variance(terms)[0]), 2 * mean[-1])
    steps = np.linspace(-4.5, 3.5, _CURVE_POINTS)
    return fit.model._backward(offset[0] + terms[0] @ mean[:-1] + spread * steps)
