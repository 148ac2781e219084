"""Posteriors of capacity models from tests."""

from bayesrel.calibration._calibrate import calibrate
from bayesrel.calibration._categorical import Categorical
from bayesrel.calibration._checks import ModelChecks
from bayesrel.calibration._compare import Comparison, compare
from bayesrel.calibration._fit import Fit, load
from bayesrel.calibration._marginal_fit import MarginalFit, fit_marginal
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._prediction import Prediction
from bayesrel.calibration._stepwise import RemovalPath, stepwise
from bayesrel.calibration._validation import CrossValidation

__all__ = [
    "CapacityModel",
    "Categorical",
    "Comparison",
    "CrossValidation",
    "Fit",
    "MarginalFit",
    "ModelChecks",
    "Observations",
    "Prediction",
    "RemovalPath",
    "calibrate",
    "compare",
    "fit_marginal",
    "load",
    "stepwise",
]
