"""The figures of the report, each drawn on given Matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrel.calibration import Fit, RemovalPath
from bayesrel.epistemic import FragilityCurve
from bayesrel.reliability import FormResult

_BLUE, _ORANGE, _GREEN, _GREY = "#0b63a5", "#c4570a", "#11805c", "#555555"
_MARKS = {
    "equal": ("o", _BLUE, "measured"),
    "at_least": ("^", _ORANGE, "at least"),
    "at_most": ("v", _GREEN, "at most"),
}
MOST_VARIABLES, MOST_POINTS = 15, 4
_SMALLEST_SHOWN = 1e-8
_VECTOR_POINTS = 2000  # more are drawn as an image, to keep the page small


def _label(ax: Any, x: str, y: str) -> None:
    # Users' names may hold dollar signs, which are not to be read as mathematics.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def measured_against_predicted(ax: Any, fit: Fit, unit: str | None, *, calibrated: bool) -> None:
    """The tests against the fitted median, or against the base formula alone."""
    from matplotlib.ticker import LogFormatter

    model, limits = fit.model, fit.observations.to_frame()
    predicted = fit._median_of_tests if calibrated else fit._base_of_tests
    log = model.transform == "log"
    kinds, lower, upper = (limits[name].to_numpy() for name in ("kind", "lower", "upper"))
    kinds = np.where(log & (lower == 0), "at_most", kinds)
    style = {"alpha": 0.6, "rasterized": len(kinds) > _VECTOR_POINTS}
    for kind, (marker, colour, text) in _MARKS.items():
        if (rows := kinds == kind).any():
            values = (upper if kind == "at_most" else lower)[rows]
            ax.plot(predicted[rows], values, marker, color=colour, ms=4, mew=0, label=text, **style)
    if (rows := kinds == "between").any():
        ax.vlines(predicted[rows], lower[rows], upper[rows], _GREY, label="between", **style)
    if log:
        ax.loglog()
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    ends = np.array([*ax.get_xlim(), *ax.get_ylim()])
    ends = np.array([ends.min(), ends.max()])
    ax.plot(ends, ends, color="black", linewidth=0.8)
    if calibrated:
        for side in (-1, 1):
            edge = model._backward(model._forward(ends) + side * fit._mean[-1])
            ax.plot(ends, edge, "--", color=_GREY, lw=0.8, label="± sigma" if side > 0 else None)
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    ax.set_title("Calibrated model" if calibrated else "Base formula")
    response = fit.observations._response
    _label(ax, _with_unit("Predicted", unit), _with_unit(f"Measured {response}", unit))
    ax.legend(frameon=False, loc="lower right")


def removal_path(ax: Any, path: RemovalPath) -> None:
    table = path.to_frame()
    ax.plot(table.index, table["sigma"], "o-", color=_BLUE)
    kept = table["sigma"][path.step]
    ax.plot(path.step, kept, "o", ms=13, mfc="none", mew=2, color=_ORANGE, label="model kept")
    names = ["none", *table["removed"][1:]]
    crowded = sum(map(len, names)) > 60
    slant = {"rotation": 40, "ha": "right"} if crowded else {}
    ax.set_xticks(table.index, names, parse_math=False, **slant)
    ax.margins(y=0.15)
    _label(ax, "Term removed, in turn", "Posterior mean of sigma")
    ax.legend(loc="upper left", markerscale=0.7)


def fragility_curve(ax: Any, curve: FragilityCurve, unit: str | None, *, tail: bool) -> None:
    """On a linear scale of probability, or a logarithmic one that shows the ``tail``."""
    table = curve.to_frame().sort_values("demand")
    demand, few = table["demand"], len(table) < 15
    band = f"{100 * curve.level:g} % bounds"
    ax.fill_between(
        demand, table["lower"], table["upper"], color=_BLUE, alpha=0.2, lw=0, label=band
    )
    if few:
        ax.vlines(demand, table["lower"], table["upper"], _BLUE, alpha=0.5)
    ax.plot(demand, table["predictive"], "o-" if few else "-", color=_BLUE, label="predictive")
    ax.plot(demand, table["point"], "x--" if few else "--", color=_ORANGE, label="point estimate")
    if tail:
        lowest = table["lower"].min()
        ax.set_ylim(min(max(lowest, _SMALLEST_SHOWN), 1e-2), 1.5)
        ax.set_yscale("log")
        lower_half = demand[table["lower"] < 0.6]
        if not few and len(lower_half) > 1 and lower_half.min() < lower_half.max():
            ax.set_xlim(lower_half.min(), lower_half.max())
    else:
        ax.set_ylim(-0.02, 1.02)
    ax.set_title("Lower tail" if tail else "Linear scale")
    _label(ax, _with_unit("Demand", unit), "Probability of failure")
    ax.legend(frameon=False, loc="lower right" if tail else "upper left")


def importance(ax: Any, points: Sequence[FormResult]) -> None:
    """Gamma of the variables that matter most, at the nearest design points."""
    shown, names = points[:MOST_POINTS], points[0].problem.names
    gammas = np.array([point.gamma for point in shown])
    order = np.argsort(-np.abs(gammas).max(axis=0), kind="stable")[:MOST_VARIABLES]
    rows, height = np.arange(len(order)), 0.7 / len(shown)
    for index, colour in enumerate((_BLUE, _ORANGE, _GREEN, _GREY)[: len(shown)]):
        places = rows + (index + 0.5) * height - 0.35
        label = f"point {index + 1}, beta {shown[index].beta:.3g}"
        bars = ax.barh(places, gammas[index, order], height, color=colour, label=label)
        ax.bar_label(bars, [f"{g:z.2f}" for g in gammas[index, order]], padding=3, fontsize=9)
    ax.set_yticks(rows, [names[column] for column in order], parse_math=False)
    ax.set(xlim=(-1.2, 1.2), ylim=(len(order) - 0.5, -0.5), axisbelow=True)
    ax.axvline(0, color="black", linewidth=0.8)
    cut = f"The {len(order)} largest of {len(names)}" if len(order) < len(names) else ""
    _label(ax, "Gamma: resistances to the left, loads to the right", cut)
    if len(shown) > 1:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
