"""Distributions of one variable, given as engineers state them."""

import math
from typing import Any

from scipy import stats

from bayesrel._arguments import number
from bayesrel._messages import listed
from bayesrel.errors import InputError


class Marginal:
    """A frozen distribution, from a mean with ``sd`` or ``cov``, or from its own parameters."""

    _distribution: Any

    @property
    def mean(self) -> float:
        return float(self._distribution.mean())

    @property
    def sd(self) -> float:
        return float(self._distribution.std())

    @property
    def cov(self) -> float:
        """The coefficient of variation, sd / abs(mean)."""
        return self.sd / abs(self.mean) if self.mean else math.inf

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean:.6g}, sd={self.sd:.6g})"

    def _moments(
        self, mean: float | None, sd: float | None, cov: float | None, **own: float | None
    ) -> tuple[float, float] | None:
        """The mean and sd, or None if the family's own parameters were given in their place."""
        family = type(self).__name__
        values = {"mean": mean, "sd": sd, "cov": cov, **own}
        given = [name for name, value in values.items() if value is not None]
        if own and given == list(own):
            return None
        if given not in (["mean", "sd"], ["mean", "cov"]):
            other = f", or {listed(own)}" if own else ""
            raise InputError(f"{family} takes mean with sd or cov{other}; got {listed(given)}")
        mean = number(f"the mean of {family}", mean)
        if sd is not None:
            return mean, number(f"the sd of {family}", sd, above=0)
        if mean == 0:
            raise InputError(f"{family} with a mean of 0 has no cov; give sd")
        return mean, abs(mean) * number(f"the cov of {family}", cov, above=0)


class Normal(Marginal):
    """The normal distribution.

    Examples
    --------
    >>> br.Normal(mean=200, cov=0.1)
    Normal(mean=200, sd=20)
    """

    def __init__(
        self, *, mean: float | None = None, sd: float | None = None, cov: float | None = None
    ) -> None:
        self._distribution = stats.norm(*self._moments(mean, sd, cov) or ())


class Lognormal(Marginal):
    """The distribution of X when ln X is normal, with mean ``log_mean`` and sd ``log_sd``.

    ``log_sd**2 = ln(1 + cov**2)`` and ``log_mean = ln(mean) - log_sd**2 / 2``.

    Examples
    --------
    >>> br.Lognormal(log_mean=0, log_sd=0.5)
    Lognormal(mean=1.13315, sd=0.603901)
    """

    def __init__(
        self,
        *,
        mean: float | None = None,
        sd: float | None = None,
        cov: float | None = None,
        log_mean: float | None = None,
        log_sd: float | None = None,
    ) -> None:
        if moments := self._moments(mean, sd, cov, log_mean=log_mean, log_sd=log_sd):
            mean = number("the mean of Lognormal", moments[0], above=0)
            log_sd = math.sqrt(
                math.log1p(number("the cov of Lognormal", moments[1] / mean, below=1e100) ** 2)
            )
            log_mean = math.log(mean) - log_sd**2 / 2
        self._distribution = stats.lognorm(
            number("the log_sd of Lognormal", log_sd, above=0),
            scale=math.exp(number("the log_mean of Lognormal", log_mean, above=-700, below=700)),
        )


class Uniform(Marginal):
    """The uniform distribution from ``lower`` to ``upper``.

    Examples
    --------
    >>> br.Uniform(lower=0, upper=1)
    Uniform(mean=0.5, sd=0.288675)
    """

    def __init__(
        self,
        *,
        mean: float | None = None,
        sd: float | None = None,
        cov: float | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        if moments := self._moments(mean, sd, cov, lower=lower, upper=upper):
            half_width = math.sqrt(3) * moments[1]
            lower, upper = moments[0] - half_width, moments[0] + half_width
        lower = number("the lower end of Uniform", lower)
        upper = number("the upper end of Uniform", upper, above=lower)
        self._distribution = stats.uniform(lower, upper - lower)


FAMILIES: dict[str, type[Marginal]] = {
    "Normal": Normal,
    "Lognormal": Lognormal,
    "Uniform": Uniform,
}
