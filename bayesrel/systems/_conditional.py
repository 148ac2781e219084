"""Components that are independent given their common sources."""

import copy
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel.expressions._pointwise import Rule
from bayesrel.systems._components import Stated, index
from bayesrel.systems._diagram import FAILED, Diagram
from bayesrel.systems._gates import Name
from bayesrel.systems._sources import Nodes, Sources, integral

_CELLS = 2_000_000  # of the table of nodes by points


class Conditional:
    def __init__(self, given: Mapping[Name, Stated], sources: Sources, seed: int) -> None:
        self.sources, self._seed = sources, seed
        self.names, self.kinds = sources.names, [given[name].kind for name in sources.names]
        self.indices: list[float | Rule] = [
            index(name, given[name])
            if isinstance(given[name].value, numbers.Number)
            else sources.rule(f"the {given[name].kind} of {name!r}", given[name].value)
            for name in self.names
        ]
        self.shifts = np.zeros(len(self.names))

    def changed(self, shifts: Any = None, **parts: Any) -> "Conditional":
        """With the indices shifted, or with other parameters or variables."""
        other = copy.copy(self)
        other.shifts, other.sources = (
            self.shifts if shifts is None else shifts,
            copy.copy(self.sources),
        )
        vars(other.sources).update(parts)
        return other

    def chances(
        self, names: tuple[Name, ...], points: Array, least_sd: float = 0
    ) -> tuple[Array, Array]:
        """Of failing and of working, with a row for each name and a column for each point."""
        rows, known = [self.names.index(name) for name in names], self.sources.known(points)
        scores = np.empty((len(rows), len(points)))
        for score, row in zip(scores, rows, strict=True):
            given, chance = self.indices[row], self.kinds[row] == "pf"
            if isinstance(given, Rule):
                values = self.sources.values(given, known, len(points), chance=chance)
                score[:] = special.ndtri(values) if chance else -values
            else:
                score[:] = -given
        scores = self.sources.given_factors(
            scores - self.shifts[rows, None], rows, points, least_sd
        )
        rarer = special.ndtr(-np.abs(scores))
        return np.where(scores < 0, rarer, 1 - rarer), np.where(scores < 0, 1 - rarer, rarer)

    def blocks(self, diagram: Diagram, count: int) -> list[slice]:
        size = max(_CELLS // (len(diagram) + 2 * len(diagram.names)), 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def at(
        self, diagram: Diagram, points: Array, least_sd: float = 0, outcome: int = FAILED
    ) -> Array:
        return np.concatenate(
            [
                diagram.probability(*self.chances(diagram.names, points[block], least_sd), outcome)
                for block in self.blocks(diagram, len(points))
            ]
        )

    def integral(self, diagram: Diagram, outcome: int = FAILED) -> Nodes:
        def function(points: Array, least_sd: float) -> Array:
            return self.at(diagram, points, least_sd, outcome)

        return integral(function, self.sources.dimension, np.random.default_rng(self._seed))

    def forced(self, diagram: Diagram, nodes: Nodes) -> Array:
        """For each component: pf if it surely fails, if it never does, and P(it and the system)."""
        totals = np.zeros((3, len(diagram.names)))
        for block in self.blocks(diagram, len(nodes.points)):
            fails, works = self.chances(diagram.names, nodes.points[block])
            weights = nodes.weights[block]
            for row in range(len(fails)):
                own = fails[row].copy(), works[row].copy()
                for state in (0, 1):
                    fails[row], works[row] = 1 - state, state
                    given = diagram.probability(fails, works)
                    totals[state, row] += weights @ given
                    totals[2, row] += 0 if state else weights @ (own[0] * given)
                fails[row], works[row] = own
        return totals
