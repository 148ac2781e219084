"""Distributions of the variables of a problem, and priors."""

from bayesrel.probability._common import Beta, Gamma, Lognormal, Normal, Uniform
from bayesrel.probability._conditional import Conditional
from bayesrel.probability._derived import Constant, Maximum, Truncated
from bayesrel.probability._extremes import (
    GEV,
    Exponential,
    Frechet,
    Gumbel,
    GumbelMin,
    Rayleigh,
    Weibull,
)

__all__ = [
    "GEV",
    "Beta",
    "Conditional",
    "Constant",
    "Exponential",
    "Frechet",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "Lognormal",
    "Maximum",
    "Normal",
    "Rayleigh",
    "Truncated",
    "Uniform",
    "Weibull",
]
