"""The posterior as a PyMC model. Every number is data, so one compilation serves many fits."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesrel import _compat
from bayesrel._arguments import Array
from bayesrel.calibration._algebra import LOG_ROOT_2PI, Algebra
from bayesrel.calibration._density import Symbolic, Target
from bayesrel.calibration._form import Form
from bayesrel.calibration._pymc_function import Evaluated

pm = _compat.with_arviz("pymc")
pytensor = _compat.with_arviz("pytensor")
pt = _compat.with_arviz("pytensor.tensor")

_SERIES_BELOW = -30.0


def _log_ndtr(z: Any) -> Any:
    """ln Phi(z), by its asymptotic series where erfc would underflow."""
    far = z < _SERIES_BELOW
    # Each branch gets harmless inputs where it is not used: 0 * inf would spoil the gradient.
    inner, outer = pt.where(far, 0.0, pt.where(z > 30, 30.0, z)), pt.where(far, z, _SERIES_BELOW)
    t = (1 / outer) ** 2
    series = pt.log1p(t * (-1 + t * (3 + t * (-15 + t * 105))))
    asymptotic = -(outer**2) / 2 - pt.log(-outer) - LOG_ROOT_2PI + series
    return pt.where(far, asymptotic, pt.log(0.5 * pt.erfc(-inner * np.sqrt(0.5))))


PYTENSOR = Algebra(
    exp=pt.exp,
    expm1=pt.expm1,
    log=pt.log,
    log1p=pt.log1p,
    expit=pt.sigmoid,
    softplus=pt.softplus,
    log_ndtr=_log_ndtr,
    where=pt.where,
    concatenate=pt.concatenate,
    times=pt.dot,
)


def model_of(density: Target, form: Form) -> Any:
    if isinstance(density, Symbolic):
        return build_model(density, form.coefficients)
    with pm.Model(coords=form.coords, model=None) as model:
        u = pm.Flat("whitened", shape=density.size)
        values = Evaluated(density.parameters)(u)[0]
        for name, (place, dims) in form.variables.items():
            pm.Deterministic(name, values[place], dims=dims or None)
        pm.Potential("posterior", Evaluated(lambda points: density(points)[:, None])(u)[0][0])
    return model


def build_model(density: Symbolic, names: Sequence[str]) -> Any:
    # model=None keeps it apart from any model that the caller has open.
    with pm.Model(coords={"term": list(names)}, model=None) as model:
        arrays = {name: pm.Data(name, np.array(value)) for name, value in density.arrays.items()}
        parameters, parts = density.graph(PYTENSOR, arrays, pm.Flat("whitened", shape=density.size))
        for name, value in parameters.items():
            pm.Deterministic(name, value, dims="term" if name == "theta" else None)
        for name, part in parts.items():
            pm.Potential(name, part)
    return model


def compile_gradient(density: Symbolic, arrays: Sequence[Array]) -> Callable[..., Any]:
    """The model's log density and gradient, as a function of u and then of such ``arrays``.

    nutpie's own ``compile_pymc_model`` samples about twice as fast, but its wrapper cannot be
    cached on disk, and costs every new process several seconds.
    """
    model = build_model(density, [str(j) for j in range(density.size - 1)])
    (u,), log_density = model.value_vars, model.logp()
    data = {model[name]: model[name].type() for name in density.arrays}
    with warnings.catch_warnings():
        # Advice on speed that a user cannot act on. The first is for the unused C back end.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
        function = pytensor.function(
            [u, *data.values()],
            [log_density, pytensor.grad(log_density, u)],
            givens=data,
            mode="NUMBA",
            on_unused_input="ignore",
        )
        # Unlike the function around it, this holds no state, so threads can share it.
        compiled = function.vm.jit_fn
        compiled(np.zeros(density.size), *arrays)  # Numba compiles on the first call
    return compiled
