"""First-order statistics of a resistance and of a load effect (Ravindra and Galambos, 1978)."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesrel._arguments import named, number, refuse, vector
from bayesrel._messages import within
from bayesrel._results import Result, frozen, plain
from bayesrel.calibration import Fit
from bayesrel.calibration._point import given_base
from bayesrel.errors import InputError
from bayesrel.probability import Constant, Lognormal
from bayesrel.probability._derived import as_marginal


class Moments(NamedTuple):
    mean: float
    cov: float


@frozen
class Statistics(Result):
    """The mean and c.o.v. of a quantity, with those of its parts in ``to_frame``."""

    mean: float
    cov: float
    warnings: tuple[str, ...]
    _title: str
    _parts: Mapping[str, Moments]

    @property
    def distribution(self) -> Lognormal:
        """The lognormal with these moments, for a ``Problem``."""
        return Lognormal(mean=self.mean, cov=self.cov)

    def to_frame(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(dict(self._parts), "index", columns=["mean", "cov"])
        return table.rename_axis("part")

    def to_dict(self) -> dict[str, Any]:
        parts = self.to_frame().to_dict("index")
        return plain(
            {"mean": self.mean, "cov": self.cov, "parts": parts, "warnings": self.warnings}
        )

    def _heading(self) -> str:
        return f"{self._title}: mean {self.mean:.4g}, c.o.v. {self.cov:.3g}"


def moments_of(role: str, given: Any) -> Moments:
    """Of a number, a distribution, statistics, or a list of those that multiply."""
    if isinstance(given, list):
        parts = [moments_of(role, each) for each in given]
        return Moments(math.prod(p.mean for p in parts), math.hypot(*(p.cov for p in parts)))
    if isinstance(given, tuple):
        raise refuse(
            role,
            "a distribution such as br.Normal(mean=1.05, cov=0.1), or a list of factors",
            given,
        )
    if isinstance(given, numbers.Real | Constant):
        return Moments(number(role, getattr(given, "value", given), above=0), 0)
    each = given if isinstance(given, Statistics) else as_marginal(role, given)
    return Moments(
        number(f"the mean of {role}", each.mean, above=0), number(f"the c.o.v. of {role}", each.cov)
    )


def resistance(
    *,
    material: Any = 1,
    fabrication: Any = 1,
    professional: Any = 1,
    at: Any = None,
    nominal: Any = None,
) -> Statistics:
    """The statistics of ``R / Rn = M * F * P``: the means multiply, and the squared c.o.v.s add.

    Parameters
    ----------
    material, fabrication, professional
        Each is a distribution of a true value over its nominal one. ``professional`` may be a fit:
        its predictive capacity over its base formula, with the doubt about its parameters.
    at, nominal
        For a fit: the specimens to pool, by default its tests; and their nominal resistances, if
        those are not its base.

    Examples
    --------
    >>> found = br.design.resistance(
    ...     material=br.Normal(mean=1.05, cov=0.1),
    ...     fabrication=br.Normal(mean=1, cov=0.05),
    ...     professional=br.Normal(mean=1.02, cov=0.06),
    ... )
    >>> round(found.mean, 2), round(found.cov, 2)
    (1.07, 0.13)
    """
    parts = {
        k: moments_of(k, v) for k, v in {"material": material, "fabrication": fabrication}.items()
    }
    doubts: tuple[str, ...] = ()
    if isinstance(professional, Fit):
        with within("professional"):
            parts["professional"], doubts = _of_fit(professional, at, nominal)
    elif at is not None or nominal is not None:
        raise InputError("at and nominal go with a fit as the professional factor")
    else:
        parts["professional"] = moments_of("professional", professional)
    return Statistics(
        mean=math.prod(part.mean for part in parts.values()),
        cov=math.hypot(*(part.cov for part in parts.values())),
        warnings=doubts,
        _title="Resistance over its nominal value",
        _parts=parts,
    )


def _of_fit(fit: Fit, at: Any, nominal: Any) -> tuple[Moments, tuple[str, ...]]:
    model = fit.model
    if nominal is None and model.base is None:
        raise InputError("the model has no base formula, so give the nominal resistance")
    if at is None:  # without their labels, since a design belongs to no laboratory
        at = fit.observations.table.drop(columns=[model._binding.group], errors="ignore")
    found = fit.predict(at)
    if nominal is None:
        nominal = model._backward(given_base(found._specimens.predictors))
    means = found.mean
    if isinstance(nominal, pd.Series) and not nominal.index.equals(means.index):
        if not (nominal.index.is_unique and means.index.isin(nominal.index).all()):
            raise InputError("nominal is a Series, and lacks the row labels of the specimens")
        nominal = nominal[means.index]
    if len(nominal := vector("nominal", nominal)) not in (1, len(means)) or (nominal <= 0).any():
        raise refuse(
            "nominal", f"a number above 0, or one for each of {len(means)} specimens", nominal
        )
    ratios = means.to_numpy() / nominal
    if not (np.isfinite(ratios).all() and (ratios > 0).all() and np.isfinite(found.cov).all()):
        raise InputError(
            "the predicted capacity over the nominal one has no positive mean and finite c.o.v."
        )
    variance = np.mean((ratios * found.cov.to_numpy()) ** 2) + ratios.var()
    return Moments(float(ratios.mean()), math.sqrt(variance) / float(ratios.mean())), found.warnings


def load_effect(loads: Mapping[str, Any], *, analysis: Any = 1) -> Statistics:
    """The first-order statistics of ``Q = E * sum(loads)``, with E the factor of the ``analysis``.

    Each load is a distribution, or a list of numbers and distributions that multiply, such as an
    influence coefficient, a load model factor and the load.

    Examples
    --------
    >>> loads = {"dead": br.Normal(mean=60, sd=3), "live": [2, br.Gumbel(mean=20, sd=2)]}
    >>> br.design.load_effect(loads).cov
    0.05
    """
    parts = read_loads(loads)
    factor, total = moments_of("analysis", analysis), sum(part.mean for part in parts.values())
    spread = math.hypot(*(part.mean * part.cov for part in parts.values())) / total
    return Statistics(
        mean=factor.mean * total,
        cov=math.hypot(factor.cov, spread),
        warnings=(),
        _title="Load effect",
        _parts=parts | {"analysis": factor},
    )


def read_loads(loads: Any) -> dict[str, Moments]:
    given = named("loads", loads, "distributions")
    if not given or given.keys() & {"analysis", "resistance"}:
        raise refuse("loads", "at least one load, none named 'analysis' or 'resistance'", loads)
    return {name: moments_of(f"the load {name!r}", load) for name, load in given.items()}
