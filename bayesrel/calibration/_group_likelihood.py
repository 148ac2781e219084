"""The likelihood with a normal random effect for each group, which is integrated out.

Measured values with normal errors leave each effect normal, in closed form. Other rows multiply
that normal by their likelihoods, and the product is summed over nodes: evenly spaced in t, with
``effect = centre + width * sinh(t)``, so they are close at the peak and still reach the tails.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import LOG_ROOT_2PI
from bayesrel.calibration._design import Design
from bayesrel.calibration._form import GROUP
from bayesrel.calibration._law import Law
from bayesrel.calibration._predictors import batches
from bayesrel.calibration._row_likelihood import RowLikelihood, Totals, log_sum
from bayesrel.calibration._tabulated_law import TabulatedLaw

NODES = (17, 25, 37, 55, 97, 193, 385)
_NODES_FOR_QUANTILES = 65
_REACH = 6  # in sds
_CENTRING_STEPS = 4


class _Normal(NamedTuple):
    """Each group's effect given its closed-form rows, and their log-likelihood. (point, group)."""

    mean: Array
    variance: Array
    log_likelihood: Array


class _Nodes(NamedTuple):
    effects: Array  # (node, point, group)
    log_weights: Array  # they sum to the likelihood of the other rows


class GroupLikelihood(RowLikelihood):
    def __init__(self, design: Design, nodes: int) -> None:
        super().__init__(design)
        self.nodes = nodes
        self._closed = design.equal & (not design.form.student)
        self._open = np.flatnonzero(~self._closed)
        self._open_totals = Totals(self.codes[self._open], len(self.groups))
        self._column = design.form.names.index(GROUP)

    @property
    def is_closed(self) -> bool:
        return not len(self._open)

    @property
    def cells(self) -> int:
        return len(self.lower) + self.nodes * (len(self._open) + len(self.groups)) * (
            not self.is_closed
        )

    def by_group(self, values: Array, base: Array | None = None) -> Array:
        law = self.measured(values, base)
        normal = self._normal(law, values)
        if self.is_closed:
            return normal.log_likelihood
        return normal.log_likelihood + log_sum(self._on_nodes(law, normal, values).log_weights)

    def given_the_rest(self, values: Array) -> Callable[[Callable[[Law], Array]], Array]:
        law = self.measured(values)
        if self.is_closed:
            precision, between = law.scale**-2 * np.ones_like(law.location), self._between(values)
            others, pull = (
                self.totals(each)[:, self.codes] - each
                for each in (precision, precision * (self.lower - law.location))
            )
            variance = between / (1 + between * others)
            law = law.moved(variance * pull).widened(np.sqrt(variance))
            return lambda of: of(law)
        effects, log_weights = self._on_nodes(law, self._normal(law, values), values)
        law = TabulatedLaw(*law.moved(effects[..., self.codes]))
        own = law.log_probability(self.lower, self.upper)
        log_weights = np.where(np.isfinite(own), log_weights[..., self.codes] - own, -np.inf)
        log_weights -= log_sum(log_weights)
        return lambda of: log_sum(log_weights + of(law))

    def effects(self, values: Array, scores: Array) -> Array:
        """(point, group): the quantiles, at these normal scores, given the parameters."""
        law = self.measured(values)
        normal = self._normal(law, values)
        if self.is_closed:
            return normal.mean + np.sqrt(normal.variance) * scores
        effects, log_weights = self._on_nodes(law, normal, values, _NODES_FOR_QUANTILES)
        weights = special.softmax(log_weights, axis=0)
        below, above = np.cumsum(weights, axis=0)[:-1], np.cumsum(weights[::-1], axis=0)[-2::-1]
        z = np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
        edges = (effects[1:] + effects[:-1]) / 2
        place = np.clip((z < scores).sum(axis=0), 1, len(z) - 1)[None]
        z0, z1, low, high = (
            np.take_along_axis(each, place - back, axis=0)[0]
            for each in (z, edges)
            for back in (1, 0)
        )
        return low + (high - low) * (scores - z0) / np.maximum(z1 - z0, 1e-9)

    def _between(self, values: Array) -> Array:
        return values[:, self._column, None] ** 2

    def _normal(self, law: Law, values: Array) -> _Normal:
        between = self._between(values) * np.ones(len(self.groups))
        if not self._closed.any():
            return _Normal(0 * between, between, 0 * between)
        error, scale = np.where(self._closed, self.lower - law.location, 0), law.scale
        precision = self._closed / scale**2 * np.ones_like(error)
        own = -precision * error**2 / 2 - self._closed * (np.log(scale) + LOG_ROOT_2PI)
        precision, pull, own = self.totals(np.array([precision, precision * error, own]))
        variance = between / (1 + between * precision)
        shared = (variance * pull**2 - np.log1p(between * precision)) / 2
        return _Normal(variance * pull, variance, own + shared)

    def _on_nodes(self, law: Law, normal: _Normal, values: Array, fewest: int = 0) -> _Nodes:
        law, codes = law.rows(self._open), self.codes[self._open]
        lower, upper = self.lower[self._open], self.upper[self._open]
        centre, width = self._peak(law, normal, lower - law.location, upper - law.location)
        reach = _REACH * np.sqrt(self._between(values)) + np.abs(centre)
        count, end = max(self.nodes, fewest), np.arcsinh(reach / width)
        growth = np.exp(np.linspace(-1, 1, count)[:, None, None] * end)
        effects = centre + width * (growth - 1 / growth) / 2
        steps = width * (growth + 1 / growth) * end / (count - 1)
        prior = -((effects - normal.mean) ** 2) / (2 * normal.variance) - LOG_ROOT_2PI
        own = TabulatedLaw(*law.moved(effects[..., codes])).log_probability(lower, upper)
        log_steps = np.log(steps / np.sqrt(normal.variance))
        return _Nodes(effects, prior + log_steps + self._open_totals(own))

    def _peak(self, law: Law, normal: _Normal, low: Array, high: Array) -> tuple[Array, Array]:
        """Roughly where each integrand peaks, by reweighted means, and 2.5 times its sd."""
        centre, variance, codes = normal.mean, law.scale**2, self.codes[self._open]
        for step in range(_CENTRING_STEPS):
            here = centre[:, codes]
            wanted = np.clip(here, low, high)
            # A row weighs less the further inside its limits the effect has put it.
            inside = np.maximum(np.minimum(here - low, high - here), 0)
            weights = np.exp(-(inside**2) / (2 * variance)) / variance
            if law.nu is not None and step:
                weights = weights * (law.nu + 1) / (law.nu + (wanted - here) ** 2 / variance)
            precision, pull = self._open_totals(np.array([weights, weights * wanted]))
            precision += 1 / normal.variance
            centre = (normal.mean / normal.variance + pull) / precision
        return centre, 2.5 / np.sqrt(precision)


class KnownGroups:
    """Specimens of groups in the tests. ``codes`` is -1 for those that are not."""

    def __init__(self, tests: Design, nodes: int, codes: Array) -> None:
        self._tests, self._nodes, self.codes = tests, nodes, codes

    @cached_property
    def _likelihood(self) -> GroupLikelihood:
        assert self._tests.groups is not None
        wanted = np.isin(self._tests.groups, self.codes)
        return GroupLikelihood(self._tests.rows(wanted), self._nodes)

    def effects(self, values: Array, scores: Array) -> Array:
        """(point, specimen). ``scores`` is one column, or one for each group in the tests."""
        likelihood = self._likelihood
        scores = scores if scores.shape[1] == 1 else scores[:, likelihood.groups]
        parts = batches(len(values), likelihood.cells)
        with np.errstate(all="ignore"):
            effects = np.vstack([likelihood.effects(values[each], scores[each]) for each in parts])
        return effects[:, np.searchsorted(likelihood.groups, self.codes)] * (self.codes >= 0)

    def rows(self, which: Array) -> "KnownGroups | None":
        codes = self.codes[which]
        return KnownGroups(self._tests, self._nodes, codes) if (codes >= 0).any() else None
