"""The capacity model: a base formula, correction terms and priors."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesrel._arguments import Array, choice, flag, instance, named, number
from bayesrel._messages import quoted, rows, suggestion
from bayesrel.calibration._design import Design, Predictors
from bayesrel.calibration._observations import Observations, add_gaps, rows_to_drop
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._priors import Prior, as_prior
from bayesrel.errors import InputError
from bayesrel.expressions._quantity import FormulaLike, Quantity

_GIVE_A_CONSTANT = ". Add the column, or give one value for all rows in the model's constants"


class CapacityModel:
    """``T(C) = T(base) + intercept + sum(theta * term) + sigma * eps``, with eps standard normal.

    Parameters
    ----------
    base
        The formula to correct, in the unit of the measured value. None leaves it out.
    terms
        The explanatory terms by name. They need no centring or scaling.
    transform
        T: ``"log"``, the natural logarithm, or ``"identity"``.
    intercept
        Whether the model has a constant bias.
    priors
        Distributions by parameter name (``"intercept"``, a term, ``"sigma"``). The others are
        flat on theta and on ln sigma.
    constants
        Values for inputs that the table of tests lacks.

    A formula is text, one from ``br.shear``, or a function with arguments named after columns.

    Examples
    --------
    >>> br.CapacityModel(base="sqrt(fc) / 6 * bw * d / 1000", terms={"size": "log(d)"})
    ln C = ln(sqrt(fc) / 6 * bw * d / 1000) + intercept + theta[size] * log(d) + sigma * eps
    Priors:
      intercept  flat
      size       flat
      sigma      flat on ln sigma

    References
    ----------
    The model form is that of Gardoni, Der Kiureghian and Mosalam (2002), Journal of Engineering
    Mechanics 128(10), 1024-1038.
    """

    def __init__(
        self,
        base: FormulaLike | None = None,
        terms: Mapping[str, FormulaLike] | None = None,
        *,
        transform: Literal["log", "identity"] = "log",
        intercept: bool = True,
        priors: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        self._base = None if base is None else Quantity("the base", base)
        self._terms = {
            name: Quantity(f"term {name!r}", term)
            for name, term in named("terms", terms, "formulas").items()
        }
        self._transform = choice("transform", transform, ("log", "identity"))
        self._intercept = flag("intercept", intercept)
        if taken := self._terms.keys() & {"intercept", "sigma"}:
            raise InputError(f"terms: {quoted(taken)} is the name of a parameter; choose another")
        if not self._coefficients:
            raise InputError("the model has nothing to calibrate: give it a term or an intercept")
        self._constants = {
            name: number(f"the constant {name!r}", value)
            for name, value in named("constants", constants, "numbers").items()
        }
        self._priors: dict[str, Prior] = {}
        for name, prior in named("priors", priors, "distributions").items():
            if name not in self.parameters:
                raise InputError(
                    f"priors: the model has no parameter {name!r}"
                    f"{suggestion(name, self.parameters)}; it has {quoted(self.parameters)}"
                )
            self._priors[name] = as_prior(name, prior)

    @property
    def base(self) -> FormulaLike | None:
        return self._base.source if self._base else None

    @property
    def terms(self) -> dict[str, FormulaLike]:
        return {name: term.source for name, term in self._terms.items()}

    @property
    def transform(self) -> str:
        return self._transform

    @property
    def intercept(self) -> bool:
        return self._intercept

    @property
    def priors(self) -> dict[str, Any]:
        """The proper priors, as frozen SciPy distributions."""
        return {name: prior.distribution for name, prior in self._priors.items()}

    @property
    def constants(self) -> dict[str, float]:
        return dict(self._constants)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the coefficients, then ``"sigma"``."""
        return (*self._coefficients, "sigma")

    def to_pymc(self, observations: Observations) -> Any:
        """The ``pm.Model`` that NUTS samples, to inspect or extend.

        It has ``theta`` (dimension ``term``) and ``sigma`` as deterministic functions of one free
        variable, ``whitened``, and a potential for each kind of row and each proper prior.
        """
        from bayesrel.calibration._pymc_model import build_model

        posterior = self._posterior(self._complete_rows(observations))
        return build_model(posterior.density, self._coefficients)

    def __repr__(self) -> str:
        log = self._transform == "log"
        parts = [f"ln({self._base.text})" if log else self._base.text] if self._base else []
        parts += ["intercept"] * self._intercept
        parts += [f"theta[{name}] * {term.as_factor}" for name, term in self._terms.items()]
        lines = [f"{'ln C' if log else 'C'} = {' + '.join(parts)} + sigma * eps"]
        if self._constants:
            lines.append("With " + ", ".join(f"{k} = {v:g}" for k, v in self._constants.items()))
        width = max(map(len, self.parameters))
        priors = [f"  {name:{width}}  {text}" for name, text in self._prior_texts().items()]
        return "\n".join([*lines, "Priors:", *priors])

    def _prior_texts(self) -> dict[str, str]:
        flat = {**dict.fromkeys(self._coefficients, "flat"), "sigma": "flat on ln sigma"}
        return {name: str(self._priors.get(name, text)) for name, text in flat.items()}

    @property
    def _coefficients(self) -> tuple[str, ...]:
        return (*["intercept"] * self._intercept, *self._terms)

    @property
    def _quantities(self) -> list[Quantity]:
        return [*([self._base] if self._base else []), *self._terms.values()]

    def _inputs(self, available: Iterable[str]) -> tuple[str, ...]:
        """The inputs known by name, given the columns on offer."""
        offered = [*available, *self._constants]
        return tuple(dict.fromkeys(n for q in self._quantities for n in q.named_inputs(offered)))

    def _keeping(self, names: Collection[str]) -> "CapacityModel":
        model = object.__new__(CapacityModel)
        vars(model).update(vars(self))
        model._intercept = self._intercept and "intercept" in names
        model._terms = {name: term for name, term in self._terms.items() if name in names}
        model._priors = {k: v for k, v in self._priors.items() if k in model.parameters}
        return model

    def _forward(self, capacity: Any) -> Array:
        """T. Under the logarithm, a capacity of zero or less is at minus infinity."""
        if self._transform == "identity":
            return np.asarray(capacity)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(capacity, 0.0))

    def _backward(self, transformed: Any) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(transformed) if self._transform == "log" else np.asarray(transformed)

    def _with_constants(self, table: pd.DataFrame) -> pd.DataFrame:
        absent = {k: v for k, v in self._constants.items() if k not in table.columns}
        table = table.copy(deep=False)
        for name, value in absent.items():
            table[name] = value
        return table

    def _gaps(self, table: pd.DataFrame) -> dict[str, Array]:
        gaps: dict[str, Array] = {}
        table = self._with_constants(table)
        for quantity in self._quantities:
            add_gaps(gaps, quantity.evaluate(table, _GIVE_A_CONSTANT).gaps)
        return gaps

    def _predictors(self, table: pd.DataFrame) -> Predictors:
        """The base and terms on rows that must all be complete."""
        table = self._with_constants(table)
        columns = [np.ones(len(table))] * self._intercept
        columns += [term.finite_values(table) for term in self._terms.values()]
        if self._base is None:
            return Predictors(np.zeros(len(table)), np.column_stack(columns))
        offset = self._forward(self._base.finite_values(table))
        if np.isinf(offset).any():
            raise InputError(
                f"{self._base.role} must be positive for the log transform, "
                f"but is not in {rows(table.index[np.isinf(offset)])}"
            )
        return Predictors(offset, np.column_stack(columns))

    def _complete_rows(self, observations: Observations) -> Observations:
        table = instance("observations", observations, Observations).table
        if both := [name for name in self._constants if name in table.columns]:
            raise InputError(f"{quoted(both)} is both a constant of the model and a column")
        dropped = ~observations._used
        dropped[observations._used] = rows_to_drop(
            self._gaps(table), table.index, observations._missing
        )
        return observations._without(dropped)

    def _design(self, observations: Observations) -> Design:
        """``observations`` are those that ``_complete_rows`` returns."""
        table, limits = observations.table, observations.to_frame()
        predictors = self._predictors(table)
        lower, upper = (self._forward(limits[end].to_numpy()) for end in ("lower", "upper"))
        # An interval may start at zero, which makes it an upper bound.
        negative = (limits["lower"].to_numpy() < 0) & (limits["kind"] != "at_most").to_numpy()
        bad = (np.isinf(lower) & np.isinf(upper)) | (negative & (self._transform == "log"))
        if bad.any():
            raise InputError(
                f"{observations._response} must be positive for the log transform, "
                f"but is not in {rows(table.index[bad])}"
            )
        for name, size in zip(
            self._coefficients, np.abs(predictors.terms).max(axis=0), strict=True
        ):
            if size and not 1e-100 < size < 1e100:  # its variance would overflow or vanish
                raise InputError(f"term {name!r} is of size {size:.0e}; the limits are 1e±100")
        offset = predictors.offset
        return Design(self._coefficients, table.index, predictors, lower - offset, upper - offset)

    def _posterior(self, observations: Observations) -> Posterior:
        posterior = Posterior(self._design(observations), self._priors)
        posterior.check()
        return posterior

    @property
    def _defaults(self) -> dict[str, Any]:
        """The inputs that have a value without a column: optional arguments, and constants."""
        optional = {k: v for quantity in self._quantities for k, v in quantity.defaults.items()}
        return {**optional, **self._constants}

    def _doubts(self, observations: Observations) -> list[str]:
        table = self._with_constants(observations.table)
        doubts = [doubt for quantity in self._quantities for doubt in quantity.doubts(table)]
        measured = observations._measured_column()
        doubts += [
            f"{quantity.role} uses the measured value, {measured!r}, so the model "
            "will seem better than it is"
            for quantity in self._quantities
            if measured in quantity.named_inputs(table.columns)
        ]
        # One set of constants may serve many formulas, so only a likely slip is a doubt.
        unset = [name for name in self._defaults if name not in table.columns]
        return doubts + [
            f"the constant {name!r} is not used{suggestion(name, unset)}"
            for name in self._constants
            if name not in self._inputs(()) and suggestion(name, unset)
        ]
