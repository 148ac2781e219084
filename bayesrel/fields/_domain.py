"""An interval or a rectangle, and grids on it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrel._arguments import Array, refuse
from bayesrel.errors import InputError


class Domain:
    """Points are rows. On a grid, x changes slowest."""

    def __init__(self, given: Any) -> None:
        try:
            ends = np.atleast_2d(np.array(given, dtype=float))
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape not in ((1, 2), (2, 2)) or not (
            np.isfinite(ends).all() and (np.diff(ends) > 0).all()
        ):
            raise refuse("domain", "(start, end), or ((x0, x1), (y0, y1))", given)
        self.low, self.high = ends.T
        self.sides, self.dimension = self.high - self.low, len(ends)

    def __str__(self) -> str:
        return " by ".join(f"{a:g} to {b:g}" for a, b in zip(self.low, self.high, strict=True))

    def points(self, role: str, given: Any) -> tuple[Array, tuple[int, ...]]:
        """As rows, with the shape of a value for each."""
        try:
            points = np.array(given, dtype=float)
        except (TypeError, ValueError):
            points = np.array(math.nan)
        if not np.isfinite(points).all() or (self.dimension == 2 and points.shape[-1:] != (2,)):
            raise refuse(
                role, "finite positions" if self.dimension == 1 else "rows of x and y", given
            )
        rows = points.reshape(-1, self.dimension)
        outside = (np.abs(self.unit(rows) - 0.5) > 0.5 + 1e-9).any(axis=1)
        if outside.any():
            place = ", ".join(f"{x:g}" for x in rows[outside.argmax()])
            raise InputError(f"{role} has a point at {place}, outside the domain, {self}")
        return rows, points.shape[: points.ndim + 1 - self.dimension]

    def unit(self, points: Array) -> Array:
        return (points - self.low) / self.sides

    def grid(self, axes: Sequence[Array]) -> Array:
        """From positions between 0 and 1 along each side."""
        unit = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dimension)
        return self.low + self.sides * unit

    def cells(self, counts: Sequence[int]) -> Array:
        """The centres."""
        return self.grid([(np.arange(count) + 0.5) / count for count in counts])

    def counts(self, total: int, lengths: Array, least: int = 1) -> tuple[int, ...]:
        """About so many in all, shared out by how many correlation lengths each side holds."""
        if self.dimension == 1:
            return (max(total, least),)
        spans = self.sides / lengths
        first = int(
            np.clip(
                round(math.sqrt(total * spans[0] / spans[1])), least, max(total // least, least)
            )
        )
        return first, max(round(total / first), least)
