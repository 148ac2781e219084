"""Components as correlated normal margins, from probabilities or reliability indices."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesrel._arguments import Array, refuse
from bayesrel._messages import quoted, suggestion
from bayesrel.errors import InputError
from bayesrel.probability._correlation import as_matrix, at_odds, read_pairs
from bayesrel.systems._gates import Name


class Stated(NamedTuple):
    """A number, formula or function for one component."""

    kind: str  # "pf" or "beta"
    value: Any


def stated(pf: Any, beta: Any, needed: Sequence[Name] = ()) -> dict[Name, Stated]:
    """In the order given, which is that of a correlation matrix without labels."""
    found: dict[Name, Stated] = {}
    for kind, given in (("pf", pf), ("beta", beta)):
        if given is not None and not isinstance(given, Mapping | pd.Series):
            raise refuse(kind, "a mapping from components to values", given)
        for name, value in ({} if given is None else given).items():
            if name in found:
                raise InputError(f"{name!r} is given both a pf and a beta")
            found[name] = Stated(kind, value)
    if absent := [name for name in needed if name not in found]:
        spare = [name for name in found if name not in needed and isinstance(name, str)]
        raise InputError(
            f"no pf or beta is given for {quoted(absent)}{suggestion(absent[0], spare)}"
        )
    if not found:
        raise InputError("give the components' pf or beta")
    return found


def probability(role: str, value: Any) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value)
    raise refuse(role, "a probability from 0 to 1", value)


def index(name: Name, given: Stated) -> float:
    if given.kind == "pf":
        return -float(special.ndtri(probability(f"the pf of {name!r}", given.value)))
    value = given.value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise refuse(f"the beta of {name!r}", "a number", value)
    return float(value)


def correlation_of(given: Any, names: Sequence[Any]) -> Array:
    """It may be singular. One number is the correlation of every pair."""
    if isinstance(given, numbers.Real):
        given = np.where(np.eye(len(names), dtype=bool), 1, float(given))
    matrix = as_matrix(read_pairs(given, names, perfect=True), names)
    if culprits := at_odds(matrix, names, least=-1e-7):
        raise InputError(
            f"the correlations between {quoted(culprits)} contradict each other: their matrix has "
            "a negative eigenvalue. A pair that is not given has a correlation of 0"
        )
    return matrix


class Normals(NamedTuple):
    """Component i fails where Z_i <= -beta_i."""

    names: tuple[Name, ...]
    beta: Array
    correlation: Array

    @classmethod
    def read(cls, pf: Any, beta: Any, correlation: Any, needed: Sequence[Name] = ()) -> "Normals":
        given = stated(pf, beta, needed)
        names, indices = tuple(given), np.array([index(*each) for each in given.items()])
        whole = cls(names, indices, correlation_of(correlation, names))
        return whole.only(needed) if needed else whole

    def only(self, names: Sequence[Name]) -> "Normals":
        rows = [self.names.index(name) for name in names]
        return Normals(tuple(names), self.beta[rows], self.correlation[np.ix_(rows, rows)])

    def orthant(self, states: Mapping[Name, bool]) -> tuple[Array, Array, Array]:
        """Rows, signs and limits: the components are in these states if signs * Z <= limits."""
        rows = np.array([self.names.index(name) for name in states], dtype=int)
        signs = np.where(list(states.values()), 1.0, -1.0)
        return rows, signs, -signs * self.beta[rows]


def unit_rows(correlation: Array) -> Array:
    """Rows of length 1 with these inner products, and as few columns as can be."""
    variances, axes = np.linalg.eigh(correlation)
    rows = axes[:, variances > 1e-12] * np.sqrt(variances[variances > 1e-12])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
