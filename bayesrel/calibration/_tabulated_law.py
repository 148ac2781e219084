"""A Student-t law that reads its costly functions from a table made for each point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._law import Law

_STEP, _FURTHEST = 0.08, 1e12


class TabulatedLaw(Law):
    """For a location shaped (node, point, test). Its logarithms are right to about 1e-4."""

    def tail(self, values: Array) -> Array:
        if self.nu is None or not self._has_one_shape:
            return super().tail(values)
        return np.exp(self._read(values, lambda law, at: np.log(np.maximum(law.tail(at), 1e-300))))

    def log_pdf(self, values: Array) -> Array:
        if self.nu is None or self.normal is None or not self._has_one_shape:
            return super().log_pdf(values)
        standard = self._read(values, lambda law, at: np.maximum(law.log_pdf(at), -700))
        return standard - np.log(self.scale)

    @property
    def _has_one_shape(self) -> bool:
        """Whether the tests of a point differ only in location and scale."""
        return self.normal is None or self.normal.shape[-1] == self.sigma.shape[-1] == 1

    def _read(self, values: Array, exact: Callable[[Law, Array], Array]) -> Array:
        """By cubics through four knots, which are evenly spaced in asinh of the distance."""
        scale, points = self.scale, self.location.shape[-2]
        distance = np.abs(values - self.location) / scale
        place = np.arcsinh(np.fmin(distance, _FURTHEST)) / _STEP
        first = np.maximum(place.astype(int) - 1, 0)
        count = int(first.max()) + 4
        parts: Any = (
            (np.ones(1), None) if self.normal is None else (self.sigma / scale, self.normal / scale)
        )
        table = exact(
            Law(np.zeros((points, 1)), parts[0], parts[1], self.nu),
            np.sinh(_STEP * np.arange(count)),
        )
        # Newton's form, from the forward differences at the first knot.
        differences = [np.diff(table, order)[:, : count - 3].ravel() for order in range(4)]
        t, at = place - first, first + (count - 3) * np.arange(points)[:, None]
        found = differences[3][at]
        for order in (2, 1, 0):
            found = differences[order][at] + found * (t - order) / (order + 1)
        return np.where(distance <= _FURTHEST, found, -distance)
