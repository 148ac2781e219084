"""A distribution fitted to values, bounds and events, with its parameters left uncertain."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesrel import _compat, probability
from bayesrel._arguments import Array, Seed, choice, generator, named, refuse, vector
from bayesrel._messages import counted, listed, quoted, suggestion
from bayesrel._results import Result, frozen, plain
from bayesrel.calibration._draws import IMPORTANCE, NUTS, Draws
from bayesrel.calibration._importance import Weighted, quadrature_sample
from bayesrel.calibration._marginal_density import FORMS, MarginalDensity
from bayesrel.calibration._marginal_posterior import Evidence, whitened_density
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._priors import Prior, as_prior
from bayesrel.calibration._sampling import draw_from
from bayesrel.calibration._settings import CHAINS, DRAWS, TUNE, Settings, checked_settings
from bayesrel.calibration._uncertainty import of_density
from bayesrel.errors import IdentificationError, InputError
from bayesrel.probability._designs import unit_points
from bayesrel.probability._events import Equality, as_events
from bayesrel.probability._marginal import Marginal
from bayesrel.probability._uncertainty import Dependent, Uncertainty


@frozen
class MarginalFit(Result, Dependent):
    """From ``fit_marginal``. Put it among a problem's variables, where its doubt stays with it."""

    family: str
    method: str
    warnings: tuple[str, ...]
    _evidence: Evidence
    _priors: dict[str, Prior]
    _density: MarginalDensity
    _draws: Draws

    @property
    def distribution(self) -> Marginal:
        """At the posterior mean of the parameters, or at the MLE if that was the method."""
        return getattr(probability, self.family)(**dict(zip(self._names, self._mean, strict=True)))

    @property
    def mle(self) -> pd.Series:
        """The maximum-likelihood estimate, which ignores the priors."""
        peak = whitened_density(self.family, self._evidence, {}, likelihood_only=True)[0]
        return pd.Series(peak.parameters(np.zeros(peak.size)), self._index, name="mle")

    @property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ."""
        import xarray

        values = np.moveaxis(self._draws.values, -1, 0).copy()
        draws = {k: (("chain", "draw"), v) for k, v in zip(self._names, values, strict=True)}
        places = {"chain": np.arange(values.shape[1]), "draw": np.arange(values.shape[2])}
        return _compat.inference_data({"posterior": xarray.Dataset(draws, places)})

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each of the family's own parameters, with the columns of ``Fit.summary``."""
        return self._draws.summary(self._index, level, self._mean)

    def update(
        self,
        values: Any = None,
        *,
        at_least: Any = None,
        at_most: Any = None,
        between: Any = None,
        events: Any = None,
        progress: bool | None = None,
        rng: Seed = None,
    ) -> "MarginalFit":
        """The fit to the earlier observations and these, with the same priors and method."""
        old, new = self._evidence, _evidence_of(values, at_least, at_most, between, events)
        limits = (np.append(a, b) for a, b in zip(old[:2], new[:2], strict=True))
        both = Evidence(next(limits), next(limits), old.events + new.events)
        chains, draws, _ = self._draws.values.shape
        settings = checked_settings("nuts", draws, chains=chains, progress=progress)
        return _fitted(self.family, both, self._priors, settings._replace(method=self.method), rng)

    def to_frame(self) -> pd.DataFrame:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        about = {"family": self.family, "method": self.method, "observations": self._count}
        rest = {"parameters": self.summary().to_dict("index"), "warnings": self.warnings}
        return plain({**about, "priors": self._priors, **rest})

    def _heading(self) -> str:
        priors = listed(f"{name} ~ {prior}" for name, prior in self._priors.items())
        how = (
            "By maximum likelihood"
            if self.method == "mle"
            else f"Priors: {priors if self._priors else 'flat'}"
        )
        return f"{self._label()}\n{how}; with 90 % intervals"

    def _shown(self) -> pd.DataFrame:
        return self.summary().dropna(axis="columns", how="all")

    def _label(self) -> str:
        return f"{self.distribution!r}, fitted to {counted(self._count, 'observation')}"

    @property
    def _count(self) -> int:
        return len(self._evidence.lower) + len(self._evidence.events)

    @property
    def _names(self) -> tuple[str, ...]:
        return FORMS[self.family].names

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names, name="parameter")

    @property
    def _mean(self) -> Array:
        if self.method == "mle":
            return self._density.parameters(np.zeros(self._density.size))
        return self._draws.pooled.mean(axis=0)

    @property
    def _uncertainties(self) -> tuple[Uncertainty, ...]:
        return (self._uncertainty,)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        density = self._density
        fields: dict[str, Any] = {"names": self._names, "mean": self._mean, "tests": self._count}
        fields |= {"mle": lambda: self.mle.to_numpy(), "doubts": self.warnings}
        if self.method == "mle":
            return Uncertainty(size=density.size, values=density.parameters, **fields)
        sample: Weighted | None = quadrature_sample(density)
        return of_density(density, sample, self._draws, **fields)

    @cached_property
    def _stand_in(self) -> Marginal:
        return self.distribution

    def _inputs(self, available: Collection[str]) -> list[str]:
        return []

    def _at(self, theta: Array) -> Marginal:
        own = dict(zip(self._names, theta, strict=True))
        return getattr(probability, self.family)._of_arrays(**own)

    def _from_normal(self, z: Array, known: Mapping[str, Any], theta: Any) -> Array:
        return self._at(theta)._from_normal(z)

    def _to_normal(self, x: Array, known: Mapping[str, Any], theta: Any) -> Array:
        return self._at(theta)._to_normal(x)


