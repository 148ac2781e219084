"""The score of a model on tests that it was not fitted to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import Array
from bayesrel._messages import rows
from bayesrel._results import Result, frozen, plain
from bayesrel.calibration._binding import Bound
from bayesrel.calibration._held_out import HeldOut
from bayesrel.calibration._importance import PARETO_K_LIMIT
from bayesrel.errors import IdentificationError

LEAVE_OUT = ("tests", "groups")


@frozen
class CrossValidation(Result):
    """From ``Fit.loo``.

    Attributes
    ----------
    elpd, se
        The sum over the tests of the log predictive density, and its standard error. Higher is
        better. A bound counts with its probability.
    leave_out
        ``"tests"`` or ``"groups"``.
    """

    elpd: float
    se: float
    leave_out: str
    warnings: tuple[str, ...]
    _tests: pd.DataFrame
    _folds: Array

    @property
    def pointwise(self) -> pd.DataFrame:
        """Each test's ``elpd``, and the ``pareto_k`` of its weights (NaN if it needed none)."""
        return self._tests.copy()

    def to_frame(self) -> pd.DataFrame:
        scored = self._tests["elpd"].count()
        row = {
            "elpd": self.elpd,
            "se": self.se,
            "tests": scored,
            "pareto_k": self._tests["pareto_k"].max(),
        }
        return pd.DataFrame(row, pd.Index([self.leave_out], name="leave_out"))

    def to_dict(self) -> dict[str, Any]:
        totals = self.to_frame().reset_index().to_dict("records")[0]
        pointwise = {"test": self._tests.index, **self._tests}
        return plain({**totals, "pointwise": pointwise, "warnings": self.warnings})

    def _heading(self) -> str:
        return "Cross-validation, on the scale of the measured value"


def on_measured_scale(fit: Bound, logs: Array) -> Array:
    """From a density of ln C to one of C. The probability of a bound is the same on both."""
    design = fit.posterior.design
    return logs - np.where(design.equal & (fit.model.transform == "log"), design.limits[0], 0)


def validation_of(fit: Bound, held: HeldOut, leave_out: str) -> CrossValidation:
    design, scores = fit.posterior.design, on_measured_scale(fit, held.logs[0])
    if np.isnan(scores).all():
        raise IdentificationError(f"too few {leave_out} to predict any one from the rest")
    by_test = leave_out == "tests" or design.groups is None
    folds: Any = np.arange(len(scores)) if by_test else design.groups
    elpd, se = _total(scores, folds)
    return CrossValidation(
        elpd=elpd,
        se=se,
        leave_out=leave_out,
        warnings=tuple(held_out_doubts(held, design.labels, leave_out)),
        _tests=pd.DataFrame({"elpd": scores, "pareto_k": held.pareto_k}, fit.observations._ids),
        _folds=folds,
    )


def held_out_doubts(held: HeldOut, labels: pd.Index, leave_out: str) -> list[str]:
    doubts = []
    if (unknown := np.isnan(held.logs[0])).any():
        doubts.append(
            f"the other {leave_out} cannot predict {rows(labels[unknown])}, since only there is "
            "some parameter determined; the cross-validation leaves that out"
        )
    if held.rough.any():
        doubts.append(
            f"the cross-validation is rough, and probably too kind, for {rows(labels[held.rough])} "
            f"(Pareto k above {PARETO_K_LIMIT})"
        )
    return doubts


def ranked(results: Sequence[CrossValidation]) -> pd.DataFrame:
    """Scores of models of the same tests, on those that all of them can predict."""
    scores, folds = np.array([each._tests["elpd"] for each in results]), results[0]._folds
    scores[:, np.isnan(scores).any(axis=0)] = np.nan
    best = scores[np.nansum(scores, axis=1).argmax()]
    table = [(*_total(row, folds), *_total(row - best, folds)) for row in scores]
    return pd.DataFrame(table, columns=["elpd", "se", "difference", "difference_se"])


def _total(scores: Array, folds: Array) -> tuple[float, float]:
    """With its standard error. The tests of a group go together, so groups are the samples."""
    scored = ~np.isnan(scores)
    scores, folds = scores[scored], np.unique(folds[scored], return_inverse=True)[1]
    if not len(scores):
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        sums = np.bincount(folds, scores - scores.mean())
        return float(scores.sum()), float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))
