"""A calibrated model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesrel import _compat
from bayesrel._arguments import Array, number
from bayesrel._files import FilePath, as_path
from bayesrel._results import Result, plain
from bayesrel.calibration import _storage
from bayesrel.calibration._capacity import ModelVariable
from bayesrel.calibration._conjugate import Conjugate
from bayesrel.calibration._draws import CLOSED_FORM, Draws
from bayesrel.calibration._equation import equation
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._prediction import Prediction, predict
from bayesrel.calibration._predictive import Predictive
from bayesrel.calibration._specimens import Specimens, read_specimens
from bayesrel.calibration._uncertainty import of_conjugate, of_density
from bayesrel.probability._uncertainty import Uncertainty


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
        """The model at the posterior mean, with each ``log(x)`` term as a power of x."""
        response, terms = self.observations._response, self._posterior.design.terms
        return equation(self.model, response, self._mean, terms)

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
        """A copy of the draws for ArviZ: ``theta``, with dimension ``term``, and ``sigma``."""
        groups = _storage.arviz_groups(self.model, self.observations, self._draws)
        return _compat.inference_data(groups)

    def predict(
        self, specimens: pd.DataFrame | Mapping[str, Any], *, level: float = 0.9
    ) -> Prediction:
        """Predict the capacity of new specimens, and warn of any outside the tested range.

        ``specimens`` is a DataFrame, or a mapping of single values and columns.
        """
        level = number("level", level, above=0, below=1)
        read = self._specimens("specimens", specimens)
        result = predict(self.model, read, self._predictive, self._mean[:-1], level, self.warnings)
        result._raise_warnings()
        return result

    def capacity(self, /, **inputs: Any) -> ModelVariable:
        """The model as a variable of a ``Problem``, with its scatter and its posterior.

        An input is a constant, or a formula of the problem's variables. One left out is the
        problem's variable or parameter of that name. Variables from one fit share theta and sigma.
        Each has its own model error, and a correlation given for them is that of those errors.
        """
        return ModelVariable(self, "capacity", inputs)

    def demand(self, /, **inputs: Any) -> ModelVariable:
        """The same as ``capacity``, for a model that was calibrated on demands."""
        return ModelVariable(self, "demand", inputs)

    def update(self, observations: Observations, **options: Any) -> "Fit":
        """The fit to the earlier tests and these, with the same model and priors.

        It is exactly Bayes' rule with this posterior as the prior. ``options`` are those of
        ``calibrate``; the method and the numbers of chains and draws default to this fit's.
        """
        from bayesrel.calibration._calibrate import calibrate  # which builds on this module

        both = self.observations._joined(self.model._complete_rows(observations))
        chains, draws, _ = self._draws.values.shape
        return calibrate(
            self.model, both, **{"method": self.method, "chains": chains, "draws": draws, **options}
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
    def _base_of_tests(self) -> Array:
        return self.model._backward(self._posterior.design.predictors.offset)

    @property
    def _median_of_tests(self) -> Array:
        offset, terms = self._posterior.design.predictors
        return self.model._backward(offset + terms @ self._mean[:-1])

    @cached_property
    def _predictive(self) -> Predictive:
        return Predictive(self._posterior, self._draws)

    @cached_property
    def _input_names(self) -> tuple[str, ...]:
        needed = self.model._inputs(self.observations._table.columns)
        return tuple(dict.fromkeys([*needed, *self.model._defaults]))

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        posterior = self._posterior
        fields: dict[str, Any] = {"names": self.model.parameters, "mean": self._mean}
        fields |= {"mle": lambda: posterior.mle, "tests": len(self.observations)}
        if posterior.exact:
            return of_conjugate(posterior.exact, doubts=self.warnings, **fields)
        sample = self._predictive._weighted
        return of_density(posterior.density, sample, self._draws, doubts=self.warnings, **fields)

    def _specimens(self, argument: str, given: Any) -> Specimens:
        tests, design = self.observations.table, self._posterior.design
        return read_specimens(argument, given, self.model, tests, design)


def load(
    path: FilePath,
    *,
    base: Callable[..., Any] | None = None,
    terms: Mapping[str, Callable[..., Any]] | None = None,
) -> Fit:
    """Read a fit that ``Fit.save`` wrote. Loading never runs code from the file.

    Parameters
    ----------
    base, terms
        The Python functions that the model had, if any; the file holds only their names and
        values. Each must give the stored values on the stored tests.
    """
    fit = Fit(*_storage.read(as_path(path), base, terms))
    fit._raise_warnings()
    return fit
