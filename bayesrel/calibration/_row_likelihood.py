"""The likelihood test by test, for any form of model whose tests are independent."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel.calibration._design import Design
from bayesrel.calibration._law import Law


class Totals:
    """Sums over the tests of each group, along the last axis."""

    def __init__(self, codes: Array, count: int) -> None:
        self._order, self._count = np.argsort(codes, kind="stable"), count
        self._present, self._starts = np.unique(codes[self._order], return_index=True)

    def __call__(self, values: Array) -> Array:
        totals = np.zeros((*values.shape[:-1], self._count))
        if len(self._order):
            sums = np.add.reduceat(values[..., self._order], self._starts, axis=-1)
            totals[..., self._present] = sums
        return totals


class RowLikelihood:
    """``values`` has a row of parameters for each point. Densities are on the transformed scale."""

    def __init__(self, design: Design) -> None:
        self.design, (self.lower, self.upper) = design, design.limits
        groups = np.zeros(len(self.lower), int) if design.groups is None else design.groups
        self.groups, self.codes = np.unique(groups, return_inverse=True)
        self.totals = Totals(self.codes, len(self.groups))
        noise = design.noise
        self._noise = noise[:1] if np.allclose(noise, noise[:1], rtol=1e-12, atol=0) else noise

    @property
    def cells(self) -> int:
        """The size of the largest array, for one point."""
        return len(self.lower)

    def measured(self, values: Array, base: Array | None = None) -> Law:
        """Of the measured values, apart from the effect of their group."""
        return self.design.predictors.within_group(values, base).widened(self._noise)

    def by_group(self, values: Array, base: Array | None = None) -> Array:
        return self.totals(self.measured(values, base).log_probability(self.lower, self.upper))

    def given_the_rest(self, values: Array) -> Callable[[Callable[[Law], Array]], Array]:
        """Turns a log probability under a law into that for each test, given the other tests."""
        law = self.measured(values)
        return lambda of: of(law)

    def in_a_new_group(self, values: Array) -> Callable[[Callable[[Law], Array]], Array]:
        """The same, given the tests of the other groups only."""
        law = self.design.predictors.law(values).widened(self._noise)
        return lambda of: of(law)


def log_sum(terms: Array) -> Any:
    """Over the first axis. SciPy's ``logsumexp`` costs more than the sum, for small arrays."""
    top = terms.max(axis=0)
    if not np.isfinite(top).all():
        return special.logsumexp(terms, axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))
