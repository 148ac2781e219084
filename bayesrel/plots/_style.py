"""What the figures share."""

from typing import Any

BLUE, ORANGE, GREEN, GREY = "#0b63a5", "#c4570a", "#11805c", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, GREY, "#8e4a9e", "#a38600")
VECTOR_POINTS = 2000  # more are drawn as an image, to keep a page small


def label_axes(ax: Any, x: str, y: str) -> None:
    # Users' names may hold dollar signs, which are not to be read as mathematics.
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def plain_log_ticks(axis: Any) -> None:
    from matplotlib.ticker import LogFormatter

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
