"""One call for the figure of a result."""

from collections.abc import Callable
from typing import Any

from bayesrel._messages import listed
from bayesrel.epistemic import (
    Assessment,
    DamageStates,
    FragilityCurve,
    FragilityFit,
    FragilitySurface,
)
from bayesrel.errors import InputError
from bayesrel.plots import _fragility, _reliability
from bayesrel.reliability import DesignPoints, FormResult

_FIGURES: dict[type, Callable[[Any, Any], None]] = {
    FragilityCurve: _fragility.fragility_curve,
    DamageStates: _fragility.damage_states,
    FragilitySurface: _fragility.surface,
    FragilityFit: _fragility.outcomes,
    Assessment: _reliability.beta_posterior,
    FormResult: lambda ax, result: _reliability.importance(ax, [result]),
    DesignPoints: lambda ax, result: _reliability.importance(ax, result.points),
}


def plot(result: Any, ax: Any = None) -> Any:
    """Draw a fragility result or an assessment with its band, or FORM's importance vector.

    Returns the Matplotlib axes, which are new unless given.
    """
    if type(result) not in _FIGURES:
        kinds = listed(kind.__name__ for kind in _FIGURES)
        raise InputError(f"plot draws {kinds}; got {type(result).__name__}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    _FIGURES[type(result)](ax, result)
    return ax
