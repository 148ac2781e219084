"""A model and its tests as arrays: ``lower <= terms @ theta + sigma * eps <= upper``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesrel._arguments import Array
from bayesrel.calibration._form import Form
from bayesrel.calibration._predictors import Predictors


@dataclass(frozen=True, eq=False)
class Design:
    labels: pd.Index
    predictors: Predictors
    lower: Array  # transformed, less the offset
    upper: Array
    noise: Array  # the sd of the measurement error, on the same scale
    groups: Array | None  # a whole number for each test

    @property
    def form(self) -> Form:
        return self.predictors.form

    @property
    def names(self) -> tuple[str, ...]:
        return self.form.coefficients

    @property
    def is_plain(self) -> bool:
        return self.form.is_plain and not self.noise.any()

    @property
    def terms(self) -> Array:
        return self.predictors.terms

    @property
    def limits(self) -> tuple[Array, Array]:
        """With the offset in them."""
        return self.lower + self.predictors.offset, self.upper + self.predictors.offset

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
        form = self.form._replace(coefficients=tuple(names))
        return replace(self, predictors=replace(self.predictors, form=form, terms=terms))

    def rows(self, which: Array) -> "Design":
        lower, upper, noise = self.lower[which], self.upper[which], self.noise[which]
        groups = None if self.groups is None else self.groups[which]
        return Design(self.labels[which], self.predictors.rows(which), lower, upper, noise, groups)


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
