"""Refusing, before any sampling, a posterior that is improper or has no mean.

With flat priors there are four ways to lose it: terms that cannot be told apart; a direction in
which theta can run away while every bound becomes more likely; too few two-sided rows to stop
sigma growing; and a perfect fit, which lets sigma shrink to zero.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, optimize

from bayesrel._arguments import Array
from bayesrel._messages import quoted, rows
from bayesrel.calibration._design import Design, least_squares, triangle_of, unit_columns
from bayesrel.calibration._priors import Prior
from bayesrel.errors import ConvergenceError, IdentificationError

_ROUNDING = 1e-12  # relative to a column's size
_COLLINEAR = 1e-7  # relative to a column's variation


def tail_order(design: Design, priors: Mapping[str, Prior]) -> float:
    """The posterior of sigma has moments below this order only.

    For large sigma, each two-sided row contributes 1 / sigma, a bound tends to a constant, and
    integrating out each flat coefficient contributes sigma.
    """
    flat = sum(name not in priors for name in design.names)
    from_prior = priors["sigma"].tail if "sigma" in priors else 0
    return float(design.two_sided.sum()) - flat + from_prior


def check_posterior(design: Design, priors: Mapping[str, Prior]) -> None:
    flat = design.keeping([name for name in design.names if name not in priors])
    if len(flat.names) > len(design.labels):
        raise _too_few_rows(design, priors)
    _check_independent(flat)
    _check_held(flat)
    if tail_order(design, priors) <= 1:
        raise _too_few_rows(design, priors)
    _check_scatter(design, priors["sigma"].onset_at_zero if "sigma" in priors else 0.0)


def check_likelihood(design: Design) -> None:
    """The same for the maximum of the likelihood alone."""
    if len(design.names) >= len(design.labels):
        raise IdentificationError("there are no more tests than coefficients")
    _check_independent(design)
    _check_held(design)
    _check_scatter(design, 0.0)
    if not design.two_sided.any() and _fits_exactly(design.terms, design.nominal, design):
        raise IdentificationError(
            "bounds that all sit at one level cannot separate sigma from theta"
        )


def _too_few_rows(design: Design, priors: Mapping[str, Prior]) -> IdentificationError:
    flat = [name for name in design.names if name not in priors]
    have = int(design.two_sided.sum())
    need = int(max(len(flat), have + 2 - tail_order(design, priors)))
    one_sided = design.labels[~design.two_sided]
    bounds = f" (bounds do not limit sigma: {rows(one_sided)})" if len(one_sided) else ""
    unheld = flat + ["sigma"] * ("sigma" not in priors)
    cause = f"a flat prior on {quoted(unheld)}" if unheld else "so long a tail in sigma's prior"
    return IdentificationError(
        f"too few tests: with {cause}, the posterior needs at least {need} measured values or "
        f"intervals, and there are {have}{bounds}. Add tests, remove terms, or give priors "
        "(for sigma, a lognormal one)"
    )


def _check_independent(design: Design) -> None:
    scaled, _ = unit_columns(design.terms)
    triangle = triangle_of(scaled)
    variation = np.linalg.norm(scaled - scaled.mean(axis=0), axis=0)
    for j, name in enumerate(design.names):
        if abs(triangle[j, j]) > max(_ROUNDING, _COLLINEAR * variation[j]):
            continue
        advice = "Remove it, or give it a prior"
        if not scaled[:, j].any():
            raise IdentificationError(f"term {name!r} is zero in every row. {advice}")
        weights = np.abs(linalg.solve_triangular(triangle[:j, :j], triangle[:j, j]))
        others = [design.names[i] for i in np.flatnonzero(weights > 1e-6 * weights.max())]
        if variation[j] <= _ROUNDING:
            raise IdentificationError(
                f"term {name!r} is constant ({design.terms[0, j]:.6g} in every row), so it "
                f"cannot be told from {quoted(others)}. {advice}"
            )
        raise IdentificationError(
            f"term {name!r} is collinear with {quoted(others)}: in these tests it is a linear "
            f"combination of them. {advice}"
        )


def _null_space(matrix: Array) -> Array:
    """Of some rows of a matrix with orthonormal columns, so the tolerance is absolute."""
    _, values, vectors = np.linalg.svd(triangle_of(matrix))
    return vectors[int((values > _COLLINEAR).sum()) :].T


def _check_held(design: Design) -> None:
    """Look for a direction that moves no two-sided row, and every bound only to its safe side."""
    bounds = ~design.two_sided
    if not design.names or not bounds.any():
        return
    orthonormal, triangle = np.linalg.qr(unit_columns(design.terms)[0])
    loose = _null_space(orthonormal[~bounds])
    if not loose.size:
        return
    gains = design.side[bounds, None] * (orthonormal[bounds] @ loose)
    lengths = np.linalg.norm(gains, axis=1, keepdims=True)
    gains = np.where(lengths > _COLLINEAR * lengths.max(), gains / np.maximum(lengths, 1e-300), 0)
    best = _linear_program(-gains.sum(axis=0), gains, 0.0, 1.0)
    if best is None or (gains @ best).sum() < 0.5:  # the sum is 0, or at least 1
        return
    direction = np.abs(linalg.solve_triangular(triangle, loose @ best))
    names = [design.names[j] for j in np.flatnonzero(direction > 1e-6 * direction.max())]
    moved = gains @ best > 1e-6
    sides = set(design.side[bounds][moved])
    kind = "lower bounds" if sides == {1} else "upper bounds" if sides == {-1} else "bounds"
    raise IdentificationError(
        f"censoring leaves {quoted(names)} unbounded: the only tests that bear on "
        f"{'it' if len(names) == 1 else 'one combination of them'} are {kind} "
        f"({rows(design.labels[bounds][moved])}), which an ever larger size fits ever better. "
        "Add measured values, remove a term, or give a prior"
    )


def _fits_exactly(terms: Array, values: Array, design: Design) -> bool:
    theta = least_squares(terms, values)
    size = np.abs(terms) @ np.abs(theta) + np.abs(values) + np.abs(design.predictors.offset).max()
    return bool(np.linalg.norm(values - terms @ theta) <= 1e-13 * np.linalg.norm(size))


def _check_scatter(design: Design, onset: float) -> None:
    """``onset`` is the power with which sigma's prior probability vanishes at zero."""
    equal = design.equal
    if equal.any() and not _fits_exactly(design.terms[equal], design.lower[equal], design):
        return
    orthonormal = linalg.orth(unit_columns(design.terms)[0], rcond=_ROUNDING)
    loose = _null_space(orthonormal[equal])
    rank = orthonormal.shape[1] - loose.shape[1]
    if onset > equal.sum() - rank:
        return
    if not equal.all():
        anchor = equal if equal.any() else ~equal
        fitted = orthonormal @ np.linalg.lstsq(orthonormal[anchor], design.nominal[anchor], 1e-7)[0]
        unit = np.median(np.abs(design.nominal - fitted)[~equal]) or 1.0
        low, high = ((end - fitted)[~equal] / unit for end in (design.lower, design.upper))
        moves = np.column_stack([orthonormal[~equal] @ loose, np.zeros(len(low))])
        if _linear_program(np.zeros(moves.shape[1]), moves, low, high) is None:
            return
    raise IdentificationError(
        f"the model can fit every test exactly ({rows(design.labels)}), so nothing keeps sigma "
        "from zero. Check that no term or base is computed from the measured value; else add "
        "tests, or give sigma a lognormal prior"
    )


def _linear_program(
    cost: Array, matrix: Array, low: Array | float, high: Array | float
) -> Array | None:
    """Minimise ``cost @ x`` with ``low <= matrix @ x <= high``. None if no x fits."""
    result = optimize.milp(
        cost,
        constraints=optimize.LinearConstraint(matrix, low, high),
        bounds=optimize.Bounds(-np.inf, np.inf),
    )
    if result.status not in (0, 2):
        raise ConvergenceError(f"could not check that the posterior is proper: {result.message}")
    return result.x if result.status == 0 else None
