"""A model and its tests as arrays: ``lower <= terms @ theta + sigma * eps <= upper``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesrel._arguments import Array


class Predictors(NamedTuple):
    offset: Array  # the transformed base
    terms: Array  # a row for each specimen, a column for each coefficient


@dataclass(frozen=True, eq=False)
class Design:
    names: tuple[str, ...]
    labels: pd.Index
    predictors: Predictors
    lower: Array
    upper: Array

    @property
    def terms(self) -> Array:
        return self.predictors.terms

    @property
    def equal(self) -> Array:
        return self.lower == self.upper

    @property
    def two_sided(self) -> Array:
        """Measured values and intervals."""
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def side(self) -> Array:
        """1 for a lower bound, -1 for an upper bound, else 0."""
        return np.isinf(self.upper).astype(float) - np.isinf(self.lower)

    @property
    def nominal(self) -> Array:
        """Each row's value or bound; of an interval, the end nearer zero (1e30 may mean open)."""
        return np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)

    def keeping(self, names: Sequence[str]) -> "Design":
        terms = self.terms[:, [self.names.index(name) for name in names]]
        return replace(self, names=tuple(names), predictors=self.predictors._replace(terms=terms))


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The matrix with columns of length one, and their lengths (1 for a column of zeros)."""
    largest = np.abs(matrix).max(axis=0, initial=0.0)
    largest[largest == 0] = 1.0
    lengths = np.maximum(np.linalg.norm(matrix / largest, axis=0), 1.0) * largest
    return matrix / lengths, lengths


def triangle_of(matrix: Array) -> Array:
    """R of the QR factorisation: a small matrix with the same sums of squares and products."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def least_squares(matrix: Array, values: Array) -> Array:
    """As ``lstsq``, but the units of a column cannot make it look negligible."""
    scaled, lengths = unit_columns(matrix)
    return np.linalg.lstsq(scaled, values, rcond=1e-13)[0] / lengths
