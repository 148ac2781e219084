"""Posteriors of capacity models from tests."""

from bayesrel.calibration._calibrate import calibrate
from bayesrel.calibration._fit import Fit, load
from bayesrel.calibration._marginal_fit import MarginalFit, fit_marginal
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._prediction import Prediction
from bayesrel.calibration._stepwise import RemovalPath, stepwise

__all__ = [
    "CapacityModel",
    "Fit",
    "MarginalFit",
    "Observations",
    "Prediction",
    "RemovalPath",
    "calibrate",
    "fit_marginal",
    "load",
    "stepwise",
]
