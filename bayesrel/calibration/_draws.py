"""Posterior draws, and what the sampler knows of their quality."""

from dataclasses import dataclass, field

import numpy as np

from bayesrel._arguments import Array

CLOSED_FORM, IMPORTANCE, NUTS = "closed form", "importance resampling", "NUTS"
ENOUGH_DRAWS = 400


@dataclass(frozen=True, eq=False)
class Draws:
    sampler: str
    values: Array  # (chain, draw, parameter), with sigma last
    ess_bulk: Array
    ess_tail: Array
    r_hat: Array  # NaN where there are no Markov chains
    statistics: dict[str, Array] = field(default_factory=dict)  # NUTS's, each (chain, draw)
    pareto_k: float | None = None

    def __post_init__(self) -> None:
        # One memory order, so that sums round alike before saving and after loading.
        object.__setattr__(self, "values", np.ascontiguousarray(self.values))

    @classmethod
    def independent(
        cls, sampler: str, values: Array, chains: int, ess: float, pareto_k: float | None = None
    ) -> "Draws":
        size = values.shape[-1]
        each, none = np.full(size, float(ess)), np.full(size, np.nan)
        return cls(sampler, values.reshape(chains, -1, size), each, each, none, {}, pareto_k)

    @property
    def pooled(self) -> Array:
        return self.values.reshape(-1, self.values.shape[-1])

    @property
    def ess(self) -> float:
        """The fewest effective draws of any parameter, in the bulk or the tails."""
        fewest = np.nan_to_num([self.ess_bulk, self.ess_tail], nan=1.0).min()
        return float(min(fewest, len(self.pooled)))

    @property
    def divergences(self) -> int | None:
        return int(self.statistics["diverging"].sum()) if self.statistics else None
