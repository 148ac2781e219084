"""The log posterior in coordinates ``u`` where it is close to a standard normal.

From u to the parameters:

1. ``v = shift + root @ u`` undoes the whitening by the curvature at the mode.
2. Parameters with a bounded prior, and sigma, come from v by exp or the logistic function.
3. The other entries of v are multiplied by ``(sigma / reference) ** power``. The spread of theta
   grows with sigma where the tests determine it (power 1), and not where a prior does (power 0).
   This removes the funnel that few tests would make.
4. ``theta = centre + basis @ w``, with a basis that makes the terms orthogonal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import NUMPY, Algebra
from bayesrel.calibration._likelihood import PER_TEST, log_likelihood
from bayesrel.calibration._predictors import batches
from bayesrel.calibration._priors import log_prior


class Layout(NamedTuple):
    """What the graph depends on, apart from which arrays are present."""

    unbounded: int
    logistic: tuple[bool, ...]  # for each bounded coefficient and then sigma: has it two ends?
    bounded: tuple[int, ...]  # their positions among the parameters
    families: tuple[str | None, ...]  # each parameter's prior


class Point(NamedTuple):
    w: Any
    theta: Any
    bounded: list[Any]  # ends with sigma
    log_jacobian: Any


def locate(m: Algebra, layout: Layout, arrays: Mapping[str, Any], u: Any) -> Point:
    v = arrays["shift"] + m.times(arrays["root"], u)
    log_jacobian = arrays["log_volume"]
    bounded = []
    for j, logistic in enumerate(layout.logistic):
        t = v[..., layout.unbounded + j]
        bounded.append(
            arrays["anchor"][j] + arrays["span"][j] * (m.expit if logistic else m.exp)(t)
        )
        log_jacobian = log_jacobian + (t - 2 * m.softplus(t) if logistic else t)
    w = [value[..., None] for value in bounded[:-1]]
    if layout.unbounded:
        log_growth = m.log(bounded[-1] / arrays["reference"])[..., None] * arrays["power"]
        w.insert(0, v[..., : layout.unbounded] * m.exp(log_growth))
        log_jacobian = log_jacobian + log_growth.sum(axis=-1)
    joined = m.concatenate(w, axis=-1) if len(w) > 1 else w[0]
    return Point(joined, arrays["centre"] + m.times(arrays["basis"], joined), bounded, log_jacobian)


def log_parts(
    m: Algebra, layout: Layout, arrays: Mapping[str, Any], point: Point
) -> dict[str, Any]:
    """The terms whose sum is the log density of u."""
    sigma = point.bounded[-1]
    parts = log_likelihood(m, arrays, point.w, sigma)
    bounded = dict(zip(layout.bounded, point.bounded, strict=True))
    prior = -m.log(sigma) if layout.families[-1] is None else 0.0
    for j, family in enumerate(layout.families):
        if family:
            value = bounded[j] if j in bounded else point.theta[..., j]
            prior = prior + log_prior(m, family, arrays[f"prior_{j}"], value)
    return {**parts, "priors": prior, "jacobian": point.log_jacobian}


class Target(Protocol):
    """A log density that the samplers can take, of points shaped (count, size)."""

    @property
    def size(self) -> int: ...
    def parameters(self, u: Array) -> Array: ...
    def __call__(self, u: Array) -> Array: ...


@runtime_checkable
class Symbolic(Target, Protocol):
    """One that PyTensor can differentiate. Densities with one layout share a compilation."""

    @property
    def layout(self) -> Any: ...
    @property
    def arrays(self) -> dict[str, Array]: ...
    def graph(
        self, m: Algebra, arrays: Mapping[str, Any], u: Any
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters by name, and the terms whose sum is the log density."""


@dataclass(frozen=True, eq=False)
class Density:
    """Evaluates batches of points, shaped (count, size), with NumPy."""

    layout: Layout
    arrays: dict[str, Array]

    @property
    def size(self) -> int:
        return len(self.layout.families)

    def parameters(self, u: Array) -> Array:
        """theta and then sigma, along the last axis."""
        with np.errstate(all="ignore"):
            point = locate(NUMPY, self.layout, self.arrays, u)
        return np.concatenate([point.theta, point.bounded[-1][..., None]], axis=-1)

    def __call__(self, u: Array, likelihood_only: bool = False) -> Array:
        rows = sum(self.arrays[name].shape[1] for name in PER_TEST if name in self.arrays)
        total = np.empty(len(u))
        with np.errstate(all="ignore"):
            for batch in batches(len(u), max(rows, self.size)):
                point = locate(NUMPY, self.layout, self.arrays, u[batch])
                if likelihood_only:
                    parts = log_likelihood(NUMPY, self.arrays, point.w, point.bounded[-1])
                else:
                    parts = log_parts(NUMPY, self.layout, self.arrays, point)
                total[batch] = sum(parts.values())
        # Only a point so far out that sigma overflows or vanishes is not finite.
        return np.where(np.isfinite(total), total, -np.inf)

    def graph(
        self, m: Algebra, arrays: Mapping[str, Any], u: Any
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        point = locate(m, self.layout, arrays, u)
        parameters = {"theta": point.theta, "sigma": point.bounded[-1]}
        return parameters, log_parts(m, self.layout, arrays, point)

    def whitened(self, mode: Array, root: Array) -> "Density":
        """The same posterior in coordinates z, where ``u = mode + root @ z``."""
        old = self.arrays
        new = {
            "shift": old["shift"] + old["root"] @ mode,
            "root": old["root"] @ root,
            "log_volume": np.asarray(old["log_volume"] + np.linalg.slogdet(root)[1]),
        }
        return replace(self, arrays={**old, **new})
