"""Normal probabilities in two and three dimensions, by quadrature, to a small relative error."""

import math
from typing import Any

import numpy as np
from scipy import integrate, special

from bayesrel._arguments import Array
from bayesrel.probability._marginal import normal_between, normal_density

FAR = 38.0  # beyond it a normal tail is below the smallest float


def bivariate(a: Any, b: Any, rho: Any) -> Array:
    """P(Z1 <= a, Z2 <= b), as one integral over the correlation (Ditlevsen and Madsen, 1996).

    It starts at a correlation of 0, or of -1 if rho is negative, so that nothing cancels.
    """
    a, b, rho = np.broadcast_arrays(
        np.clip(a, -FAR, FAR), np.clip(b, -FAR, FAR), np.clip(rho, -1, 1)
    )
    opposed = np.maximum(normal_between(-b, a), 0)
    start = np.where(rho < 0, opposed, special.ndtr(a) * special.ndtr(b))

    def density(angle: Array, a: Array, b: Array) -> Array:
        """The angle is from a correlation of 1 or, with b's sign changed, of -1."""
        return np.exp(-((a - b) ** 2) / (2 * np.sin(angle) ** 2) - a * b / (1 + np.cos(angle)))

    edge = np.arccos(np.abs(rho))
    ends = np.where(rho < 0, 0, edge), np.where(rho < 0, edge, math.pi / 2)
    with np.errstate(all="ignore"):
        found = integrate.tanhsinh(
            density, *ends, args=(a, np.where(rho < 0, -b, b)), minlevel=4, rtol=1e-12, atol=1e-300
        )
    value = start + np.nan_to_num(found.integral) / (2 * math.pi)
    return np.minimum(value, special.ndtr(np.minimum(a, b)))


def trivariate(upper: Array, correlation: Array) -> Array:
    """For each row of three limits and its matrix: an integral over the rarest variable."""
    order, rows = np.argsort(upper, axis=1), np.arange(len(upper))[:, None]
    a, b, c = np.clip(upper[rows, order], -FAR, FAR).T
    r = correlation[rows[..., None], order[:, :, None], order[:, None, :]]
    ab, ac = r[:, 0, 1], r[:, 0, 2]
    sd_b, sd_c = (np.sqrt(np.maximum(1 - rho**2, 1e-24)) for rho in (ab, ac))
    partial = np.where(sd_b * sd_c > 1e-11, (r[:, 1, 2] - ab * ac) / (sd_b * sd_c), 0)
    # The integrand turns sharply where a conditional limit is nil, and where the two meet.
    with np.errstate(all="ignore"):
        sign = np.sign(partial)
        turns = [b / ab, c / ac, (b / sd_b - sign * c / sd_c) / (ab / sd_b - sign * ac / sd_c)]
    lowest = np.minimum(a, 0) - 9
    cuts = np.sort(np.clip(np.nan_to_num([lowest, a - 1.5, *turns, a]), lowest, a), axis=0)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    # Packed towards both ends of each piece.
    places = (1 + np.sin(nodes * math.pi / 2)) / 2
    weights = weights * np.cos(nodes * math.pi / 2) * math.pi / 4
    total = np.zeros(len(a))
    for low, width in zip(cuts, np.diff(cuts, axis=0), strict=False):
        if (used := width > 0).any():
            z = low[used] + width[used] * places[:, None]
            limits = (b[used] - ab[used] * z) / sd_b[used], (c[used] - ac[used] * z) / sd_c[used]
            inner = bivariate(*limits, partial[used])
            total[used] += width[used] * (weights @ (normal_density(z) * inner))
    return total


def matching_correlation(a: Array, b: Array, joint: Array) -> Array:
    """The correlation at which ``bivariate`` has these values, by bisection."""
    angle, step = np.zeros(np.shape(joint)), math.pi / 4
    for _ in range(30):
        angle += np.where(bivariate(a, b, np.sin(angle)) < joint, step, -step)
        step /= 2
    return np.sin(angle)
