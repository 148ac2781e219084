"""Late imports of PyMC and ArviZ, and all that differs between their two release lines.

Python 3.11 has PyMC 5 with ArviZ 0.x; later Pythons have PyMC 6 with ArviZ 1.x.
"""

import functools
import importlib
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


@functools.cache
def arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return importlib.import_module("arviz")
        except AttributeError:
            # arviz-plots 0.8 fails beside Matplotlib 3.11. ArviZ 0.x only previews it, and
            # imports well when it seems absent.
            modules: dict[str, Any] = sys.modules
            modules["arviz_plots"] = None
            try:
                return importlib.import_module("arviz")
            finally:
                del modules["arviz_plots"]


def with_arviz(name: str) -> Any:
    """Import a package that itself imports ArviZ."""
    arviz()
    return importlib.import_module(name)


def _is_arviz_0() -> bool:
    return bool(arviz().__version__.startswith("0."))


def _array_statistics() -> Any:
    return importlib.import_module("arviz_stats.base").array_stats


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Datasets by group name, in the container that the installed ArviZ takes."""
    if _is_arviz_0():
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def smoothed(log_weights: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Pareto-smoothed log weights along the last axis, and the shape of their right tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if _is_arviz_0():
            return arviz().psislw(log_weights.copy())
        # Unlike its namesake in 0.x, this one takes log-likelihoods and negates them.
        return _array_statistics().psislw(-log_weights)


def pareto_k(log_weights: NDArray[Any]) -> float:
    return float(smoothed(log_weights)[1])


def chain_diagnostics(draws: NDArray[Any]) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and rank-normalised R-hat of one parameter's (chain, draw) array."""
    library = arviz() if _is_arviz_0() else _array_statistics()
    with np.errstate(all="ignore"):
        return (
            float(library.ess(draws, method="bulk")),
            float(library.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(library.rhat(draws)),
        )
