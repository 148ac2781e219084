"""Where posteriors meet reliability."""

from bayesrel.epistemic._fragility import FragilityCurve, fragility

__all__ = ["FragilityCurve", "fragility"]
