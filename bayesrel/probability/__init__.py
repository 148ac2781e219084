"""Probability distributions."""

from bayesrel.probability._marginals import Lognormal, Normal, Uniform

__all__ = ["Lognormal", "Normal", "Uniform"]
