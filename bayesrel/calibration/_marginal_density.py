"""The posterior of a distribution's parameters, written once for NumPy and for PyTensor.

Each family is T(x) = location + scale * w, with T the identity or the logarithm, and w a standard
normal or Gumbel variable. Each observation's likelihood is a weighted sum over nodes, of densities
or of the probabilities of intervals.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._algebra import LOG_ROOT_2PI, NUMPY, Algebra, log_normal_interval
from bayesrel.calibration._predictors import BATCH_CELLS
from bayesrel.calibration._priors import log_prior


class Form(NamedTuple):
    names: tuple[str, ...]
    positive: tuple[bool, ...]
    logged: bool
    side: int  # 0 for a normal w, 1 for a Gumbel of maxima, -1 for one of minima
    standard: Callable[..., tuple[Any, Any]]  # from (algebra, *parameters) to location and scale
    own: Callable[[float, float], list[float]]  # the reverse


def _plain(names: tuple[str, str], logged: bool, side: int) -> Form:
    return Form(names, (False, True), logged, side, lambda m, a, b: (a, b), lambda a, b: [a, b])


def _power(side: int) -> Form:
    return Form(
        ("scale", "shape"),
        (True, True),
        True,
        side,
        lambda m, scale, shape: (m.log(scale), 1 / shape),
        lambda a, b: [math.exp(a), 1 / b],
    )


FORMS = {
    "Normal": _plain(("mean", "sd"), False, 0),
    "Lognormal": _plain(("log_mean", "log_sd"), True, 0),
    "Gumbel": _plain(("loc", "scale"), False, 1),
    "GumbelMin": _plain(("loc", "scale"), False, -1),
    "Weibull": _power(-1),
    "Frechet": _power(1),
    "Exponential": Form(
        ("rate",),
        (True,),
        True,
        -1,
        lambda m, r: (-m.log(r), 1 + 0 * r),
        lambda a, b: [math.exp(-a)],
    ),
    "Rayleigh": Form(
        ("scale",),
        (True,),
        True,
        -1,
        lambda m, s: (m.log(s * math.sqrt(2)), 0.5 + 0 * s),
        lambda a, b: [math.exp(a) / math.sqrt(2)],
    ),
}


class Layout(NamedTuple):
    family: str
    ranges: tuple[str, ...]  # "real", "ray" or "segment"
    priors: tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class MarginalDensity:
    """``arrays`` has, for each group of rows, ends of shape (row, node) and their log weights."""

    layout: Layout
    arrays: dict[str, Array]

    @property
    def size(self) -> int:
        return len(self.layout.ranges)

    def parameters(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.stack(self._located(NUMPY, self.arrays, u)[0], axis=-1)

    def __call__(self, u: Array, likelihood_only: bool = False) -> Array:
        step = max(1, BATCH_CELLS // max(array.size for array in self.arrays.values()))
        total = np.empty(len(u))
        with np.errstate(all="ignore"):
            for start in range(0, len(u), step):
                parts = self.graph(NUMPY, self.arrays, u[start : start + step])[1]
                total[start : start + step] = (
                    parts["observations"] if likelihood_only else sum(parts.values())
                )
        return np.where(np.isfinite(total), total, -np.inf)

    def whitened(self, mode: Array, root: Array) -> "MarginalDensity":
        old = self.arrays
        new = {"shift": old["shift"] + old["root"] @ mode, "root": old["root"] @ root}
        return replace(self, arrays=old | new)

    def graph(
        self, m: Algebra, arrays: Mapping[str, Any], u: Any
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        form = FORMS[self.layout.family]
        own, prior = self._located(m, arrays, u)
        location, scale = (part[..., None, None] for part in form.standard(m, *own))
        total = 0.0
        for group in (name[:-8] for name in self.arrays if name.endswith("_weights")):
            low = (arrays[f"{group}_low"] - location) / scale
            if group.startswith("points"):
                logs = _log_density(m, form.side, low) - m.log(scale)
            else:
                high = (arrays[f"{group}_high"] - location) / scale
                logs = _log_between(m, form.side, low, high, arrays[f"{group}_width"] / scale)
            logs = logs + arrays[f"{group}_weights"]
            top = logs.max(axis=-1)
            total = total + (top + m.log(m.exp(logs - top[..., None]).sum(axis=-1))).sum(axis=-1)
        return dict(zip(form.names, own, strict=True)), {"observations": total, "priors": prior}

    def _located(self, m: Algebra, arrays: Mapping[str, Any], u: Any) -> tuple[list[Any], Any]:
        """The parameters, and the log prior of u. Without a prior, a coordinate is flat."""
        v = arrays["shift"] + m.times(arrays["root"], u)
        # The doubt in the location grows with the scale. Undoing that removes a funnel.
        growth = arrays["power"] * (v[..., -1] - arrays["pivot"][-1])
        own, prior = [], growth
        for j, (kind, family) in enumerate(zip(*self.layout[1:], strict=True)):
            t = v[..., j]
            if not j:
                t = arrays["pivot"][0] + (t - arrays["pivot"][0]) * m.exp(growth)
            bent = t if kind == "real" else m.exp(t) if kind == "ray" else m.expit(t)
            own.append(arrays["anchor"][j] + arrays["span"][j] * bent)
            if family:
                stretch = 0 if kind == "real" else t if kind == "ray" else t - 2 * m.softplus(t)
                prior = prior + log_prior(m, family, arrays[f"prior_{j}"], own[-1]) + stretch
        return own, prior


def _exponential(m: Algebra, w: Any) -> Any:
    """exp(w), which goes on as a straight line where it would overflow."""
    capped = m.where(w > 200, 200.0, w)
    return m.exp(capped) * (1 + w - capped)


def _log_density(m: Algebra, side: int, w: Any) -> Any:
    return -(w**2) / 2 - LOG_ROOT_2PI if not side else -side * w - _exponential(m, -side * w)


def _log_between(m: Algebra, side: int, low: Any, high: Any, width: Any) -> Any:
    if not side:
        return log_normal_interval(m, low, high, width)
    start, end = (-high, -low) if side > 0 else (low, high)
    # The log of exp(end) - exp(start), which is the cumulative hazard across the interval.
    log_gap = end + m.log(-m.expm1(-m.where(width > 50, 50.0, width)))
    middling = m.where(log_gap < -30, -30.0, m.where(log_gap > 4, 4.0, log_gap))
    share = m.where(log_gap < -30, log_gap, m.log(-m.expm1(-m.exp(middling))))
    return share - _exponential(m, start)
