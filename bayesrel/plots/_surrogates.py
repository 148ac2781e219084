"""Figures of surrogates and of their training."""

from typing import Any

import numpy as np

from bayesrel._results import significant
from bayesrel.errors import InputError
from bayesrel.plots._style import BLUE, GREY, VECTOR_POINTS, label_axes
from bayesrel.surrogates import ActiveLearningResult, Validation


def validation(ax: Any, result: Validation) -> None:
    known = np.isfinite(result.predicted)
    if not known.any():
        raise InputError("the surrogate needs every point, so none can be left out; give X and y")
    ax.errorbar(
        result.observed[known],
        result.predicted[known],
        2 * np.nan_to_num(result.sd[known], posinf=0),
        fmt="o",
        markersize=4,
        color=BLUE,
        elinewidth=0.7,
        alpha=0.8,
        rasterized=len(known) > VECTOR_POINTS,
        label=f"{known.sum()} of {len(known)} points, ±2 sd" if not known.all() else "±2 sd",
    )
    ends = [result.observed.min(), result.observed.max()]
    ax.plot(ends, ends, color=GREY, linewidth=0.8)
    ax.legend(title=f"relative error {significant(result.error)}", frameon=False)
    label_axes(ax, "Model", f"Surrogate ({result.method})")


def history(ax: Any, result: ActiveLearningResult) -> None:
    steps = result.history
    finite = steps["beta"][np.isfinite(steps["beta"])]
    low, high = (finite.min() - 0.5, finite.max() + 0.5) if len(finite) else (0, 10)
    band = steps[["lower", "upper"]].clip(low, high)
    ax.fill_between(steps.index, *band.T.to_numpy(), color=BLUE, alpha=0.2, label="surrogate error")
    ax.plot(finite.index, finite, "o-", markersize=3, color=BLUE, label="estimate")
    ax.set_ylim(low, high)
    ax.legend(frameon=False)
    label_axes(ax, "Calls of the model", "Reliability index β")
