"""A model meets its tests: the rows it can use, what it takes from them, and their posterior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesrel._arguments import Array, instance
from bayesrel._messages import quoted, rows, suggestion
from bayesrel.calibration._design import Design
from bayesrel.calibration._evaluation import predictors_of
from bayesrel.calibration._form import GROUP, NU
from bayesrel.calibration._general_identification import check_form
from bayesrel.calibration._general_posterior import posterior_of
from bayesrel.calibration._identification import check_posterior
from bayesrel.calibration._limits import add_gaps
from bayesrel.calibration._median_fit import MedianFit
from bayesrel.calibration._model import Binding, CapacityModel
from bayesrel.calibration._observations import Observations, rows_to_drop
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._priors import Prior
from bayesrel.calibration._whitening import whiten
from bayesrel.errors import InputError
from bayesrel.tables._columns import add_spellings, column, label_doubts, labels_of

_GIVE_A_CONSTANT = ". Add the column, or give one value for all rows in the model's constants"


class Bound(NamedTuple):
    model: CapacityModel
    observations: Observations
    posterior: Posterior

    def keeping(self, terms: list[str]) -> "Bound":
        model = self.model._keeping(terms)
        if not self.posterior.design.is_plain:  # the weak priors must allow for more scatter
            return bind(model._settled(), self.observations)
        design = self.posterior.design.keeping(model._form.coefficients)
        return Bound(model, self.observations, posterior_of(design, model._priors))


def bind(model: CapacityModel, observations: Observations) -> Bound:
    observations = complete_rows(model, observations)
    table = model._with_constants(observations.table)
    earlier = model._binding if model._is_settled else Binding()
    binding = Binding(
        levels={
            name: term.levels(labels_of(column(table, term.given.column)), earlier.levels.get(name))
            for name, term in model._categorical.items()
        },
        centres={k: _centre(term.finite_values(table)) for k, term in model._sigma_terms.items()}
        | dict(earlier.centres),
        group=observations._group if model.group_effect else None,
    )
    model = model._bound(binding)
    for name in model._given_priors.keys() - {*model.parameters, *model._terms}:
        raise InputError(
            f"priors: with these tests the model has no parameter {name!r}; "
            f"it has {quoted(model.parameters)}"
        )
    design = design_of(model, observations)
    error = observations._error[:, observations._used]
    if not design.form.is_plain or error.any():
        median = MedianFit(design, model._priors)
        check_form(median, model._priors)
        noise = _noise(error, model._backward(median.fitted), model.transform)
        factors = _factors(median, model._priors) if model.transform == "log" else ()
        weak = _weak_priors(median, model._priors, noisy=bool(noise.any()))
        model = model._bound(binding._replace(factors=factors, priors=weak))
        predictors = replace(design.predictors, form=model._form)
        design = replace(design, predictors=predictors, noise=noise)
    posterior = posterior_of(design, model._priors)
    posterior.check()
    return Bound(model, observations, posterior)


def complete_rows(model: CapacityModel, observations: Observations) -> Observations:
    instance("model", model, CapacityModel)
    whole = instance("observations", observations, Observations)._table.copy(deep=False)
    for kind, names in (("a constant", model._constants), ("a free parameter", model._free)):
        if both := [name for name in names if name in whole.columns]:
            raise InputError(f"{quoted(both)} is both {kind} of the model and a column")
    wanted = [name for name in model._inputs(model._defaults) if name not in model._constants]
    # The measured column is spoken for: a term's v is not the test's V.
    doubts = add_spellings(whole, [*wanted, *filter(None, [observations._measured_column()])])
    observations = observations._with_table(whole, doubts)
    gaps: dict[str, Array] = {}
    table = model._with_constants(observations.table)
    for quantity in model._quantities:
        add_gaps(gaps, quantity.evaluate(table, _GIVE_A_CONSTANT).gaps)
    dropped = ~observations._used
    dropped[observations._used] = rows_to_drop(gaps, table.index, observations._missing)
    return observations._without(dropped)


def design_of(model: CapacityModel, observations: Observations) -> Design:
    """For a model that has been bound, and the rows that it can use. It has no noise yet."""
    table, limits = observations.table, observations.to_frame()
    predictors = predictors_of(model, table)
    lower, upper = (model._forward(limits[end].to_numpy()) for end in ("lower", "upper"))
    # An interval may start at zero, which makes it an upper bound.
    negative = (limits["lower"].to_numpy() < 0) & (limits["kind"] != "at_most").to_numpy()
    bad = (np.isinf(lower) & np.isinf(upper)) | (negative & (model.transform == "log"))
    if bad.any():
        raise InputError(
            f"{observations._response} must be positive for the log transform, "
            f"but is not in {rows(table.index[bad])}"
        )
    sizes = np.abs(predictors.terms).max(axis=0)
    for name, size in zip(model._form.coefficients, sizes, strict=True):
        if size and not 1e-100 < size < 1e100:  # its variance would overflow or vanish
            raise InputError(f"term {name!r} is of size {size:.0e}; the limits are 1e±100")
    noise = np.zeros(len(table))
    groups, offset = observations._groups, predictors.offset
    codes = groups[0] if groups else None
    return Design(table.index, predictors, lower - offset, upper - offset, noise, codes)


def input_doubts(model: CapacityModel, observations: Observations) -> list[str]:
    table = model._with_constants(observations.table)
    doubts = [doubt for quantity in model._quantities for doubt in quantity.doubts(table)]
    for term in model._categorical.values():
        doubts += label_doubts(table, term.given.column)
    measured = observations._measured_column()
    doubts += [
        f"{quantity.role} uses the measured value, {measured!r}, so the model "
        "will seem better than it is"
        for quantity in model._quantities
        if measured in quantity.named_inputs(table.columns)
    ]
    # One set of constants may serve many formulas, so only a likely slip is a doubt.
    unset = [name for name in model._defaults if name not in table.columns]
    return doubts + [
        f"the constant {name!r} is not used{suggestion(name, unset)}"
        for name in model._constants
        if name not in model._inputs(()) and suggestion(name, unset)
    ]


def _centre(values: Array) -> float:
    """A constant's is itself, exactly, so that it is seen to be constant."""
    return float(values.mean() if np.ptp(values) > 1e-12 * np.abs(values).max() else values[0])