def fit_marginal(
    family: type[Marginal] | str,
    values: Any = None,
    *,
    at_least: Any = None,
    at_most: Any = None,
    between: Any = None,
    events: Any = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "nuts",
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = CHAINS,
    target_accept: float | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> MarginalFit:
    """The posterior of a distribution's parameters. Each observation is of another specimen.

    Parameters
    ----------
    family
        Normal, Lognormal, Gumbel, GumbelMin, Weibull, Frechet, Exponential or Rayleigh.
    values
        Measured values, or ``Observations``.
    at_least, at_most, between
        Further specimens' lower bounds, upper bounds, and (low, high) pairs.
    events
        ``br.Inequality`` and ``br.Equality`` events. The one name in h that is not among an event's
        own variables is the fitted variable.
    priors
        On the family's own parameters. The others are flat, a positive one on its logarithm.
    method
        "nuts" or "direct", with their options as for ``calibrate``; or "mle", whose doubt is the
        normal approximation at the peak of the likelihood.

    Examples
    --------
    >>> fit = br.fit_marginal(br.Normal, [28, 31, 35, 30], at_least=[33], method="mle")
    >>> print(f"{fit.distribution.mean:.2f} {fit.distribution.sd:.2f}")
    31.77 2.84
    """
    name = choice("family", getattr(family, "__name__", family), FORMS)
    settings = checked_settings("nuts", draws, tune, chains, target_accept, progress)
    settings = settings._replace(method=choice("method", method, ("nuts", "direct", "mle")))
    given, names = named("priors", priors, "distributions"), FORMS[name].names
    for key in given.keys() - set(names):
        raise InputError(
            f"{name} has no parameter {key!r}{suggestion(key, names)}; it has {quoted(names)}"
        )
    if given and method == "mle":
        raise InputError("method='mle' takes no priors")
    evidence = _evidence_of(values, at_least, at_most, between, events)
    return _fitted(name, evidence, {k: as_prior(k, v) for k, v in given.items()}, settings, rng)


def _fitted(
    family: str, evidence: Evidence, priors: dict[str, Prior], settings: Settings, rng: Seed
) -> MarginalFit:
    random, names, by_mle = generator(rng), FORMS[family].names, settings.method == "mle"
    sharp = int(np.isfinite(evidence.upper - evidence.lower).sum())
    sharp += sum(isinstance(event, Equality) for event in evidence.events)
    if not by_mle and len(names) == 2 and names[1] not in priors and sharp < 3:
        raise IdentificationError(
            f"with a flat prior on {names[1]!r}, the posterior needs 3 measured values, intervals "
            f"or equalities, and there are {sharp}; bounds do not limit the scatter. Give it a "
            "lognormal prior, or use method='mle'"
        )
    density, doubts = whitened_density(family, evidence, priors, likelihood_only=by_mle)
    if by_mle:
        count = settings.chains * settings.draws
        normals = special.ndtri(unit_points("sobol", count, density.size, random))
        draws = Draws.independent("MLE", density.parameters(normals), settings.chains, count)
    else:
        draws = draw_from(density, True, names, settings, random, doubts)
    method = {NUTS: "nuts", IMPORTANCE: "direct"}.get(draws.sampler, "mle")
    fit = MarginalFit(
        family=family,
        method=method,
        warnings=tuple(doubts),
        _evidence=evidence,
        _priors=priors,
        _density=density,
        _draws=draws,
    )
    fit._raise_warnings()
    return fit


def _evidence_of(values: Any, at_least: Any, at_most: Any, between: Any, events: Any) -> Evidence:
    def numbers(role: str, given: Any) -> Array:
        return np.empty(0) if given is None or not np.size(given) else vector(role, given)

    if isinstance(values, Observations):
        limits = [values.to_frame()[["lower", "upper"]].to_numpy()]
    else:
        limits = [np.column_stack([numbers("values", values)] * 2)]
    floors, ceilings = numbers("at_least", at_least), numbers("at_most", at_most)
    limits.append(np.column_stack([floors, np.full(len(floors), np.inf)]))
    limits.append(np.column_stack([np.full(len(ceilings), -np.inf), ceilings]))
    if between is not None:
        pairs = (
            [vector("each pair in between", pair) for pair in between]
            if np.iterable(between)
            else [np.empty(0)]
        )
        if not all(len(pair) == 2 and pair[0] <= pair[1] for pair in pairs):
            raise refuse("between", "a list of (low, high) pairs", between)
        limits.append(np.reshape(pairs, (-1, 2)))
    lower, upper = np.vstack(limits).T
    evidence = Evidence(lower, upper, as_events("events", events))
    if not (len(lower) or evidence.events):
        raise InputError("there is nothing to fit: give values, bounds or events")
    return evidence
