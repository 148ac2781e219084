"""New specimens: their terms, and whether the tests cover them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesrel._messages import listed, quoted, rows, suggestion, within
from bayesrel.calibration._design import Design, Predictors
from bayesrel.calibration._model import CapacityModel
from bayesrel.errors import InputError
from bayesrel.tables._columns import Column, TextColumn, as_table, column, is_missing, typed_like


class Specimens(NamedTuple):
    labels: pd.Index
    predictors: Predictors
    doubts: list[str]


def read_specimens(
    argument: str, given: Any, model: CapacityModel, tests: pd.DataFrame, design: Design
) -> Specimens:
    table = as_table(argument, given)
    inputs = model._inputs(tests.columns)
    absent = [name for name in inputs if name not in table.columns and name not in model._constants]
    unknown = [name for name in table.columns if name not in (*tests.columns, *model._constants)]
    if absent:
        near = [name for name in unknown if suggestion(name, absent)]
        hint = f"; it has {near[0]!r}{suggestion(near[0], absent)}" if near else ""
        raise InputError(f"{argument} lacks {quoted(absent)}, which the model needs{hint}")
    with within(argument):
        for name in (name for name in inputs if name in tests.columns and name in table.columns):
            table[name] = typed_like(column(tests, name), table, name)
        predictors = model._predictors(table)

    # A misspelt name would leave the model's own value in force.
    unset = [name for name in model._defaults if name not in table.columns]
    doubts = [
        f"{argument} has {name!r}, which the model does not use{suggestion(name, unset)}"
        for name in unknown
        if suggestion(name, unset) and name not in model._defaults
    ]
    new, old = model._with_constants(table), model._with_constants(tests)
    for name in model._inputs(table.columns):
        if name not in old.columns:  # the tests took a function's default
            old[name] = pd.Series([model._defaults[name]] * len(old), old.index)
            inputs += (name,)
    findings = [
        _outside(name, column(new, name), column(old, name), table.index) for name in inputs
    ]
    for j, name in enumerate(design.names):
        term = model._terms.get(name)
        # A term of one input says nothing new.
        if term and len(term.named_inputs(tests.columns)) != 1:
            values, tested = predictors.terms[:, j], design.terms[:, j]
            findings.append(_outside(f"term {name!r}", values, tested, table.index))
    if any(findings):
        doubts.append(
            "outside the tested range, where the model is an extrapolation: "
            + "; ".join(filter(None, findings))
        )
    return Specimens(table.index, predictors, doubts)


def _outside(name: str, values: Column, tested: Column, labels: pd.Index) -> str | None:
    if any(isinstance(each, TextColumn) and each.has_words() for each in (values, tested)):
        cells, known = (e.cells if isinstance(e, TextColumn) else e for e in (values, tested))
        beyond = ~pd.Series(cells).isin(known).to_numpy() & ~is_missing(values)
        shown, covered = (
            quoted(dict.fromkeys(cells[beyond]), 3),
            quoted(pd.Series(known).dropna().unique(), 6),
        )
    else:
        new, old = (e.numbers() if isinstance(e, TextColumn) else e for e in (values, tested))
        if np.isnan(old).all():
            return None
        low, high = np.nanmin(old), np.nanmax(old)
        rounding = 1e-12 * max(abs(low), abs(high))
        beyond = (new < low - rounding) | (new > high + rounding)
        shown = listed((f"{value:.6g}" for value in np.unique(new[beyond])), 3)
        covered = f"{low:.6g} to {high:.6g}"
    if not beyond.any():
        return None
    where = f" in {rows(labels[beyond])}" if len(labels) > 1 else ""
    return f"{name} is {shown}{where} (tested: {covered})"
