"""Distributions of the variables of a problem, and priors."""

from bayesrel.probability._common import Beta, Gamma, Lognormal, Normal, Uniform
from bayesrel.probability._conditional import Conditional
from bayesrel.probability._derived import Constant, Maximum, Truncated
from bayesrel.probability._events import Equality, Inequality
from bayesrel.probability._extremes import (
    GEV,
    Exponential,
    Frechet,
    Gumbel,
    GumbelMin,
    Rayleigh,
    Weibull,
)
from bayesrel.probability._uncertain_parameters import uncertain_parameters

__all__ = [
    "GEV",
    "Beta",
    "Conditional",
    "Constant",
    "Equality",
    "Exponential",
    "Frechet",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "Inequality",
    "Lognormal",
    "Maximum",
    "Normal",
    "Rayleigh",
    "Truncated",
    "Uniform",
    "Weibull",
    "uncertain_parameters",
]
