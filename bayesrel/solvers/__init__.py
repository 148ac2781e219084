"""Costly models as limit states: parallel runs, a journal, outside programs, finite elements."""

from bayesrel.solvers._journal import Journal
from bayesrel.solvers._linear import LinearModel
from bayesrel.solvers._program import Program
from bayesrel.solvers._runner import Runner

__all__ = ["Journal", "LinearModel", "Program", "Runner"]
