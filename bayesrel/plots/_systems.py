"""Figures of systems."""

from typing import Any

import pandas as pd

from bayesrel.plots._style import BLUE, label_axes
from bayesrel.systems import MSRResult, QuantityDistribution

MOST_COMPONENTS = 25


def importance(ax: Any, result: MSRResult) -> None:
    bars(ax, result.importance)


def bars(ax: Any, table: pd.DataFrame) -> None:
    shown = table["cim"].nlargest(MOST_COMPONENTS).iloc[::-1]
    ax.barh(range(len(shown)), shown, color=BLUE)
    ax.set_yticks(range(len(shown)), [str(name) for name in shown.index], parse_math=False)
    part = f" (the first {len(shown)} of {len(table)})" if len(shown) < len(table) else ""
    label_axes(ax, "P(component failed | system failed)", f"Component{part}")


def distribution(ax: Any, result: QuantityDistribution) -> None:
    table = result.to_frame()
    ax.step(table["value"], table["cdf"], where="post", color=BLUE)
    ax.set_yscale("log")
    label_axes(ax, "Quantity", "Probability of this or less")
