"""A calibrated model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesrel import _compat
from bayesrel._arguments import Array, Seed, choice, generator, number
from bayesrel._files import FilePath, as_path
from bayesrel._results import Result, plain
from bayesrel.calibration import _storage
from bayesrel.calibration._binding import Bound, complete_rows
from bayesrel.calibration._capacity import ModelVariable
from bayesrel.calibration._checks import ModelChecks, check_fit
from bayesrel.calibration._conjugate import Conjugate
from bayesrel.calibration._draws import CLOSED_FORM, Draws
from bayesrel.calibration._equation import equation
from bayesrel.calibration._group_effects import effects_table, known_group
from bayesrel.calibration._held_out import HeldOut, hold_out, pointwise
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._point import given_base, point_estimate, whole_scatter
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._prediction import Prediction, predict
from bayesrel.calibration._predictive import Predictive
from bayesrel.calibration._predictors import Known, Predictors
from bayesrel.calibration._specimens import Specimens, read_specimens
from bayesrel.calibration._uncertainty import of_conjugate, of_density
from bayesrel.calibration._validation import (
    LEAVE_OUT,
    CrossValidation,
    on_measured_scale,
    validation_of,
)
from bayesrel.probability._uncertainty import Uncertainty
from bayesrel.tables._columns import label_of

_MOST_LOG_LIKELIHOODS = 25_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The posterior of a capacity model, from ``calibrate``, ``stepwise`` or ``load``.

    Attributes
    ----------
    model, observations
        What was calibrated, and on which tests. ``observations.dropped`` lists rows left out.
    method
        ``"nuts"`` or ``"direct"``: the one that made the draws.
    warnings
        Every doubt raised about this fit.
    """

    model: CapacityModel
    observations: Observations
    method: str
    warnings: tuple[str, ...]
    _posterior: Posterior
    _draws: Draws

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """A row for each parameter.

        The columns are ``mean``, ``sd``, ``cov`` (sd / abs(mean)), the equal-tailed interval
        ``lower`` to ``upper`` that holds ``level``, ``ess_bulk``, ``ess_tail`` and ``r_hat``
        (NaN for the direct method, which has no Markov chains).
        """
        quantile = self._exact.quantile if self._exact else None
        return self._draws.summary(self._index, level, self._mean, self._sd, quantile)

    @property
    def correlation(self) -> pd.DataFrame:
        """The posterior correlation matrix of the parameters."""
        matrix = self._exact.correlation if self._exact else np.corrcoef(self._draws.pooled.T)
        return pd.DataFrame(matrix, index=self._index, columns=list(self._index))

    @property
    def mle(self) -> pd.Series:
        """The maximum-likelihood estimate, which ignores the priors."""
        return pd.Series(self._posterior.mle, index=self._index, name="mle", copy=True)

    @property
    def equation(self) -> str:
        """The model at the posterior mean, with each ``log(x)`` term as a power of x.

        With free parameters, it is at the values that best give the posterior mean prediction.
        """
        return equation(self.model, self.observations._response, self._point, self._tests)

    @property
    def group_effects(self) -> pd.DataFrame:
        """A row for each group: its ``tests``, and its effect on the transformed capacity.

        The effect has the columns ``mean``, ``sd``, and the 90 % interval ``lower`` to ``upper``.
        """
        return self._group_effects.copy()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """``sampler``, ``draws``, the worst ``ess`` and ``r_hat``, ``divergences``, ``pareto_k``.

        Those that do not apply to the sampler are None.
        """
        draws = self._draws
        return {
            "sampler": draws.sampler,
            "draws": len(draws.pooled),
            "ess": draws.ess,
            "r_hat": float(draws.r_hat.max()) if self.method == "nuts" else None,
            "divergences": draws.divergences,
            "pareto_k": draws.pareto_k,
        }

    @property
    def idata(self) -> Any:
        """A copy of the draws for ArviZ: ``theta``, with dimension ``term``, and ``sigma``.

        ``gamma`` (the terms of sigma), ``nu`` and ``sigma_group`` are there if the model has them.
        So is ``log_likelihood``, as ``loo`` uses it, if it has no more than 25 million values.
        """
        groups = _storage.arviz_groups(self.model, self.observations, self._draws)
        if self._log_likelihood is not None:
            groups["log_likelihood"] = _storage.log_likelihood_group(groups, self._log_likelihood)
        return _compat.inference_data(groups)

    def predict(
        self, specimens: pd.DataFrame | Mapping[str, Any], *, level: float = 0.9
    ) -> Prediction:
        """Predict the capacity of new specimens, and warn of any outside the tested range.

        ``specimens`` is a DataFrame, or a mapping of single values and columns. With a group
        effect, a specimen is of a new group unless it has a label in the tests' group column.
        """
        level = number("level", level, above=0, below=1)
        read = self._specimens("specimens", specimens)
        predictive = self._predictive_for(read.predictors)
        result = predict(self.model, read, predictive, self._point, level, self.warnings)
        result._raise_warnings()
        return result

    def loo(self, *, leave_out: Literal["tests", "groups"] = "tests") -> CrossValidation:
        """How well each test is predicted without itself, or without its whole group.

        The score is the expected log predictive density (elpd), on the scale of the measured
        value. It is exact for a closed form, and otherwise by Pareto-smoothed importance sampling,
        with a new fit wherever that is unreliable.
        """
        result = self._validation(choice("leave_out", leave_out, LEAVE_OUT))
        result._raise_warnings()
        return result

    def check(self, *, rng: Seed = None) -> ModelChecks:
        """Test the assumptions of normality and constant scatter, and find influential tests.

        A bound's residual is drawn at random within what the bound allows, so ``rng`` is fixed by
        default.
        """
        # Synthetic tests made from the same seed would have inputs that follow its own stream.
        random = np.random.default_rng(generator(rng, fixed=True).integers(2**63))
        result = check_fit(self._bound, self._draws, self._point, self._held_out, random)
        result._raise_warnings()
        return result

    def capacity(self, /, **inputs: Any) -> ModelVariable:
        """The model as a variable of a ``Problem``, with its scatter and its posterior.

        An input is a constant, or a formula of the problem's variables. One left out is the
        problem's variable or parameter of that name. Variables from one fit share theta and sigma.
        Each has its own model error, and a correlation given for them is that of those errors.
        With a group effect, give the group's column a label for a known group.
        """
        return ModelVariable(self, "capacity", inputs)

    def demand(self, /, **inputs: Any) -> ModelVariable:
        """The same as ``capacity``, for a model that was calibrated on demands."""
        return ModelVariable(self, "demand", inputs)

    def update(self, observations: Observations, **options: Any) -> "Fit":
        """The fit to the earlier tests and these, with the same model and priors.

        It is exactly Bayes' rule with this posterior as the prior, except that weak default
        priors are set again from all the tests. ``options`` are those of ``calibrate``; the method
        and the numbers of chains and draws default to this fit's.
        """
        from bayesrel.calibration._calibrate import calibrate  # which builds on this module

        both = self.observations._joined(complete_rows(self.model, observations))
        chains, draws, _ = self._draws.values.shape
        return calibrate(
            self.model._settled(),
            both,
            **{"method": self.method, "chains": chains, "draws": draws, **options},
        )

    def save(self, path: FilePath) -> None:
        """Write the draws, the model and the tests to a NetCDF file, all or nothing.

        A Python function in the model is not stored. Saving warns of that, and ``load`` asks
        for the function again.
        """
        stored = _storage.Stored(
            self.model, self.observations, self.method, self.warnings, self._posterior, self._draws
        )
        _storage.write(stored, as_path(path))

    def to_frame(self) -> pd.DataFrame:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        model = self.model
        return plain(
            {
                "equation": self.equation,
                "model": {
                    "base": model._base and model._base.text,
                    "terms": {name: term.text for name, term in model._terms.items()},
                    "transform": model.transform,
                    "intercept": model.intercept,
                    "constants": model.constants,
                    "free": model.free,
                    "sigma_terms": {k: term.text for k, term in model._sigma_terms.items()},
                    "errors": model.errors,
                    "nu": model.nu,
                    "group": model._binding.group,
                    "priors": model._prior_texts(),
                },
                "tests": {**self.observations._counts(), "dropped": self.observations.dropped},
                "method": self.method,
                "level": 0.9,
                "parameters": self.summary(0.9).to_dict("index"),
                "correlation": self.correlation.to_dict("index"),
                "diagnostics": self.diagnostics,
                "warnings": self.warnings,
            }
        )

    def _heading(self) -> str:
        return (
            f"{self.equation}\n{self.observations._described()}\n"
            f"Posterior by {self._draws.sampler}, with 90 % intervals"
        )

    def _shown(self) -> pd.DataFrame:
        return self.summary().dropna(axis="columns", how="all")

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.model.parameters, name="parameter")

    @property
    def _exact(self) -> Conjugate | None:
        return self._posterior.exact if self._draws.sampler == CLOSED_FORM else None

    @property
    def _mean(self) -> Array:
        return self._exact.mean if self._exact else self._draws.pooled.mean(axis=0)

    @property
    def _sd(self) -> Array:
        sd = self._exact.sd if self._exact else self._draws.pooled.std(axis=0, ddof=1)
        return np.where(self._posterior.infinite_sd, np.inf, sd)

    @property
    def _cov(self) -> Array:
        with np.errstate(divide="ignore"):
            return self._sd / np.abs(self._mean)

    @property
    def _bound(self) -> Bound:
        return Bound(self.model, self.observations, self._posterior)

    @property
    def _tests(self) -> Predictors:
        return self._posterior.design.predictors

    @cached_property
    def _point(self) -> Array:
        return point_estimate(self._tests, self._mean, self._draws.pooled)

    @property
    def _scatter(self) -> float:
        return whole_scatter(self.model._form, self._mean, self._draws.pooled)

    @property
    def _base_of_tests(self) -> Array:
        """As it was given: any free parameters are at their starting values."""
        return self.model._backward(given_base(self._tests))

    @property
    def _median_of_tests(self) -> Array:
        return self.model._backward(self._tests.at(self._point).location[0])

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self._posterior, self._draws)

    @cached_property
    def _predictive_in_groups(self) -> Predictive:
        return Predictive(self._posterior, self._draws, scored=True)

    def _predictive_for(self, specimens: Predictors) -> Predictive:
        return self._predictive_in_groups if specimens.known else self._predictive

    @cached_property
    def _group_effects(self) -> pd.DataFrame:
        return effects_table(self._bound, self._draws)

    @cached_property
    def _known_group(self) -> Callable[[Any], tuple[Known, Uncertainty] | None]:
        """Remembered, so that variables of one group share its effect."""
        by_label = cache(partial(known_group, self._bound))
        return lambda label: by_label(label_of(label))

    @cached_property
    def _log_likelihood(self) -> Array | None:
        draws = self._draws.pooled
        if len(draws) * len(self.observations) > _MOST_LOG_LIKELIHOODS:
            return None
        return on_measured_scale(self._bound, pointwise(self._posterior, draws))

    @cached_property
    def _held_out(self) -> HeldOut:
        return hold_out(self._posterior, self._draws, "tests")

    def _validation(self, leave_out: str) -> CrossValidation:
        by_test = leave_out == "tests"
        scores = self._held_out if by_test else hold_out(self._posterior, self._draws, leave_out)
        return validation_of(self._bound, scores, leave_out)

    @cached_property
    def _input_names(self) -> tuple[str, ...]:
        needed = self.model._inputs(self.observations._table.columns)
        return tuple(dict.fromkeys([*needed, *self.model._defaults]))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        posterior = self._posterior
        fields: dict[str, Any] = {"names": self.model.parameters, "mean": self._point}
        fields |= {"mle": lambda: posterior.mle, "tests": len(self.observations)}
        if posterior.exact:
            return of_conjugate(posterior.exact, doubts=self.warnings, **fields)
        sample = self._predictive._weighted
        return of_density(posterior.density, sample, self._draws, doubts=self.warnings, **fields)

    def _specimens(self, argument: str, given: Any) -> Specimens:
        return read_specimens(argument, given, self._bound, self._point, self._draws.pooled)


def load(
    path: FilePath,
    *,
    base: Callable[..., Any] | None = None,
    terms: Mapping[str, Callable[..., Any]] | None = None,
    sigma_terms: Mapping[str, Callable[..., Any]] | None = None,
) -> Fit:
    """Read a fit that ``Fit.save`` wrote. Loading never runs code from the file.

    Parameters
    ----------
    base, terms, sigma_terms
        The Python functions that the model had, if any; the file holds only their names and
        values. Each must give the stored values on the stored tests.
    """
    fit = Fit(*_storage.read(as_path(path), base, terms, sigma_terms))
    fit._raise_warnings()
    return fit
