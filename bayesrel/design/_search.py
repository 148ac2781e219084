"""SciPy's SLSQP on first-order reliability constraints, run again until the design stays put."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesrel._arguments import Array
from bayesrel._messages import within
from bayesrel.design._constraints import Constraint, Margin
from bayesrel.design._designs import Designs

FEASIBLE = 2e-3  # in beta
_ACTIVE = 0.01
_MOST_RUNS, _STILL = 12, 1e-3
_PATIENCE = 12  # designs tried, a little more than one line search of SLSQP


class Found(NamedTuple):
    design: Array
    margins: Array  # in units of about one beta; then those of the plain constraints
    settled: bool
    idle: Array  # for each margin, whether no design variable moves it

    @property
    def feasible(self) -> bool:
        return bool(self.margins.min() >= -FEASIBLE)


class _StuckError(Exception):
    """SLSQP would spend all its iterations where no change of the design helps."""


class _Approach:
    """Watches the designs come nearer to the feasible region, while they are far from it."""

    def __init__(self, start: Array) -> None:
        self.nearest, self._shortfall, self._in_vain = start, math.inf, 0

    def note(self, design: Array, margins: Array) -> None:
        shortfall = float(np.linalg.norm(margins.clip(max=0)))
        self._in_vain += 1
        if shortfall < 0.999 * self._shortfall:
            self.nearest, self._shortfall, self._in_vain = design, shortfall, 0
        if self._shortfall > 1 and self._in_vain > _PATIENCE:
            raise _StuckError


class DesignSearch:
    def __init__(
        self, designs: Designs, constraints: Sequence[Constraint], step: float, max_iterations: int
    ) -> None:
        self._designs, self._constraints = designs, constraints
        self._step, self._max_iterations = step, max_iterations
        self._last: tuple[Array, list[Margin]] | None = None
        self.iterations = 0

    def run(self, start: Array) -> Found:
        found = self._settle(start)
        for _ in range(3):
            # A variable with a tiny share of the cost can be lost in the tolerance.
            if not (found.feasible and (left := self._unbalanced(found.design))):
                break
            found = self._better(found, self._settle(found.design, left))
        sizes, active = self._designs.sizes(found.design), np.count_nonzero(found.margins < _ACTIVE)
        alike = np.diff(np.sort(found.design)) <= 1e-4 * sizes[np.argsort(found.design)][1:]
        if (
            found.feasible and alike.any() and active < len(sizes)
        ):  # symmetry may hold it on a ridge
            aside = found.design + 0.03 * sizes * np.cos(2.4 * np.arange(len(sizes)))
            found = self._better(
                found, self._settle(aside.clip(self._designs.low, self._designs.high))
            )
        return found

    def _better(self, first: Found, second: Found) -> Found:
        costs = [self._designs.value(self._designs.cost, each.design) for each in (first, second)]
        return second if second.feasible and second.settled and costs[1] < costs[0] else first

    def _unbalanced(self, design: Array) -> float:
        """The gradient of the cost in those variables that no constraint or bound holds back."""
        designs = self._designs
        sizes, axes = designs.sizes(design), np.eye(len(design))
        pull = designs.gradient(designs.cost, design) * sizes
        walls = [
            m.gradient * sizes / m.unit for m in self._margins(design) if m.value < _ACTIVE * m.unit
        ]
        walls += [
            *axes[design - designs.low < 1e-5 * sizes],
            *-axes[designs.high - design < 1e-5 * sizes],
        ]
        left = pull
        if walls and pull.any():
            matrix = np.transpose(walls)
            left = pull - matrix @ optimize.nnls(matrix, pull)[0]
        lost = (np.abs(left) > 0.1 * np.abs(pull)) & (pull != 0)
        return float(np.linalg.norm(left[lost])) / 3

    def _settle(self, start: Array, scale: float = 0) -> Found:
        self._last, design, strays = None, start, 0
        for _ in range(_MOST_RUNS):
            before, (design, succeeded) = design, self._slsqp(design, scale)
            margins = self._margins(design)
            idle = np.array([not each.gradient.any() for each in margins])
            found = Found(
                design, np.array([each.value / each.unit for each in margins]), True, idle
            )
            still = (np.abs(design - before) <= _STILL * self._designs.sizes(design)).all()
            lagging = any(
                not constraint.settled and margin < 1
                for constraint, margin in zip(self._constraints, found.margins, strict=False)
            )
            strays = 0 if found.feasible or succeeded else strays + 1
            if (still and not lagging and found.feasible) or strays == 2:
                return found
            if lagging:
                self._last = None
        return found._replace(settled=False)

    def _margins(self, design: Array) -> list[Margin]:
        designs = self._designs
        if (
            self._last is None
            or (np.abs(self._last[0] - design) > 1e-12 * designs.sizes(design)).any()
        ):
            families, margins = designs.families(design, max(self._step, 1e-6)), []
            for label, constraint, family in zip(
                designs.kinds, self._constraints, families, strict=True
            ):
                with within(f"problem {label!r}, at {designs.described(design)}"):
                    margins.append(constraint.margin(family))
            for rule in designs.rules:
                gradient = designs.gradient(rule, design)
                unit = 0.05 * float(np.linalg.norm(gradient * designs.sizes(design))) or 1
                margins.append(Margin(designs.value(rule, design), gradient, unit))
            self._last = design, margins
        return self._last[1]

    def _slsqp(self, start: Array, scale: float) -> tuple[Array, bool]:
        """In units that make its first step about a third of each variable."""
        designs = self._designs
        sizes = designs.sizes(start) / 3
        units = np.array([margin.unit for margin in self._margins(start)])
        first = designs.value(designs.cost, start)
        slope = float(np.linalg.norm(designs.gradient(designs.cost, start) * sizes))
        scale = scale or max(slope, 1e-3 * abs(first)) or 1

        def at(x: Array) -> Array:
            return np.clip(start + sizes * x, designs.low, designs.high)

        approach = _Approach(start)

        def margins(x: Array) -> Array:
            design = at(x)
            values = np.array([m.value for m in self._margins(design)]) / units
            approach.note(design, values)
            return values

        constraints = {
            "type": "ineq",
            "fun": margins,
            "jac": lambda x: (
                np.array([m.gradient for m in self._margins(at(x))]) * sizes / units[:, None]
            ),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            try:
                found = optimize.minimize(
                    lambda x: (designs.value(designs.cost, at(x)) - first) / scale,
                    np.zeros(len(start)),
                    jac=lambda x: designs.gradient(designs.cost, at(x)) * sizes / scale,
                    method="SLSQP",
                    bounds=optimize.Bounds(
                        (designs.low - start) / sizes, (designs.high - start) / sizes
                    ),
                    constraints=constraints,
                    callback=self._count,
                    options={"ftol": max(1e-5, self._step / 10), "maxiter": self._max_iterations},
                )
            except _StuckError:
                return approach.nearest, False
        return at(found.x), bool(found.success)

    def _count(self, _: Array) -> None:
        self.iterations += 1
