"""What the other tests, or the other groups, predict for each test.

Weights of one over a fold's likelihood take it out of the posterior (Vehtari, Gelman and Gabry
2017). Where they are too uneven, the posterior is found again without that fold.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bayesrel import _compat
from bayesrel._arguments import Array
from bayesrel.calibration._conjugate import Conjugate
from bayesrel.calibration._design import Design, unit_columns
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._general_posterior import posterior_of
from bayesrel.calibration._importance import PARETO_K_LIMIT, weigh
from bayesrel.calibration._law import Law
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._predictors import batches
from bayesrel.errors import ConvergenceError, IdentificationError, InputError

_MOST_REFITS = {"tests": 20, "groups": 200}
_ROWS_AT_ONCE = 512
_ALONE = 1 - 1e-9  # the leverage of a fold that alone sets a coefficient


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each array has the tests along its last axis. NaN where the rest cannot predict a test."""

    logs: Array  # the log probabilities of its limits, of less, and of more
    shifts: Array  # of each parameter's mean when the test is left out, in posterior sds
    pareto_k: Array
    rough: Array  # the weights were too uneven, and no new fit replaced them

    @classmethod
    def empty(cls, design: Design) -> "HeldOut":
        count, size = len(design.labels), len(design.form.names)
        logs, shifts = np.full((3, count), np.nan), np.full((size, count), np.nan)
        return cls(logs, shifts, np.full(count, np.nan), np.zeros(count, dtype=bool))


def hold_out(posterior: Posterior, draws: Draws, leave_out: str) -> HeldOut:
    design, result = posterior.design, HeldOut.empty(posterior.design)
    folds = np.arange(len(design.labels)) if leave_out == "tests" else design.groups
    if folds is None:
        raise InputError('leave_out="groups" needs tests that have a group=')
    alone = _leverage(posterior, folds) > _ALONE
    if posterior.exact and leave_out == "tests" and posterior.exact.freedom > 1:
        _exactly(posterior.exact, design, ~alone, result)
        return result
    result.rough[:] = True
    if not posterior.exact:
        for rows in _chunks(design):
            _by_weights(posterior, draws.pooled, rows, leave_out, result)
    result.logs[:, alone], result.shifts[:, alone], result.rough[alone] = np.nan, np.nan, False
    doubtful = np.flatnonzero(result.rough)
    worst = dict.fromkeys(folds[doubtful[np.argsort(-result.pareto_k[doubtful])]])
    for fold in list(worst)[: None if posterior.exact else _MOST_REFITS[leave_out]]:
        _by_refit(posterior, draws.pooled, folds == fold, leave_out, result)
    return result


def pointwise(posterior: Posterior, draws: Array) -> Array:
    """(draw, test): the log-likelihood of each test, given the rest of its group."""
    tests = posterior.likelihood(posterior.design)
    with np.errstate(all="ignore"):
        given = (tests.given_the_rest(draws[part]) for part in batches(len(draws), tests.cells))
        own = partial(Law.log_probability, lower=tests.lower, upper=tests.upper)
        return np.vstack([each(own) for each in given])


def _leverage(posterior: Posterior, folds: Array) -> Array:
    """For each test, the largest share that its fold has in any combination of parameters."""
    design = posterior.linear
    flat = design.keeping([name for name in design.names if name not in posterior.priors])
    basis = np.linalg.qr(unit_columns(flat.terms)[0])[0]
    shares = np.bincount(folds, (basis**2).sum(axis=1))  # for one test exact, else an upper limit
    for fold in np.flatnonzero(shares > _ALONE):
        shares[fold] = np.linalg.norm(basis[folds == fold], 2) ** 2
    return shares[folds]


