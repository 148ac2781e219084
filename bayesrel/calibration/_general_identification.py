"""What free parameters, terms of sigma and groups need of the tests, checked before sampling."""

from collections.abc import Mapping

import numpy as np

from bayesrel._arguments import Array
from bayesrel._messages import counted, quoted
from bayesrel.calibration._design import unit_columns
from bayesrel.calibration._form import GROUP
from bayesrel.calibration._median_fit import MedianFit
from bayesrel.calibration._priors import Prior
from bayesrel.calibration._row_likelihood import RowLikelihood
from bayesrel.errors import IdentificationError

_FEW_GROUPS = 4  # degrees of freedom
# A normal posterior is lower by 450 at 30 sd. One that is lower by less than 10 has a plateau.
_PROBES, _LEAST_DROP = (3, 10, 30), 10


def check_form(median: MedianFit, priors: Mapping[str, Prior]) -> None:
    design, form = median.design, median.design.form
    flat = [j for j, name in enumerate(form.of_median) if name not in priors]
    tied = _tied(median.slopes[:, flat], [form.of_median[j] for j in flat])
    if set(tied) & set(form.free) and len(flat) < len(design.labels):
        if len(tied) == 1:
            raise IdentificationError(
                f"{quoted(tied)} has no effect on the base at the best fit found. Fix it, give it "
                "a prior, or try other starting values"
            )
        advice = "Give intercept=False" if "intercept" in tied else "Fix one, or give it a prior"
        raise IdentificationError(
            f"{quoted(tied)} cannot be told apart: in these tests a change in one is undone by "
            f"the rest. {advice}"
        )
    if tied := _tied(design.predictors.spreads, list(form.spreads)):
        raise IdentificationError(
            f"{quoted(tied)}: in these tests the terms of sigma are constant or collinear"
        )
    if not form.grouped:
        return
    within, between = _freedoms(median, flat)
    advice = "Give group_effect=False to fit without the effect"
    if between < 1:
        raise IdentificationError(
            f"{GROUP} cannot be found: there is one group, or the terms can give each group its "
            f"own level. {advice}"
        )
    if within < 1 and "sigma" not in priors:
        raise IdentificationError(
            f"{GROUP} cannot be told from sigma: too few groups have more than one measured "
            f"value. {advice}"
        )


def form_doubts(median: MedianFit, priors: Mapping[str, Prior]) -> list[str]:
    design = median.design
    if not design.form.grouped or design.groups is None:
        return []
    flat = [j for j, name in enumerate(design.form.of_median) if name not in priors]
    if _freedoms(median, flat)[1] >= _FEW_GROUPS:
        return []
    count = counted(len(np.unique(design.groups)), "group")
    return [f"with only {count}, {GROUP} and the prediction for a new group rest on its prior"]


def check_reach(median: MedianFit, priors: Mapping[str, Prior]) -> None:
    """A part of the base can vanish as its parameter runs away, which a flat prior then follows."""
    form, best = median.design.form, median.solutions[0]
    for place, name in enumerate(form.free):
        j = len(form.coefficients) + place
        along = median.root[form.free_at] @ median.root[j] / np.linalg.norm(median.root[j])
        for side in (1, -1) if name not in (*priors, *form.factors) else ():
            found = best
            for distance in _PROBES:
                guess = best.free + side * distance * along
                last = np.where(np.arange(len(guess)) == place, guess, found.free)
                found = min(
                    (median.solve(each, place) for each in (guess, last)), key=lambda s: s.cost
                )
                if found.cost > best.cost + _LEAST_DROP:
                    break
            else:
                raise IdentificationError(
                    f"the tests do not limit {name!r}: they are fitted about as well at "
                    f"{found.free[place]:.4g} as at {best.free[place]:.4g}. Give it a prior, or "
                    "fix it"
                )


def _tied(columns: Array, names: list[str]) -> list[str]:
    """Those in a combination that is zero, to the accuracy of slopes from differences."""
    if not names:
        return []
    _, sizes, axes = np.linalg.svd(unit_columns(columns)[0], full_matrices=False)
    return [
        n for n, part in zip(names, axes[-1], strict=True) if sizes[-1] < 1e-7 < abs(part) / 1e4
    ]


def _freedoms(median: MedianFit, flat: list[int]) -> tuple[int, int]:
    """The degrees of freedom within the groups, and between them."""

    def rank_within(rows: Array) -> tuple[int, int]:
        groups = RowLikelihood(median.design.rows(rows))
        terms = unit_columns(median.slopes[:, flat])[0][rows].T
        means = groups.totals(terms) / groups.totals(np.ones(rows.sum()))
        rank = np.linalg.matrix_rank(terms - means[:, groups.codes], 1e-9) if terms.size else 0
        return int(rank), len(groups.groups)

    two_sided = median.design.two_sided
    rank, count = rank_within(np.ones(len(two_sided), dtype=bool))
    within = int(two_sided.sum()) - sum(rank_within(two_sided))
    return within, min(count - (len(flat) - rank), count - 1)
