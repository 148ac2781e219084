"""The fitted model as a line of text, in the formula language."""

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._categorical import CategoricalTerm
from bayesrel.calibration._form import GROUP, NU, sigma_name
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._predictors import Predictors
from bayesrel.expressions._formula import Formula
from bayesrel.expressions._parser import backticked
from bayesrel.expressions._quantity import Quantity


def equation(model: CapacityModel, response: str, point: Array, tests: Predictors) -> str:
    digits, form = _digits_needed(point, tests), model._form
    values = dict(zip(form.names, point, strict=True))
    texts = {name: f"{value:.{digits}g}" for name, value in values.items()}
    base = [_base(model, texts)] if model._base else []
    factors, summands = [], []
    if model.intercept:
        if model.transform == "log" and abs(values["intercept"]) < 200:
            factors.append(f"{np.exp(values['intercept']):.{digits}g}")
        else:
            summands.append(texts["intercept"])
    factors += base
    for name, text in multiplied(model).items():
        term = model._terms.get(name)
        inner = term.rule._log_argument() if term and isinstance(term.rule, Formula) else None
        if model.transform == "log" and inner:
            factors.append(f"{Quantity(name, inner).as_factor}^{texts[name]}")
        else:
            summands.append(f"{texts[name]} * {term.as_factor if term else f'({text})'}")
    if form.grouped:
        summands.append(f"{values[GROUP]:.4g} * eps_group")
    spreads = [f"{values[sigma_name(k)]:.4g} * {model._centred(k)}" for k in model._sigma_terms]
    summands.append(f"{point[-1]:.4g} * {f'exp({_sum(spreads)}) * ' if spreads else ''}eps")
    if model.transform == "log":
        line = f"{response} = {' * '.join([*factors, f'exp({_sum(summands)})'])}"
    else:
        line = f"{response} = {_sum(base + summands)}"
    if not form.student:
        return line
    return f"{line}, with eps Student-t of {form.nu or values[NU]:.3g} degrees of freedom"


def multiplied(model: CapacityModel) -> dict[str, str]:
    """The formula that each coefficient multiplies, but for the intercept."""
    texts = {}
    for name, term in model._terms.items():
        if not isinstance(term, CategoricalTerm):
            texts[name] = term.text
            continue
        levels, column = model._binding.levels[name], backticked(term.given.column)
        spelt = str if all(map(_is_number, levels)) else repr
        for each, level in zip(model._coefficients_of(name), levels[1:], strict=True):
            texts[each] = f"{column} == {spelt(level)}"
    return texts


def _is_number(label: str) -> bool:
    return label.removeprefix("-").replace(".", "", 1).isdecimal()


def _base(model: CapacityModel, texts: dict[str, str]) -> str:
    assert model._base
    rule, free = model._base.rule, {name: texts[name] for name in model._free}
    if not free:
        return model._base.as_factor
    if isinstance(rule, Formula):
        return Quantity("the base", rule._with_values(free)).as_factor
    names = (*rule.inputs, *rule.optional)
    return f"{rule.name}({', '.join(f'{n}={free[n]}' if n in free else n for n in names)})"


def _sum(parts: list[str]) -> str:
    return parts[0] + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:])


def _digits_needed(point: Array, tests: Predictors) -> int:
    """Four, or more where large terms cancel: rounding moves no test by 2 % of sigma."""
    count = len(tests.form.coefficients)
    for digits in range(4, 17):
        rounded = np.array([float(f"{value:.{digits}g}") for value in point])
        by_base = np.abs(tests.base_at(rounded[None]) - tests.base_at(point[None]))
        worst = (np.abs(tests.terms) @ np.abs(rounded - point)[:count] + by_base).max()
        if worst < 0.02 * point[-1]:
            break
    return digits