def _chunks(design: Design) -> Iterator[Array]:
    """The places of a few hundred tests at a time, in whole groups."""
    groups = np.arange(len(design.labels)) if design.groups is None else design.groups
    chunks = (np.cumsum(np.bincount(groups)) // _ROWS_AT_ONCE)[groups]
    order = np.argsort(chunks, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1)


def _logs(given: Callable[[Callable[[Law], Array]], Array], lower: Array, upper: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array(
            [
                given(lambda law: law.log_probability(lower, upper)),
                given(lambda law: law.log_cdf(lower)),
                given(lambda law: law.mirrored().log_cdf(-upper)),
            ]
        )


def _at_points(posterior: Posterior, values: Array, rows: Array, leave_out: str) -> Array:
    """(3, point, test), for whole groups."""
    likelihood = posterior.likelihood(posterior.design.rows(rows))
    given = likelihood.given_the_rest if leave_out == "tests" else likelihood.in_a_new_group
    with np.errstate(all="ignore"):
        parts = [
            _logs(given(values[part]), likelihood.lower, likelihood.upper)
            for part in batches(len(values), likelihood.cells)
        ]
    return np.concatenate(parts, axis=1)


def _by_weights(
    posterior: Posterior, draws: Array, rows: Array, leave_out: str, result: HeldOut
) -> None:
    logs = _at_points(posterior, draws, rows, leave_out)
    own, folds = logs[0], np.arange(len(rows))
    if leave_out == "groups":
        likelihood = posterior.likelihood(posterior.design.rows(rows))
        parts = batches(len(draws), likelihood.cells)
        with np.errstate(all="ignore"):
            own, folds = np.vstack([likelihood.by_group(draws[p]) for p in parts]), likelihood.codes
    log_weights, pareto_k = _compat.smoothed(np.ascontiguousarray(-own.T))
    # A bound that every draw meets has weights of about 1, whatever the shape of their tail.
    even = np.ptp(own, axis=0) < 1
    log_weights = special.log_softmax(np.where(even[:, None], -own.T, log_weights), axis=1)[folds]
    result.logs[:, rows] = special.logsumexp(logs + log_weights.T, axis=1)
    result.shifts[:, rows] = _standardised(np.exp(log_weights) @ draws, draws).T
    result.pareto_k[rows] = np.where(even, np.nan, pareto_k)[folds]
    result.rough[rows] = ~(even | (pareto_k <= PARETO_K_LIMIT))[folds]


def _standardised(means: Array, draws: Array) -> Array:
    return (means - draws.mean(axis=0)) / draws.std(axis=0)


def _by_refit(
    posterior: Posterior, draws: Array, fold: Array, leave_out: str, result: HeldOut
) -> None:
    design = posterior.design
    try:
        if fold.all():
            raise IdentificationError("no test is left")
        rest = posterior_of(design.rows(~fold), posterior.priors)
        rest.check()
        if exact := rest.exact:
            law = exact.predictive(design.terms[fold])
            logs, mean = (
                _logs(lambda of: of(law), design.lower[fold], design.upper[fold]),
                exact.mean,
            )
        else:
            sample = weigh(rest.density, 4096, np.random.default_rng(0))
            if not (rest.whitened.converged and sample.reliable):
                return
            counts = sample.log_weights > -50
            values, log_weights = (
                rest.density.parameters(sample.points[counts]),
                sample.log_weights[counts],
            )
            rows = fold if design.groups is None else np.isin(design.groups, design.groups[fold])
            each = _at_points(posterior, values, np.flatnonzero(rows), leave_out)[..., fold[rows]]
            each = np.nan_to_num(each, nan=-np.inf, neginf=-np.inf)  # where the base has no value
            logs = special.logsumexp(each + log_weights[:, None], axis=1)
            mean = np.exp(log_weights) @ values
    except IdentificationError:
        logs, mean = np.array(np.nan), np.full(draws.shape[1], np.nan)
    except ConvergenceError:
        return
    result.logs[:, fold], result.shifts[:, fold] = logs, _standardised(mean, draws)[:, None]
    result.rough[fold] = False


def _exactly(exact: Conjugate, design: Design, rows: Array, result: HeldOut) -> None:
    """Without one test the posterior is conjugate again, and follows from that test's residual."""
    terms, values = design.terms[rows], design.lower[rows]
    kept = 1 - exact.leverage(terms)
    missed, freedom = (values - terms @ exact.theta) / kept, exact.freedom - 1
    s = np.sqrt(np.maximum(exact.freedom * exact.s**2 - kept * missed**2, 1e-300) / freedom)
    law = Law(values - missed, s / np.sqrt(kept), nu=np.array([float(freedom)]))
    result.logs[:, rows] = _logs(lambda of: of(law), values, values)
    of_theta = -(exact.root @ exact.root.T @ terms.T) * missed
    changes = np.vstack([of_theta, (s / exact.s - 1) * exact.mean[-1]])
    result.shifts[:, rows] = changes / exact.sd[:, None]
