"""The report's section on a reliability problem."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from bayesrel._results import significant
from bayesrel.plots import _figures
from bayesrel.reliability import FormResult, Problem, SimulationResult
from bayesrel.reliability._answer import Answer
from bayesrel.report._markup import element, figure, folded, table


def importance_table(points: Sequence[FormResult]) -> pd.DataFrame:
    """A row for each variable at each design point."""
    tables = [
        point.to_frame().assign(delta=point.delta, eta=point.eta, point=index, beta=point.beta)
        for index, point in enumerate(points, 1)
    ]
    whole = pd.concat(tables)
    return whole[["point", "beta", *whole.columns[:-2]]]


def reliability_section(
    problem: Problem, answer: Answer, points: Sequence[FormResult]
) -> list[str]:
    parts = [
        element("h2", "Reliability"),
        element("pre", repr(problem)),
        element("p", f"{answer._heading().splitlines()[0]}."),
    ]
    if not isinstance(answer, FormResult):
        parts.append(table(answer.to_frame()))
    if isinstance(answer, SimulationResult) and answer.steps:
        parts.append(folded("What was done", "".join(element("p", f"{s}.") for s in answer.steps)))
    parts.append(element("h2", "Importance of the variables"))
    if not points:
        return [*parts, element("p", "FORM found no design point, so there is none to show.")]
    bars = min(len(problem.names), _figures.MOST_VARIABLES) * min(len(points), _figures.MOST_POINTS)
    draw = partial(_figures.importance, points=points)
    values = importance_table(points).round({"normal_point": 4, "alpha": 4, "gamma": 4})
    if len(points) == 1:
        values = values.drop(columns=["point", "beta"])
    shown = table(values.rename(columns=lambda name: name.replace("_", " ")))
    betas = ", ".join(significant(point.beta) for point in points)
    return [
        *parts,
        figure("The importance of each variable", [draw], min(1.6 + 0.25 * bars, 9)),
        element(
            "p",
            f"By FORM, at beta {betas}. Gamma is positive for a variable that acts as a load. "
            "Delta and eta are the changes in beta when a mean or an sd grows by one sd.",
            "note",
        ),
        folded("Values", shown) if len(values) > 12 else shown,
    ]
