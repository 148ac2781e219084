"""The few array operations that the log density is written in.

With NumPy's it evaluates batches of points; with PyTensor's (see ``_pymc_model``) the same code
builds the PyMC graph.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

LOG_ROOT_2PI = float(0.5 * np.log(2 * np.pi))


class Algebra(NamedTuple):
    exp: Callable[..., Any]
    expm1: Callable[..., Any]
    log: Callable[..., Any]
    log1p: Callable[..., Any]
    expit: Callable[..., Any]
    softplus: Callable[..., Any]
    log_ndtr: Callable[..., Any]
    where: Callable[..., Any]
    concatenate: Callable[..., Any]
    times: Callable[..., Any]  # (matrix, points): the matrix times each point


NUMPY = Algebra(
    exp=np.exp,
    expm1=np.expm1,
    log=np.log,
    log1p=np.log1p,
    expit=special.expit,
    softplus=lambda x: np.logaddexp(0.0, x),
    log_ndtr=special.log_ndtr,
    where=np.where,
    concatenate=np.concatenate,
    times=lambda matrix, points: points @ matrix.T,
)


def log_normal_interval(m: Algebra, low: Any, high: Any, width: Any) -> Any:
    """ln(Phi(high) - Phi(low)). ``width`` comes apart because ``high - low`` can cancel."""
    # Mirror into the left tail, where ln Phi keeps its precision.
    mirrored = low + high > 0
    near, far = m.where(mirrored, -low, high), m.where(mirrored, -high, low)
    middle = (near + far) / 2
    narrow = width * (1 - middle) < 1e-3

    # Each branch gets harmless inputs where it is not used: 0 * inf would spoil the gradient.
    small = m.where(narrow, width, 0.0)
    curvature = ((small * middle) ** 2 - small**2) / 24
    by_density = m.log(width) - middle**2 / 2 - LOG_ROOT_2PI + m.log1p(curvature)

    log_near = m.log_ndtr(near)
    drop = m.log_ndtr(far) - log_near
    # ln Phi is steeper than -z**2 / 2. This bound takes over when the difference has cancelled.
    drop = m.where(narrow, -1.0, m.where(drop < width * middle, drop, width * middle))
    drop = m.where(drop < -50, -50.0, drop)
    return m.where(narrow, by_density, log_near + m.log(-m.expm1(drop)))
