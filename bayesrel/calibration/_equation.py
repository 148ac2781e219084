"""The fitted model as a line of text, in the formula language."""

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._model import CapacityModel
from bayesrel.expressions._formula import Formula
from bayesrel.expressions._quantity import Quantity


def equation(model: CapacityModel, response: str, mean: Array, terms: Array) -> str:
    theta, sigma = mean[:-1], mean[-1]
    digits = _digits_needed(theta, sigma, terms)
    coefficients = dict(zip(model._coefficients, theta, strict=True))
    intercept = coefficients.pop("intercept", None)
    base = [model._base.as_factor] if model._base else []
    factors, summands = [], []
    if intercept is not None:
        if model.transform == "log" and abs(intercept) < 200:
            factors.append(f"{np.exp(intercept):.{digits}g}")
        else:
            summands.append(f"{intercept:.{digits}g}")
    factors += base
    for name, value in coefficients.items():
        term = model._terms[name]
        inner = term.rule._log_argument() if isinstance(term.rule, Formula) else None
        if model.transform == "log" and inner:
            factors.append(f"{Quantity(name, inner).as_factor}^{value:.{digits}g}")
        else:
            summands.append(f"{value:.{digits}g} * {term.as_factor}")
    summands.append(f"{sigma:.4g} * eps")
    if model.transform == "log":
        return f"{response} = {' * '.join([*factors, f'exp({_sum(summands)})'])}"
    return f"{response} = {_sum(base + summands)}"


def _sum(parts: list[str]) -> str:
    return parts[0] + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:])


def _digits_needed(theta: Array, sigma: float, terms: Array) -> int:
    """Four, or more where large terms cancel: rounding moves no test by 2 % of sigma."""
    for digits in range(4, 17):
        rounded = np.array([float(f"{value:.{digits}g}") for value in theta])
        worst = (np.abs(terms) @ np.abs(rounded - theta)).max()
        if worst < 0.02 * sigma:
            break
    return digits
