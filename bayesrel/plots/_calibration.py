"""Figures of a fit and of a removal path."""

from typing import Any

import numpy as np

from bayesrel.calibration import Fit, RemovalPath
from bayesrel.plots._style import BLUE, GREEN, GREY, ORANGE, label_axes, with_unit

_MARKS = {
    "equal": ("o", BLUE, "measured"),
    "at_least": ("^", ORANGE, "at least"),
    "at_most": ("v", GREEN, "at most"),
}
_VECTOR_POINTS = 2000  # more are drawn as an image, to keep the page small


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
        ax.vlines(predicted[rows], lower[rows], upper[rows], GREY, label="between", **style)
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
            ax.plot(ends, edge, "--", color=GREY, lw=0.8, label="± sigma" if side > 0 else None)
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    ax.set_title("Calibrated model" if calibrated else "Base formula")
    response = fit.observations._response
    label_axes(ax, with_unit("Predicted", unit), with_unit(f"Measured {response}", unit))
    ax.legend(frameon=False, loc="lower right")


def removal_path(ax: Any, path: RemovalPath) -> None:
    table = path.to_frame()
    ax.plot(table.index, table["sigma"], "o-", color=BLUE)
    kept = table["sigma"][path.step]
    ax.plot(path.step, kept, "o", ms=13, mfc="none", mew=2, color=ORANGE, label="model kept")
    names = ["none", *table["removed"][1:]]
    crowded = sum(map(len, names)) > 60
    slant = {"rotation": 40, "ha": "right"} if crowded else {}
    ax.set_xticks(table.index, names, parse_math=False, **slant)
    ax.margins(y=0.15)
    label_axes(ax, "Term removed, in turn", "Posterior mean of sigma")
    ax.legend(loc="upper left", markerscale=0.7)
