"""The capacity model: a base formula, correction terms, the form of the error, and priors."""

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesrel._arguments import Array, choice, flag, named, number
from bayesrel._messages import quoted, suggestion
from bayesrel.calibration._categorical import Categorical, CategoricalTerm
from bayesrel.calibration._form import GROUP, NU, Form, sigma_name
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._priors import Prior, as_prior
from bayesrel.errors import InputError
from bayesrel.expressions._quantity import FormulaLike, Quantity


class Binding(NamedTuple):
    """What a model takes from the tests that it is calibrated on."""

    levels: Mapping[str, tuple[str, ...]] = {}  # of each categorical term, the reference first
    centres: Mapping[str, float] = {}  # the mean of each term of sigma
    group: str | None = None
    factors: tuple[str, ...] = ()
    priors: Mapping[str, Prior] = {}  # for parameters that cannot have a flat one


class CapacityModel:
    """``T(C) = T(base) + intercept + sum(theta * term) + sigma * eps``, with eps standard normal.

    Parameters
    ----------
    base
        The formula to correct, in the unit of the measured value. None leaves it out.
    terms
        The explanatory terms by name. They need no centring or scaling. One may be a
        ``Categorical``.
    transform
        T: ``"log"``, the natural logarithm, or ``"identity"``.
    intercept
        Whether the model has a constant bias.
    priors
        Distributions by parameter name (``"intercept"``, a term, ``"sigma"``). The others are
        flat on theta and on ln sigma. A fit's model prints the weak ones that other forms need.
    constants
        Values for inputs that the table of tests lacks.
    free
        Names in the base that are parameters, each with a starting value.
    sigma_terms
        Terms that ln sigma is linear in. ``sigma`` is then its value at their means in the tests.
    errors, nu
        ``"student_t"`` makes eps a Student-t variable. Its degrees of freedom are fitted, unless
        ``nu`` fixes them.
    group_effect
        Tests that have a ``group`` get a normal random effect for each, of sd ``sigma_group``.
        False leaves it out.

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
        terms: Mapping[str, FormulaLike | Categorical] | None = None,
        *,
        transform: Literal["log", "identity"] = "log",
        intercept: bool = True,
        priors: Mapping[str, Any] | None = None,
        constants: Mapping[str, float] | None = None,
        free: Mapping[str, float] | None = None,
        sigma_terms: Mapping[str, FormulaLike] | None = None,
        errors: Literal["normal", "student_t"] = "normal",
        nu: float | None = None,
        group_effect: bool = True,
    ) -> None:
        self._base = None if base is None else Quantity("the base", base)
        self._terms = {
            name: (CategoricalTerm if isinstance(term, Categorical) else Quantity)(
                f"term {name!r}", term
            )
            for name, term in named("terms", terms, "formulas").items()
        }
        self._sigma_terms = {
            name: Quantity(f"term {name!r} of sigma", term)
            for name, term in named("sigma_terms", sigma_terms, "formulas").items()
        }
        self._transform = choice("transform", transform, ("log", "identity"))
        self._intercept = flag("intercept", intercept)
        self._errors = choice("errors", errors, ("normal", "student_t"))
        self._nu = None if nu is None else number("nu", nu, above=2)
        if nu is not None and errors == "normal":
            raise InputError('nu goes with errors="student_t"')
        self._group_effect = flag("group_effect", group_effect)
        self._constants = _numbers("constants", constants, "the constant")
        self._free = _numbers("free", free, "the starting value of")
        self._binding, self._is_settled = Binding(), False
        self._check_names()
        self._given_priors = {
            name: self._checked_prior(name, prior)
            for name, prior in named("priors", priors, "distributions").items()
        }

    def _check_names(self) -> None:
        names = Counter(["intercept"] * (not self._intercept) + [*self.parameters])
        if taken := [name for name, count in names.items() if count > 1]:
            raise InputError(f"terms: {quoted(taken)} is the name of a parameter; choose another")
        if not self._form.of_median:
            raise InputError("the model has nothing to calibrate: give it a term or an intercept")
        if both := self._free.keys() & self._constants.keys():
            raise InputError(f"{quoted(sorted(both))} is both free and a constant")
        in_base = self._base.named_inputs(self._free) if self._base else ()
        for name in (name for name in self._free if name not in in_base):
            raise InputError(f"free: the base has no {name!r}{suggestion(name, in_base)}")
        for quantity in self._quantities[bool(self._base) :]:
            if used := [name for name in quantity.named_inputs(()) if name in self._free]:
                raise InputError(
                    f"{quantity.role} uses {quoted(used)}, but only the base may have free "
                    "parameters; write that part into the base"
                )

    def _checked_prior(self, name: str, given: Any) -> Prior:
        names = [*self.parameters, *[GROUP] * self._group_effect]
        if name not in names and name.partition("[")[0] not in self._categorical:
            raise InputError(
                f"priors: the model has no parameter {name!r}"
                f"{suggestion(name, names)}; it has {quoted(self.parameters)}"
            )
        prior = as_prior(name, given, {"sigma", GROUP, NU} - {*self._form.of_median})
        if name == NU and self._form.fits_nu and prior.support[0] < 2:
            raise InputError(
                "the prior of 'nu' must stay above 2, as a uniform one from 2 to 50 does"
            )
        return prior

    @property
    def base(self) -> FormulaLike | None:
        return self._base.source if self._base else None

    @property
    def terms(self) -> dict[str, FormulaLike | Categorical]:
        return {name: getattr(term, "given", term.source) for name, term in self._terms.items()}

    @property
    def transform(self) -> str:
        return self._transform

    @property
    def intercept(self) -> bool:
        return self._intercept

    @property
    def priors(self) -> dict[str, Any]:
        """The proper priors that were given, as frozen SciPy distributions."""
        return {name: prior.distribution for name, prior in self._given_priors.items()}

    @property
    def constants(self) -> dict[str, float]:
        return dict(self._constants)

    @property
    def free(self) -> dict[str, float]:
        return dict(self._free)

    @property
    def sigma_terms(self) -> dict[str, FormulaLike]:
        return {name: term.source for name, term in self._sigma_terms.items()}

    @property
    def errors(self) -> str:
        return self._errors

    @property
    def nu(self) -> float | None:
        return self._nu

    @property
    def group_effect(self) -> bool:
        return self._group_effect

    @property
    def parameters(self) -> tuple[str, ...]:
        """Their names, with ``"sigma"`` last.

        The labels of a categorical term, and ``sigma_group``, come with the tests: see
        ``fit.model``.
        """
        return self._form.names

    def to_pymc(self, observations: Observations) -> Any:
        """The ``pm.Model`` that NUTS samples, to inspect or extend.

        It has ``theta`` (dimension ``term``) and ``sigma`` as deterministic functions of one free
        variable, ``whitened``, and a potential for each kind of row and each proper prior. With
        free parameters, terms of sigma, t errors, groups or measurement error, there is one
        potential, which NumPy evaluates.
        """
        from bayesrel.calibration._binding import bind
        from bayesrel.calibration._pymc_model import model_of

        posterior = bind(self, observations).posterior
        return model_of(posterior.density, posterior.design.form)

    def __repr__(self) -> str:
        log, form = self._transform == "log", self._form
        parts = [f"ln({self._base.text})" if log else self._base.text] if self._base else []
        parts += ["intercept"] * self._intercept
        parts += [f"theta[{name}] * {term.as_factor}" for name, term in self._terms.items()]
        parts += [f"{GROUP} * eps_group"] * form.grouped
        lines = [f"{'ln C' if log else 'C'} = {' + '.join(parts)} + sigma * eps"]
        if form.spreads:
            spreads = " + ".join(f"{sigma_name(k)} * {self._centred(k)}" for k in self._sigma_terms)
            lines[0] = f"{lines[0].removesuffix('eps')}exp({spreads}) * eps"
        if form.student:
            lines.append(f"eps is Student-t, with {self._nu or NU} degrees of freedom")
        if form.grouped:
            lines.append(f"eps_group is standard normal, one for each {self._binding.group!r}")
        lines += [f"{k} is relative to {v[0]!r}" for k, v in self._binding.levels.items()]
        if self._constants:
            lines.append("With " + ", ".join(f"{k} = {v:g}" for k, v in self._constants.items()))
        width = max(map(len, self.parameters))
        priors = [f"  {name:{width}}  {text}" for name, text in self._prior_texts().items()]
        return "\n".join([*lines, "Priors:", *priors])

    def _centred(self, name: str) -> str:
        text, centre = self._sigma_terms[name].as_factor, self._binding.centres.get(name)
        if centre is None:
            return f"({text} - its mean)"
        return f"({text} {'-' if centre >= 0 else '+'} {abs(centre):.6g})"

    def _prior_texts(self) -> dict[str, str]:
        texts = {
            **dict.fromkeys(self.parameters, "weak, set from the tests"),
            **dict.fromkeys(self._form.of_median, "flat"),
            **{name: f"flat on ln {name}" for name in (*self._binding.factors, "sigma")},
        }
        return texts | {k: str(v) for k, v in self._priors.items() if k in texts}

    @property
    def _priors(self) -> dict[str, Prior]:
        """By parameter. One given for a categorical term holds for each of its labels."""
        given, names = self._given_priors, self.parameters
        spread = {n: given[term] for term in given for n in self._coefficients_of(term)}
        return {k: v for k, v in {**self._binding.priors, **spread, **given}.items() if k in names}

    @property
    def _categorical(self) -> dict[str, CategoricalTerm]:
        return {k: term for k, term in self._terms.items() if isinstance(term, CategoricalTerm)}

    def _coefficients_of(self, term: str) -> list[str]:
        levels = self._binding.levels.get(term)
        return [f"{term}[{level}]" for level in levels[1:]] if levels else [term]

    @property
    def _term_names(self) -> tuple[str, ...]:
        return (*["intercept"] * self._intercept, *self._terms)

    @property
    def _form(self) -> Form:
        return Form(
            coefficients=tuple(n for term in self._term_names for n in self._coefficients_of(term)),
            free=tuple(self._free),
            factors=self._binding.factors,
            spreads=tuple(map(sigma_name, self._sigma_terms)),
            student=self._errors == "student_t",
            nu=self._nu,
            grouped=self._binding.group is not None,
        )

    @property
    def _quantities(self) -> list[Quantity]:
        base = [self._base] if self._base else []
        return [*base, *self._terms.values(), *self._sigma_terms.values()]

    def _inputs(self, available: Iterable[str]) -> tuple[str, ...]:
        """The inputs known by name, given the columns on offer."""
        offered = [*available, *self._constants]
        names = (name for quantity in self._quantities for name in quantity.named_inputs(offered))
        return tuple(name for name in dict.fromkeys(names) if name not in self._free)

    @property
    def _defaults(self) -> dict[str, Any]:
        """The inputs that have a value without a column: optional arguments, and constants."""
        optional = {k: v for quantity in self._quantities for k, v in quantity.defaults.items()}
        return {k: v for k, v in {**optional, **self._constants}.items() if k not in self._free}

    def _bound(self, binding: Binding) -> "CapacityModel":
        model = copy.copy(self)
        model._binding, model._is_settled = binding, False
        model._check_names()
        return model

    def _settled(self) -> "CapacityModel":
        """It keeps its references and centres with more tests, so its priors keep their meaning."""
        model = copy.copy(self)
        model._is_settled = True
        return model

    def _keeping(self, names: Collection[str]) -> "CapacityModel":
        model = copy.copy(self)
        model._intercept = self._intercept and "intercept" in names
        model._terms = {name: term for name, term in self._terms.items() if name in names}
        removed = [term for term in self._term_names if term not in names]
        gone = {*removed, *(name for term in removed for name in self._coefficients_of(term))}
        model._given_priors = {k: v for k, v in self._given_priors.items() if k not in gone}
        levels = {k: v for k, v in self._binding.levels.items() if k not in gone}
        model._binding = self._binding._replace(levels=levels)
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

    def _with_constants(self, table: pd.DataFrame, free: Any = None) -> pd.DataFrame:
        """And with the free parameters, at these values or else at their starting ones."""
        absent = {k: v for k, v in self._constants.items() if k not in table.columns}
        values = self._free if free is None else dict(zip(self._free, free, strict=True))
        table = table.copy(deep=False)
        for name, value in (absent | values).items():
            table[name] = value
        return table


def _numbers(argument: str, given: Any, each: str) -> dict[str, float]:
    values = named(argument, given, "numbers")
    return {name: number(f"{each} {name!r}", value) for name, value in values.items()}
