"""The capacity of new specimens."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import Array, Seed, generator, number, vector, whole_number
from bayesrel._messages import counted, warn
from bayesrel._results import Result, plain
from bayesrel.calibration._form import GROUP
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
        """The median at the point estimate: the fitted equation, and any known group's effect."""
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
            estimate = self._predictive.quantile(predictors, each)
            warn(estimate.doubts)
            columns[each] = self._model._backward(estimate.values)
        table = pd.DataFrame(columns, index=self._specimens.labels)
        return table if np.ndim(probability) else table.iloc[:, 0]

    def draws(self, n: int = 4000, *, rng: Seed = None) -> pd.DataFrame:
        """``n`` rows of capacities, with a column for each specimen.

        The specimens in a row share theta and sigma, and the effect of a group if they have
        its label. Each has its own model error.
        """
        n, random = whole_number("n", n, at_least=1), generator(rng)
        predictors, groups = self._specimens.predictors, self._specimens.groups
        pooled, names = self._predictive.draws.pooled, predictors.form.names
        values = pooled[np.resize(random.permutation(len(pooled)), n), : len(names)]
        law = predictors.within_group(values)
        if predictors.form.grouped:
            scores = random.standard_normal((n, groups.max() + 1))
            effects = values[:, names.index(GROUP), None] * scores[:, groups]
            if known := predictors.known:
                effects = np.where(known.codes < 0, effects, known.effects(values, scores))
            law = law.moved(effects)
        capacities = self._model._backward(law.sample(random))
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
    point: Array,
    level: float,
    fit_doubts: tuple[str, ...],
) -> Prediction:
    predictors = specimens.predictors
    centre, variance = predictors.at(point).location[0], predictive.variance(predictors)
    with np.errstate(over="ignore", divide="ignore"):
        if model.transform == "log":
            mean, cov = np.exp(centre + variance / 2), np.sqrt(np.expm1(variance))
        else:
            mean, cov = centre, np.sqrt(variance) / np.abs(centre)
    lower, upper = (predictive.quantile(predictors, (1 + side * level) / 2) for side in (-1, 1))
    table = pd.DataFrame(
        {
            "median": model._backward(centre),
            "mean": mean,
            "cov": cov,
            "lower": model._backward(lower.values),
            "upper": model._backward(upper.values),
        },
        index=specimens.labels,
    )
    doubts = (*fit_doubts, *specimens.doubts, *lower.doubts, *upper.doubts)
    return Prediction(level, doubts, table, model, specimens, predictive)