def _factors(median: MedianFit, priors: Mapping[str, Prior]) -> tuple[str, ...]:
    """Free parameters that are the intercept by another name, and so are flat in the logarithm."""
    base, free = median.design.predictors.base, median.solutions[0].free
    found = []
    for j, name in enumerate(median.design.form.free):
        assert base
        scaled = free * np.where(np.arange(len(free)) == j, [[1], [2], [4]], 1)
        changes = np.diff(base(scaled), axis=0)
        if free[j] > 0 and name not in priors and np.ptp(changes) < 1e-9 * abs(changes[0, 0]):
            found.append(name)
    return tuple(found)


def _noise(error: Array, fitted: Array, transform: str) -> Array:
    """Sized by the fitted value. By the measured one, low or high readings would weigh more."""
    sd, cov = error
    if transform == "identity":
        return sd + cov * np.abs(fitted)
    return np.sqrt(np.log1p((cov + sd / fitted) ** 2))


def _pooled_scatter(median: MedianFit, priors: Mapping[str, Prior]) -> float:
    """Least squares takes bounds for values, and can then find far too little scatter."""
    linear = median.linear
    if linear.equal.all():
        return median.scatter
    given = {k: v for k, v in priors.items() if k in linear.form.names}
    check_posterior(linear, given)
    density = whiten(linear, given).density
    # The posterior of sigma may be wide, so its upper side is taken.
    steps = 2 * np.eye(density.size)
    return max(median.scatter, float(density.parameters(np.vstack([steps, -steps]))[:, -1].max()))


def _weak_priors(median: MedianFit, given: Mapping[str, Prior], *, noisy: bool) -> dict[str, Prior]:
    """For the parameters whose posterior a flat prior would leave improper."""
    design, form = median.design, median.design.form
    ranges = np.ptp(design.predictors.spreads, axis=0)
    priors = {
        name: Prior("norm", (), 0.0, _rounded(3 / (width or 1)))
        for name, width in zip(form.spreads, ranges, strict=True)
    }
    if form.fits_nu:
        priors[NU] = Prior("lognorm", (1.2,), 2.0, 8.0)  # 90 % from 3 to 60
    for name in [GROUP] * form.grouped + ["sigma"] * noisy:
        if name not in given:
            priors[name] = Prior("halfnorm", (), 0.0, _rounded(3 * _pooled_scatter(median, given)))
    return priors


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
