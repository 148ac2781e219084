"""A model at some specimens: all that is needed to go from parameters to their capacities."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._form import GROUP, NU, Form
from bayesrel.calibration._law import Law
from bayesrel.expressions._callable import PythonFunction
from bayesrel.expressions._formula import Formula
from bayesrel.tables._columns import Column, TextColumn

BATCH_CELLS = 2**17  # points times rows in one step: keeps the work in cache and memory flat


def batches(count: int, width: int) -> Iterator[slice]:
    step = max(1, BATCH_CELLS // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True, eq=False)
class FreeBase:
    """The transformed base, (point, specimen), from its parameters. NaN where it has no value."""

    rule: Formula | PythonFunction
    start: Mapping[str, float]
    inputs: Mapping[str, Column]
    count: int
    forward: Callable[[Array], Array]

    def __call__(self, values: Array) -> Array:
        shape = len(values), self.count
        free = {name: values[:, j, None] for j, name in enumerate(self.start)}
        if isinstance(self.rule, Formula):
            base = self.rule._evaluate({**self.inputs, **free})
        else:
            given: dict[str, Any] = {**self.inputs, **free}
            flat = {name: np.broadcast_to(each, shape).ravel() for name, each in given.items()}
            base = self.rule.where_defined(flat, shape[0] * shape[1]).reshape(shape)
        base = self.forward(np.broadcast_to(base, shape))
        return np.where(np.isfinite(base), base, np.nan)

    def rows(self, which: Array) -> "FreeBase":
        def part(cells: Column) -> Column:
            if isinstance(cells, TextColumn):
                return replace(cells, cells=cells.cells[which], labels=cells.labels[which])
            return cells[which]

        inputs = {k: v if _is_shared(v) else part(v) for k, v in self.inputs.items()}
        return replace(self, inputs=inputs, count=len(which))


def _is_shared(cells: Column) -> bool:
    return len(cells.cells if isinstance(cells, TextColumn) else cells) == 1


class Known(Protocol):
    """Specimens of groups that have been tested."""

    @property
    def codes(self) -> Array:
        """Each specimen's group, or -1 for a new one."""

    def effects(self, values: Array, scores: Array) -> Array: ...
    def rows(self, which: Array) -> "Known | None": ...


@dataclass(frozen=True, eq=False)
class Predictors:
    form: Form
    offset: Array  # the transformed base; zero if that has parameters
    terms: Array  # a row for each specimen, a column for each coefficient
    spreads: Array  # likewise for ln sigma, and centred
    base: FreeBase | None = None
    known: Known | None = None

    def __len__(self) -> int:
        return len(self.offset)

    def rows(self, which: Any) -> "Predictors":
        which = np.atleast_1d(np.arange(len(self))[which])
        return Predictors(
            self.form,
            self.offset[which],
            self.terms[which],
            self.spreads[which],
            self.base and self.base.rows(which),
            self.known and self.known.rows(which),
        )

    def base_at(self, values: Array) -> Array:
        """Here and below, ``values`` has a row of parameters for each point."""
        return self.offset + self.base(values[:, self.form.free_at]) if self.base else self.offset

    def within_group(self, values: Array, base: Array | None = None) -> Law:
        """With no effect of the group. ``base`` saves computing it again."""
        form, names = self.form, self.form.names
        base = self.base_at(values) if base is None else base
        location = base + values[:, : len(form.coefficients)] @ self.terms.T
        sigma = values[:, len(names) - 1, None]
        if form.spreads:
            sigma = sigma * np.exp(values[:, form.spreads_at] @ self.spreads.T)
        nu = values[:, names.index(NU), None] if form.fits_nu else form.nu
        return Law(location, sigma, None, None if nu is None else np.atleast_2d(nu))

    def law(self, values: Array) -> Law:
        """A new group's effect is scatter. A known group's is uncertain, but has one value.

        For known groups, the normal score of that value follows the parameters in ``values``.
        """
        law, names = self.within_group(values), self.form.names
        if not self.form.grouped:
            return law
        between = values[:, names.index(GROUP), None]
        if self.known is None:
            return law.widened(between)
        effects = self.known.effects(values[:, : len(names)], values[:, len(names) :])
        return law.moved(effects).widened(between * (self.known.codes < 0))

    def at(self, point: Array) -> Law:
        """At one set of parameters, and the median effect of each known group."""
        return self.law(np.append(point, [0.0] * bool(self.known))[None])
