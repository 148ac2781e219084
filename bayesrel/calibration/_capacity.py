"""A calibrated model as a variable of a reliability problem."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesrel._arguments import Array, number, refuse
from bayesrel._messages import quoted, suggestion
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._specimens import Specimens
from bayesrel.errors import InputError
from bayesrel.expressions import Formula
from bayesrel.expressions._pointwise import Rule
from bayesrel.probability import Normal
from bayesrel.probability._marginal import Marginal
from bayesrel.probability._uncertainty import Dependent, Uncertainty
from bayesrel.tables._columns import TextColumn, column, typed_like

_MODEL_ERROR = Normal(mean=0, sd=1)
# Far out in a wide posterior exp() overflows, and g has no value at an infinite variable.
_HUGE = 1e100
_CHECKED = {"5 %": 0.05, "50 %": 0.5, "95 %": 0.95}


class Fitted(Protocol):
    @property
    def model(self) -> CapacityModel: ...
    @property
    def observations(self) -> Observations: ...
    @property
    def _uncertainty(self) -> Uncertainty: ...
    @property
    def _input_names(self) -> tuple[str, ...]: ...
    def _specimens(self, argument: str, given: Any) -> Specimens: ...


class ModelVariable(Dependent):
    """Made by ``Fit.capacity`` and ``Fit.demand``. Its normal score is the model error, eps."""

    def __init__(self, fit: Fitted, kind: str, inputs: Mapping[str, Any]) -> None:
        self._fit, self._kind = fit, kind
        model, tests = fit.model, fit.observations.table
        self._needed = [n for n in model._inputs(tests.columns) if n not in model._constants]
        self._names = fit._input_names
        self._constants: dict[str, Any] = {}
        self._rules: dict[str, Rule] = {}
        for name, value in inputs.items():
            if name not in (*self._names, *tests.columns):
                raise InputError(
                    f"the model has no input {name!r}{suggestion(name, self._names)}; "
                    f"it has {quoted(self._names)}"
                )
            is_text = name in tests.columns and isinstance(column(tests, name), TextColumn)
            if isinstance(value, bool | np.bool_) or (is_text and isinstance(value, str)):
                self._constants[name] = value
            elif isinstance(value, numbers.Real):
                self._constants[name] = number(f"the input {name!r}", value)
            elif isinstance(value, str | Formula) or (
                callable(value) and not hasattr(value, "pdf")
            ):
                self._rules[name] = Rule(f"the input {name!r}", value)
            else:
                allowed = "a number or a formula; to make it random, name a variable of the problem"
                raise refuse(f"the input {name!r}", allowed, value)
        row = model._with_constants(pd.DataFrame(self._constants, index=[0]))
        for name in self._constants.keys() & set(tests.columns):
            row[name] = typed_like(column(tests, name), row, name)
        self._row, self._columns = row, {name: column(row, name) for name in row.columns}
        self._last: tuple[dict[str, Array], Array, Array] | None = None

    def __repr__(self) -> str:
        shown = [
            f"{k}={v:g}" if isinstance(v, float) else f"{k}={v!r}"
            for k, v in self._constants.items()
        ]
        shown += [f"{name}={rule.text}" for name, rule in self._rules.items()]
        return (
            f"{self._kind}({', '.join(shown)}), calibrated on {len(self._fit.observations)} tests"
        )

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._fit._uncertainty

    @property
    def _stand_in(self) -> Marginal:
        return _MODEL_ERROR

    def _left_out(self, available: Collection[str]) -> list[str]:
        given = {*self._constants, *self._rules}
        return [n for n in self._names if n not in given and (n in available or n in self._needed)]

    def _inputs(self, available: Collection[str]) -> list[str]:
        left_out = self._left_out(available)
        if absent := [name for name in left_out if name not in available]:
            raise InputError(
                f"the model needs {quoted(absent)}{suggestion(absent[0], available)}: give it to "
                f"{self._kind}(), or make it a variable of the problem"
            )
        return left_out + [name for rule in self._rules.values() for name in rule.inputs(available)]

    def _varying(self, known: Mapping[str, Any], count: int) -> dict[str, Array]:
        values = {name: np.full(count, known[name], float) for name in self._left_out(known)}
        return values | {k: rule.evaluator(known)(known, count) for k, rule in self._rules.items()}

    def _predictors(self, known: Mapping[str, Any], count: int) -> tuple[Array, Array]:
        """The transformed base, and the terms as rows. Those of the last inputs are kept."""
        varying, last, model = self._varying(known, count), self._last, self._fit.model
        alike = last and last[0].keys() == varying.keys() and last[1].shape == (count,)
        if last and alike and all(np.array_equal(last[0][k], v) for k, v in varying.items()):
            return last[1:]
        table, found = None, []
        for quantity in model._quantities:
            if isinstance(quantity.rule, Formula):
                values = quantity.rule._evaluate(self._columns | varying)
            else:
                table = self._table(varying, count) if table is None else table
                values = quantity.evaluate(table).values
            found.append(np.broadcast_to(values, count))
        offset = model._forward(found.pop(0)) if model._base else np.zeros(count)
        terms = np.array([*[np.ones(count)] * model.intercept, *found])
        offset = np.where(np.isfinite(offset) & np.isfinite(terms).all(axis=0), offset, math.nan)
        self._last = varying, offset, terms
        return offset, terms

    def _table(self, varying: Mapping[str, Array], count: int) -> pd.DataFrame:
        return self._row.iloc[np.zeros(count, int)].reset_index(drop=True).assign(**varying)

    def _from_normal(self, z: Array, known: Mapping[str, Any], theta: Any) -> Array:
        offset, terms = self._predictors(known, len(z))
        values = self._fit.model._backward(offset + theta[:-1] @ terms + theta[-1] * z)
        return np.clip(values, 1 / _HUGE if self._fit.model.transform == "log" else -_HUGE, _HUGE)

    def _to_normal(self, x: Array, known: Mapping[str, Any], theta: Any) -> Array:
        offset, terms = self._predictors(known, len(x))
        return (self._fit.model._forward(x) - offset - theta[:-1] @ terms) / theta[-1]

    def _doubts(self, known: Mapping[str, Any]) -> list[str]:
        varying = self._varying(known, max(np.size(value) for value in known.values()))
        levels = _CHECKED if any(np.ptp(values) for values in varying.values()) else {"50 %": 0.5}
        quantiles = {k: np.nanquantile(v, list(levels.values())) for k, v in varying.items()}
        table = self._table(quantiles, len(levels)).set_axis(list(levels))
        doubts = self._fit._specimens(f"the {self._kind}", table).doubts
        return [
            doubt.replace(" in rows ", " at its fractiles ").replace(
                " in row ", " at its fractile "
            )
            for doubt in doubts
        ]
