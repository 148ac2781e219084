"""The capacity of new specimens."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import Array, Seed, generator, number, vector, whole_number
from bayesrel._messages import counted, warn
from bayesrel._results import Result, plain
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._predictive import Predictive
from bayesrel.calibration._specimens import Specimens


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """Predicted capacities, from ``Fit.predict``. Each Series has the specimens' index.

    All but ``median`` count the doubt about the parameters as well as the model error.
    """

    level: float
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _model: CapacityModel
    _specimens: Specimens
    _predictive: Predictive

    @property
    def median(self) -> pd.Series:
        """The median at the posterior mean of theta: the value of the fitted equation."""
        return self._table["median"].copy()

    @property
    def mean(self) -> pd.Series:
        """Under the log transform, ``median * exp(v / 2)``, v the predictive variance of ln C."""
        return self._table["mean"].copy()

    @property
    def cov(self) -> pd.Series:
        """The coefficient of variation. Under the log transform, ``sqrt(exp(v) - 1)``."""
        return self._table["cov"].copy()

    def quantile(self, probability: Any) -> Any:
        """Predictive quantiles: a Series for one probability, a DataFrame for a list."""
        predictors, columns = self._specimens.predictors, {}
        for each in vector("probability", probability).tolist():
            number("probability", each, above=0, below=1)
            estimate = self._predictive.quantile(predictors.terms, each)
            warn(estimate.doubts)
            columns[each] = self._model._backward(predictors.offset + estimate.values)
        table = pd.DataFrame(columns, index=self._specimens.labels)
        return table if np.ndim(probability) else table.iloc[:, 0]

    def draws(self, n: int = 4000, *, rng: Seed = None) -> pd.DataFrame:
        """``n`` rows of capacities, with a column for each specimen.

        The specimens in a row share theta and sigma, and each has its own model error.
        """
        n, random = whole_number("n", n, at_least=1), generator(rng)
        offset, terms = self._specimens.predictors
        pooled = self._predictive.draws.pooled
        values = pooled[np.resize(random.permutation(len(pooled)), n)]
        errors = values[:, -1:] * random.standard_normal((n, len(offset)))
        capacities = self._model._backward(offset + values[:, :-1] @ terms.T + errors)
        return pd.DataFrame(capacities, columns=self._specimens.labels).rename_axis("draw")

    def to_frame(self) -> pd.DataFrame:
        """Columns ``median``, ``mean``, ``cov``, and the interval ``lower`` to ``upper``."""
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        columns = {"specimen": self._table.index, **self._table}
        return plain({**columns, "level": self.level, "warnings": self.warnings})

    def _heading(self) -> str:
        count = counted(len(self._table), "specimen")
        return f"Capacity of {count}, with {100 * self.level:g} % predictive intervals"


def predict(
    model: CapacityModel,
    specimens: Specimens,
    predictive: Predictive,
    theta: Array,
    level: float,
    fit_doubts: tuple[str, ...],
) -> Prediction:
    offset, terms = specimens.predictors
    centre, variance = offset + terms @ theta, predictive.variance(terms)
    with np.errstate(over="ignore", divide="ignore"):
        if model.transform == "log":
            mean, cov = np.exp(centre + variance / 2), np.sqrt(np.expm1(variance))
        else:
            mean, cov = centre, np.sqrt(variance) / np.abs(centre)
    lower, upper = (predictive.quantile(terms, (1 + side * level) / 2) for side in (-1, 1))
    table = pd.DataFrame(
        {
            "median": model._backward(centre),
            "mean": mean,
            "cov": cov,
            "lower": model._backward(offset + lower.values),
            "upper": model._backward(offset + upper.values),
        },
        index=specimens.labels,
    )
    doubts = (*fit_doubts, *specimens.doubts, *lower.doubts, *upper.doubts)
    return Prediction(level, doubts, table, model, specimens, predictive)
