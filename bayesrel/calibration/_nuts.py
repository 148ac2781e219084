"""Sampling the PyMC model with nutpie's NUTS, compiled once for each structure."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayesrel import _compat
from bayesrel._arguments import Array
from bayesrel._messages import counted, quoted
from bayesrel.calibration._density import Symbolic, Target
from bayesrel.calibration._draws import NUTS, Draws
from bayesrel.calibration._peak import value_and_slope
from bayesrel.calibration._settings import Settings
from bayesrel.errors import ConvergenceError

_R_HAT_LIMIT = 1.01
_TARGETS = (0.8, 0.99)  # acceptance rates: quick, then careful
# nutpie's names, and ArviZ's for the same statistics.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}

_compiled: dict[Hashable, Any] = {}
_lock = threading.Lock()


def sample_nuts(density: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    for target in (settings.target_accept,) if settings.target_accept else _TARGETS:
        draws = _sample(density, settings._replace(target_accept=target), rng)
        if not draws.divergences:
            break
    return draws


def _sample(density: Target, settings: Settings, rng: np.random.Generator) -> Draws:
    running = _compat.with_arviz("nutpie").sample(
        _nutpie_model(density, settings),
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=1,  # each gradient holds the interpreter's lock, so threads would only queue
        target_accept=settings.target_accept,
        seed=int(rng.integers(2**63)),
        save_warmup=False,
        progress_bar=settings.progress,
        blocking=False,  # when it blocks, nutpie answers Ctrl-C with a partial trace
    )
    try:
        trace = running.wait()
    except RuntimeError as error:
        raise ConvergenceError(f"NUTS failed: {' '.join(str(error).split())}") from error
    except BaseException:
        running.cancel()
        raise
    points = trace.posterior["whitened"].to_numpy()
    values = density.parameters(points.reshape(-1, density.size)).reshape(*points.shape[:2], -1)
    diagnostics = np.array([_compat.chain_diagnostics(each) for each in np.moveaxis(values, -1, 0)])
    statistics = {new: trace.sample_stats[old].to_numpy() for old, new in _STATISTICS.items()}
    return Draws(NUTS, values, diagnostics[:, 0], diagnostics[:, 1], diagnostics[:, 2], statistics)


def _compiled_gradient(density: Symbolic, settings: Settings) -> Callable[[Array], Any]:
    arrays = [np.array(value, dtype=float, order="C") for value in density.arrays.values()]
    structure = (density.layout, tuple(density.arrays))
    with _lock:
        if structure not in _compiled:
            settings.tell("Compiling the model, once for its structure")
            from bayesrel.calibration._pymc_model import compile_gradient

            _compiled[structure] = compile_gradient(density, arrays)
        function = _compiled[structure]

    def log_density_and_gradient(u: Array) -> tuple[float, Array]:
        try:
            value, gradient = function(u, *arrays)
        except ZeroDivisionError:  # sigma has underflowed; NUTS counts a divergence
            return -np.inf, np.zeros(len(u))
        return float(value), gradient

    return log_density_and_gradient


def _nutpie_model(density: Target, settings: Settings) -> Any:
    # The gradient only steers NUTS, so one from differences leaves the posterior exact.
    gradient: Callable[[Array], Any] = partial(value_and_slope, density)
    if isinstance(density, Symbolic):
        gradient = _compiled_gradient(density, settings)
    return _compat.with_arviz("nutpie.compiled_pyfunc").from_pyfunc(
        ndim=density.size,
        make_logp_fn=lambda: gradient,
        make_expand_fn=lambda *seeds: lambda u: {"whitened": u},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(density.size,)],
        expanded_names=["whitened"],
        # Wider than the posterior, so that R-hat can tell if the chains fail to meet.
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, density.size),
    )


def chain_doubts(draws: Draws, names: Sequence[str]) -> list[str]:
    doubts = []
    unsettled = ~(draws.r_hat <= _R_HAT_LIMIT)
    if unsettled.any():
        doubts.append(
            f"the chains disagree about {quoted(np.array(names)[unsettled])} (R-hat up to "
            f"{draws.r_hat.max():.3f}, where {_R_HAT_LIMIT} is the limit), so the posterior is "
            "not settled. Raise tune and draws"
        )
    if draws.divergences:
        doubts.append(
            f"the sampler had {counted(draws.divergences, 'divergence')}: it could not follow "
            "part of the posterior, so the results may be biased. Raise target_accept towards 1, "
            "or try method='direct'"
        )
    return doubts
