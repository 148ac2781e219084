"""Reliability of systems: their logic, bounds, the matrix-based method and normal integrals."""

from bayesrel.systems._classical import bounds, inclusion_exclusion
from bayesrel.systems._form import SystemFormResult, form
from bayesrel.systems._information import joint_probabilities
from bayesrel.systems._integrals import failure_probability, multinormal_cdf
from bayesrel.systems._lp import LPBounds, lp_bounds, super_components
from bayesrel.systems._msr import MSRResult, msr
from bayesrel.systems._multi_state import QuantityDistribution, multi_state
from bayesrel.systems._results import Bounds, SystemResult
from bayesrel.systems._system import System

__all__ = [
    "Bounds",
    "LPBounds",
    "MSRResult",
    "QuantityDistribution",
    "System",
    "SystemFormResult",
    "SystemResult",
    "bounds",
    "failure_probability",
    "form",
    "inclusion_exclusion",
    "joint_probabilities",
    "lp_bounds",
    "msr",
    "multi_state",
    "multinormal_cdf",
    "super_components",
]
