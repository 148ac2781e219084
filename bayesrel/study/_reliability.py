"""The [reliability] table of a study: reading it, and carrying it out."""

import inspect
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

from bayesrel import reliability
from bayesrel._arguments import choice, refuse
from bayesrel._messages import quoted, within
from bayesrel.errors import BayesrelWarning, ConvergenceError, InputError
from bayesrel.reliability import FormResult, Problem, SimulationResult, design_points
from bayesrel.reliability._answer import Answer
from bayesrel.study._distributions import read_distribution
from bayesrel.study._keys import RELIABILITY_OPTIONS, require

METHODS = (
    "failure_probability",
    "form",
    "sorm",
    "monte_carlo",
    "importance_sampling",
    "radial_sampling",
    "cross_entropy",
    "directional_simulation",
    "line_sampling",
    "subset_simulation",
    "asymptotic_sampling",
    "naess_extrapolation",
)


class Analysis(NamedTuple):
    problem: Problem
    method: str
    options: dict[str, Any]


class Analysed(NamedTuple):
    problem: Problem
    answer: Answer
    points: tuple[FormResult, ...]  # for the importance plot; none if FORM finds none

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.answer.warnings


def read_analysis(given: dict[str, Any]) -> Analysis:
    require(given, "reliability.", ["g", "variables"])
    method = choice("reliability.method", given.get("method", METHODS[0]), METHODS)
    options = {key: value for key, value in given.items() if key in RELIABILITY_OPTIONS}
    takes = inspect.signature(getattr(reliability, method)).parameters
    for key in options:
        if key not in takes:
            allowed = quoted(name for name in takes if name in RELIABILITY_OPTIONS)
            raise InputError(f"reliability.{key} is no option of {method}, which takes {allowed}")
    variables = {
        name: value
        if type(value) in (int, float)
        else read_distribution(value, f"reliability.variables.{name}", formulas=True)
        for name, value in given["variables"].items()
    }
    pairs = _pairs(given.get("correlation", []))
    with within("[reliability]"):
        problem = Problem(
            given["g"],
            variables,
            correlation=pairs,
            **{key: given[key] for key in ("dependence", "parameters") if key in given},
        )
    return Analysis(problem, method, options)


def _pairs(rows: list[Any]) -> dict[tuple[str, str], Any]:
    pairs: dict[tuple[str, str], Any] = {}
    for row in rows:
        if not (isinstance(row, list) and [type(cell) is str for cell in row] == [1, 1, 0]):
            raise refuse("each item of reliability.correlation", 'such as ["a", "b", 0.5]', row)
        if (row[0], row[1]) in pairs:
            raise InputError(f"reliability.correlation gives {quoted(row[:2])} twice")
        pairs[row[0], row[1]] = row[2]
    return pairs


def analyse(analysis: Analysis, rng: int) -> Analysed:
    problem, method, options = analysis
    function = getattr(reliability, method)
    seed = {"rng": rng} if "rng" in inspect.signature(function).parameters else {}
    with within("[reliability]"):
        answer = function(problem, **options, **seed)
    if not isinstance(answer, SimulationResult):
        return Analysed(problem, answer, (getattr(answer, "form", answer),))
    points: tuple[FormResult, ...] = ()
    # The search only illustrates the result, which does not rest on it.
    with warnings.catch_warnings(), suppress(ConvergenceError):
        warnings.simplefilter("ignore", BayesrelWarning)
        found = design_points(problem, rng=rng)
        points = tuple(point for point in found if abs(point.beta) < abs(found[0].beta) + 1.5)
    return Analysed(problem, answer, points)
