"""A model's formulas, evaluated at specimens."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import Array
from bayesrel._messages import quoted, rows, suggestion
from bayesrel.calibration._categorical import CategoricalTerm, indicators
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._predictors import FreeBase, Predictors
from bayesrel.errors import InputError
from bayesrel.expressions._formula import Formula
from bayesrel.expressions._quantity import Quantity
from bayesrel.tables._columns import Column, column, labels_of


def predictors_of(model: CapacityModel, table: pd.DataFrame, free: Any = None) -> Predictors:
    """On rows that must all have a value, with any free parameters at ``free``."""
    table = model._with_constants(table, free)
    if model._base and np.isinf(base := model._forward(model._base.finite_values(table))).any():
        raise InputError(
            f"{model._base.role} must be positive for the log transform, "
            f"but is not in {rows(table.index[np.isinf(base)])}"
        )
    for name, term in model._categorical.items():
        term.finite_values(table)
        labels, levels = labels_of(column(table, term.given.column)), model._binding.levels[name]
        if (new := ~pd.Series(labels).isin(levels).to_numpy()).any():
            raise InputError(
                f"{term.role}: no test had {labels[new][0]!r}{suggestion(labels[new][0], levels)}, "
                f"which is in {rows(table.index[new])}; the labels are {quoted(levels)}"
            )
    return assembled(
        model,
        len(table),
        lambda quantity: quantity.finite_values(table),
        lambda name: column(table, name),
        lambda: table,
    )


def assembled(
    model: CapacityModel,
    count: int,
    values_of: Callable[[Quantity], Array],
    column_of: Callable[[str], Column],
    table: Callable[[], pd.DataFrame],
) -> Predictors:
    """With no checks. A column may have one cell for all; only Python functions need the table."""
    terms = [np.ones((count, int(model.intercept)))]
    for name, term in model._terms.items():
        if isinstance(term, CategoricalTerm):
            values = indicators(
                labels_of(column_of(term.given.column)), model._binding.levels[name]
            )
        else:
            values = values_of(term)[:, None]
        terms.append(np.broadcast_to(values, (count, values.shape[1])))
    centres = model._binding.centres
    spreads = [values_of(term) - centres[name] for name, term in model._sigma_terms.items()]
    offset, free_base, base = np.zeros(count), None, model._base
    if base and model._free:
        inputs: Any
        if isinstance(base.rule, Formula):
            inputs = {n: column_of(n) for n in base.rule.inputs if n not in model._free}
        else:
            given = table()
            names = given.columns if base.rule.takes_all else base.named_inputs(given.columns)
            inputs = base.rule.arguments(given, [n for n in names if n not in model._free])
        free_base = FreeBase(base.rule, model._free, inputs, count, model._forward)
    elif base:
        offset = model._forward(values_of(base))
    by_test = np.reshape(spreads, (len(spreads), count)).T
    return Predictors(model._form, offset, np.hstack(terms), by_test, free_base)
