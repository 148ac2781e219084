"""The log-likelihood of measured values, bounds and intervals, on the transformed scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import LOG_ROOT_2PI, Algebra, log_normal_interval
from bayesrel.calibration._design import Design, triangle_of

# The arrays whose size depends on the tests. Each has a column for each test.
PER_TEST = ("bound_rows", "interval_rows")


def likelihood_arrays(design: Design, centre: Array, basis: Array) -> dict[str, Array]:
    """What ``log_likelihood`` needs, for ``theta = centre + basis @ w``."""
    terms, fitted = (design.terms @ basis).T, design.terms @ centre
    arrays = {}
    if (rows := design.equal).any():
        # Any number of measured values reduce to one small triangle with the same sum of squares.
        whole = np.vstack([terms, design.lower - fitted])[:, rows]
        triangle = triangle_of(whole.T).T
        arrays["equal_rows"] = np.pad(triangle, ((0, 0), (0, len(whole) - triangle.shape[1])))
        arrays["equal_count"] = np.array(float(rows.sum()))
    if (rows := ~design.two_sided).any():
        arrays["bound_rows"] = (design.side * np.vstack([terms, design.nominal - fitted]))[:, rows]
    if (rows := design.two_sided & ~design.equal).any():
        ends = [design.lower - fitted, design.upper - fitted, design.upper - design.lower]
        arrays["interval_rows"] = np.vstack([terms, *ends])[:, rows]
    return arrays


def log_likelihood(m: Algebra, arrays: Mapping[str, Any], w: Any, sigma: Any) -> dict[str, Any]:
    """One sum for each kind of row that is present."""
    scale = sigma[..., None]
    parts = {}
    if (rows := arrays.get("equal_rows")) is not None:
        z = (w @ rows[:-1] - rows[-1]) / scale
        constant = arrays["equal_count"] * (m.log(sigma) + LOG_ROOT_2PI)
        parts["measured_values"] = -(z**2).sum(axis=-1) / 2 - constant
    if (rows := arrays.get("bound_rows")) is not None:
        parts["bounds"] = m.log_ndtr((w @ rows[:-1] - rows[-1]) / scale).sum(axis=-1)
    if (rows := arrays.get("interval_rows")) is not None:
        fitted = w @ rows[:-3]
        low, high, width = (
            (rows[-3] - fitted) / scale,
            (rows[-2] - fitted) / scale,
            rows[-1] / scale,
        )
        parts["intervals"] = log_normal_interval(m, low, high, width).sum(axis=-1)
    return parts
