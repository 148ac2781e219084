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
