"""Evenly spread random numbers, whose averages err less than independent ones."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayesrel._arguments import Array

_BITS = 30


def normals_and_chi(
    count: int, size: int, freedom: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Standard normals (count, size) and a column of sqrt(chi-square / freedom).

    Their ratio is a multivariate t.
    """
    sequence = qmc.Sobol(size + 1, bits=_BITS, rng=int(rng.integers(2**63)))
    points = sequence.random_base2((count - 1).bit_length())
    points = points[:count] + 0.5 ** (_BITS + 1)  # never exactly zero
    return special.ndtri(points[:, 1:]), np.sqrt(special.chdtri(freedom, points[:, :1]) / freedom)
