"""What the results of all reliability methods share."""

from typing import Any

import pandas as pd
from scipy import special

from bayesrel._results import Result, plain


class Answer(Result):
    """A probability of failure with its index, and the calls of g that they took."""

    method: str
    pf: float
    beta: float
    calls: int

    @property
    def status(self) -> str:
        """Either "converged", or "doubtful" if there are warnings."""
        return "doubtful" if self.warnings else "converged"

    def _summary(self, *names: str) -> dict[str, Any]:
        shown = ("method", "pf", "beta", *names, "calls", "status", "warnings")
        values = {name: getattr(self, name) for name in shown}
        return plain({k: dict(v) if isinstance(v, pd.Series) else v for k, v in values.items()})

    def _headline(self, method: str) -> str:
        return f"{method}: beta {self.beta:.5g}, pf {self.pf:.4g}, in {self.calls:,} calls"


class IndexAnswer(Answer):
    """An answer whose index comes first."""

    @property
    def pf(self) -> float:  # type: ignore[override]
        return float(special.ndtr(-self.beta))
