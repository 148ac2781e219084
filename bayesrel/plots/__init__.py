"""Figures of results, drawn with Matplotlib."""

from bayesrel.plots._plot import plot

__all__ = ["plot"]
