"""Bayesian capacity models from structural tests, carried into fragility."""

from bayesrel import datasets, shear
from bayesrel._version import __version__
from bayesrel.calibration import CapacityModel, Observations, calibrate, load, stepwise
from bayesrel.epistemic import fragility
from bayesrel.errors import (
    BayesrelError,
    BayesrelWarning,
    ConvergenceError,
    FileError,
    IdentificationError,
    InputError,
)
from bayesrel.probability import Lognormal, Normal, Uniform
from bayesrel.tables import read_table

__all__ = [
    "BayesrelError",
    "BayesrelWarning",
    "CapacityModel",
    "ConvergenceError",
    "FileError",
    "IdentificationError",
    "InputError",
    "Lognormal",
    "Normal",
    "Observations",
    "Uniform",
    "__version__",
    "calibrate",
    "datasets",
    "fragility",
    "load",
    "read_table",
    "shear",
    "stepwise",
]
