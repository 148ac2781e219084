"""Choosing the coordinates of ``_density`` for given tests and priors."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesrel._arguments import Array
from bayesrel.calibration._density import Density, Layout, Target
from bayesrel.calibration._design import Design, least_squares, unit_columns
from bayesrel.calibration._likelihood import likelihood_arrays
from bayesrel.calibration._peak import find_peak
from bayesrel.calibration._priors import Prior
from bayesrel.errors import ConvergenceError


class Rival(NamedTuple):
    """Another peak, from a prior in conflict with the tests or a base that is not linear."""

    parameters: Array
    share: float  # its probability, relative to the main peak's


class Whitened(NamedTuple):
    density: Target
    converged: bool
    rivals: tuple[Rival, ...] = ()  # the largest first


def whiten(design: Design, priors: Mapping[str, Prior]) -> Whitened:
    """Coordinates about the peak that holds the most probability."""
    peaks = [_climb(design, priors, start) for start in _starts(design, priors)]
    peaks = [peak for peak in peaks if peak.converged] or peaks[:1]
    origin = np.zeros((1, len(design.names) + 1))
    # At the mode of whitened coordinates, the height is Laplace's estimate of the mass.
    peaks.sort(key=lambda peak: -peak.density(origin)[0])
    best = peaks[0].density
    spread = np.linalg.norm(best.parameters(np.eye(best.size)) - best.parameters(origin), axis=0)
    rivals = tuple(
        Rival(density.parameters(origin)[0], float(np.exp(density(origin) - best(origin))[0]))
        for density, _, _ in peaks[1:]
        if (np.abs(density.parameters(origin) - best.parameters(origin)) > spread).any()
    )
    return peaks[0]._replace(rivals=rivals)


def maximum_likelihood(design: Design) -> Array:
    density = _coordinates(design, {}, next(_starts(design, {})))
    peak = find_peak(lambda u: density(u, likelihood_only=True), density.size)
    # On a plateau that rises for ever, the doubt in ln sigma is of no finite size.
    if not peak.converged or np.linalg.norm((density.arrays["root"] @ peak.root)[-1]) > 20:
        raise ConvergenceError("the likelihood has no maximum that could be found")
    return density.parameters(peak.mode)


def _climb(design: Design, priors: Mapping[str, Prior], start: Array) -> Whitened:
    first = _coordinates(design, priors, start)
    peak = find_peak(first, first.size)
    if not peak.converged:
        return Whitened(first, False)
    first = first.whitened(peak.mode, peak.root)
    # Build again about the mode, now knowing how theta drifts as sigma grows.
    along = first.arrays["root"][-1] / np.linalg.norm(first.arrays["root"][-1])
    behind, mode, ahead = first.parameters(np.outer([-0.1, 0, 0.1], along))
    drift = (ahead - behind)[:-1] / np.log(ahead[-1] / behind[-1])
    if np.isfinite(drift).all():
        second = _coordinates(design, priors, mode, drift)
        peak = find_peak(second, second.size)
        if peak.converged:
            return Whitened(second.whitened(peak.mode, peak.root), True)
    return Whitened(first, True)


def _starts(design: Design, priors: Mapping[str, Prior]) -> Iterator[Array]:
    """Least squares, and then each way of siding with priors that the tests contradict."""
    size, rows = len(design.names), design.equal
    if rows.sum() <= size or np.linalg.matrix_rank(unit_columns(design.terms[rows])[0]) < size:
        rows = np.ones(len(rows), dtype=bool)
    medians = np.array([priors[n].median if n in priors else 0.0 for n in design.names])
    precision = np.array([1 / priors[n].spread if n in priors else 0.0 for n in design.names])

    def start(pinned: Array) -> Array:
        values = design.nominal[rows] - design.terms[rows] @ medians
        # A faint pull towards the priors settles what the tests leave open.
        pull = np.diag(1e-6 * (np.std(values) or 1.0) * precision)
        theta = medians.copy()
        if not pinned.all():
            matrix = np.vstack([design.terms[rows], pull])[:, ~pinned]
            theta[~pinned] += least_squares(matrix, np.append(values, np.zeros(size)))
        fitted = design.terms @ theta
        target = np.where(rows, design.nominal, np.clip(fitted, design.lower, design.upper))
        sigma = np.sqrt(np.sum((target - fitted) ** 2) / max(rows.sum() - size, 1))
        if "sigma" in priors and rows.sum() <= size:
            sigma = priors["sigma"].median
        return np.append(theta, sigma or 1.0)

    def outside(prior: Prior, value: float) -> bool:
        return not prior.support[0] < value < prior.support[1]

    def within_supports(pinned: Array) -> Array:
        values = start(pinned)
        stray = [n in priors and outside(priors[n], values[j]) for j, n in enumerate(design.names)]
        if any(stray):
            return within_supports(pinned | stray)
        if "sigma" in priors and outside(priors["sigma"], values[-1]):
            values[-1] = priors["sigma"].median
        return values

    free = within_supports(np.zeros(size, dtype=bool))
    yield free
    contradicted = np.abs(free[:-1] - medians) * precision > 2
    for j in np.flatnonzero(contradicted):
        yield within_supports(np.arange(size) == j)
    if contradicted.sum() > 1:
        yield within_supports(contradicted)
    if "sigma" in priors and abs(free[-1] - priors["sigma"].median) > 2 * priors["sigma"].spread:
        yield np.append(free[:-1], priors["sigma"].median)


def _coordinates(
    design: Design, priors: Mapping[str, Prior], start: Array, drift: Array | None = None
) -> Density:
    """Coordinates with their origin at ``start``, and roughly the posterior's scale."""
    size, sigma = len(design.names), start[-1]
    given = [priors.get(name) for name in (*design.names, "sigma")]
    supports = np.array([prior.support if prior else (-np.inf, np.inf) for prior in given])
    supports[-1, 0] = max(supports[-1, 0], 0.0)
    limited = np.isfinite(supports).any(axis=1)
    free, bounded = np.flatnonzero(~limited), np.flatnonzero(limited)[:-1]

    # A prior counts as one more row of the regression.
    pull = np.diag([1 / prior.spread if prior else 0.0 for prior in given[:-1]])
    stacked = np.vstack([design.terms / sigma, pull])
    orthonormal, triangle = np.linalg.qr(stacked[:, free])
    power, axes = np.linalg.eigh(orthonormal[:-size].T @ orthonormal[:-size])
    if not pull[:, free].any():  # any axes would do; these do not depend on rounding
        power, axes = np.ones(len(free)), np.eye(len(free))
    follows = linalg.solve_triangular(triangle, orthonormal.T @ stacked[:, bounded])
    basis = np.zeros((size, size))
    basis[free] = np.hstack([linalg.solve_triangular(triangle, axes), -follows])
    basis[bounded, len(free) :] = np.eye(len(bounded))

    lead = np.zeros(len(free))
    if drift is not None:
        lead = axes.T @ triangle @ (drift[free] + follows @ drift[bounded]) / np.maximum(power, 0.2)
    centre = start[:-1] - basis @ np.append(lead, start[bounded])

    low, high = supports[limited, 0], supports[limited, 1]
    logistic = np.isfinite(low) & np.isfinite(high)
    anchor: Array = np.where(np.isfinite(low), low, high)
    span = np.where(logistic, high - low, start[limited] - anchor)
    share = np.clip(np.where(logistic, (start[limited] - anchor) / span, 0.5), 1e-12, 1 - 1e-12)
    slope = np.abs(span) * np.where(logistic, share * (1 - share), 1.0)
    spread = np.append(
        1 / np.linalg.norm(stacked @ basis[:, len(free) :], axis=0),
        sigma / np.sqrt(2 * design.two_sided.sum() + 2),
    )
    scale = np.append(np.ones(len(free)), np.minimum(spread / slope, 1.0))
    volumes = np.concatenate([1 / np.diag(triangle), span, scale])

    layout = Layout(
        len(free),
        tuple(logistic.tolist()),
        tuple(np.flatnonzero(limited).tolist()),
        tuple(prior.family if prior else None for prior in given),
    )
    arrays: dict[str, Array] = {
        "shift": np.append(lead, special.logit(share)),
        "root": np.diag(scale),
        "log_volume": np.asarray(np.log(np.abs(volumes)).sum()),
        "anchor": anchor,
        "span": span,
        "reference": np.asarray(sigma),
        "power": power,
        "centre": centre,
        "basis": basis,
        **{f"prior_{j}": np.array(prior.numbers()) for j, prior in enumerate(given) if prior},
        **likelihood_arrays(design, centre, basis),
    }
    return Density(layout, arrays)
