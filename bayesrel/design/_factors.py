"""Load and resistance factors: in closed form, and from a design point."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import instance, named, number
from bayesrel._results import Result, frozen, plain
from bayesrel.design._statistics import moments_of, read_loads
from bayesrel.errors import InputError
from bayesrel.reliability import FormResult, Problem, form, inverse_form
from bayesrel.reliability._problem import unknown_name


@frozen
class PartialFactors(Result):
    """Each factor is a design value over a nominal one. ``value`` is any parameter solved for."""

    method: str
    beta: float
    value: float | None
    warnings: tuple[str, ...]
    _table: pd.DataFrame
    _note_text: str = ""

    @property
    def factors(self) -> pd.Series:
        return self._table["factor"].copy()

    @property
    def phi(self) -> pd.Series:
        """The factors of what resists."""
        return self.factors[self._table["role"] == "resistance"]

    @property
    def gamma(self) -> pd.Series:
        """The factors of the loads."""
        return self.factors[self._table["role"] == "load"]

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def to_dict(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("method", "beta", "value", "warnings")}
        return plain(own | {"factors": self._table.to_dict("index")})

    def _heading(self) -> str:
        return f"Partial factors by {self.method}, for beta {self.beta:.4g}"

    def _note(self) -> str:
        return self._note_text


def lrfd(
    resistance: Any,
    loads: Mapping[str, Any],
    target_beta: float,
    *,
    analysis: Any = 1,
    alpha: float = 0.55,
) -> PartialFactors:
    """The closed-form factors of Ravindra and Galambos (1978).

    ``phi = mean * exp(-alpha * beta * cov)``, ``gamma = mean * (1 + alpha * beta * cov)``, and for
    the analysis ``mean * exp(alpha * beta * cov)``. Give each as a ratio to its nominal value; with
    a mean of 1, a factor applies to the mean load. The split by ``alpha`` is approximate, so check
    the rule with ``Code``.

    Examples
    --------
    >>> strength, dead = br.Lognormal(mean=1.07, cov=0.13), br.Normal(mean=1, cov=0.06)
    >>> br.design.lrfd(strength, {"dead": dead}, 3).factors.round(2).to_dict()
    {'resistance': 0.86, 'dead': 1.1, 'analysis': 1.0}
    """
    beta = number("target_beta", target_beta)
    reach = number("alpha", alpha, above=0, below=1 + 1e-12) * beta
    strength, model = moments_of("resistance", resistance), moments_of("analysis", analysis)
    rows = {
        "resistance": ("resistance", *strength, strength.mean * math.exp(-reach * strength.cov))
    }
    rows |= {k: ("load", *v, v.mean * (1 + reach * v.cov)) for k, v in read_loads(loads).items()}
    rows["analysis"] = "load", *model, model.mean * math.exp(reach * model.cov)
    table = pd.DataFrame.from_dict(rows, "index", columns=["role", "mean", "cov", "factor"])
    doubts = tuple(getattr(resistance, "warnings", ()))
    return PartialFactors(
        method="the LRFD formulas",
        beta=beta,
        value=None,
        warnings=doubts,
        _table=table.rename_axis("variable"),
    )


def lrfd_beta(resistance: Any, load: Any, *, nominal: float = 1) -> float:
    """The beta in an existing rule, as ``ln(mean R / mean Q) / sqrt(cov_R**2 + cov_Q**2)``.

    R is ``resistance`` times the ``nominal`` resistance that the rule asks for under this load.
    ``Code.betas`` does the same with the full distributions.

    Examples
    --------
    >>> strength, load = br.Lognormal(mean=1.07, cov=0.13), br.Normal(mean=100, cov=0.15)
    >>> round(br.design.lrfd_beta(strength, load, nominal=170), 1)
    3.0
    """
    strength, effect = moments_of("resistance", resistance), moments_of("load", load)
    if not (spread := math.hypot(strength.cov, effect.cov)):
        raise InputError("neither the resistance nor the load is random")
    return math.log(number("nominal", nominal, above=0) * strength.mean / effect.mean) / spread


def partial_factors(
    problem: Problem | FormResult,
    nominal: Mapping[str, float] | None = None,
    *,
    target_beta: float | None = None,
    parameter: str | None = None,
) -> PartialFactors:
    """Each variable at FORM's design point, over its nominal value.

    A variable left out of ``nominal`` is taken at its mean or, if it depends on others, its
    median. With ``target_beta``, the ``parameter`` is first set to reach it.

    Examples
    --------
    >>> variables = {"R": br.Normal(mean=30, sd=3), "S": br.Normal(mean=15, sd=4)}
    >>> br.design.partial_factors(br.Problem("R - S", variables)).factors.round(2).to_dict()
    {'R': 0.82, 'S': 1.64}
    """
    if (target_beta is None) != (parameter is None):
        raise InputError("give target_beta together with parameter, the one to solve for")
    stated = (
        problem.problem
        if isinstance(problem, FormResult)
        else instance("problem", problem, Problem)
    )
    given, value = named("nominal", nominal, "numbers"), None
    for name in given.keys() - set(stated.names):
        raise unknown_name("variable in nominal", name, stated.names)
    if target_beta is not None:
        inverse = inverse_form(stated, target_beta, parameter=parameter)
        found, value = inverse.form, inverse.value
    else:
        found = problem if isinstance(problem, FormResult) else form(stated)
    usual = found.problem.from_normal(np.zeros(len(stated.names))).iloc[0].to_dict()
    usual |= {name: marginal.mean for name, marginal in found.problem._joint.marginals.items()}
    usual |= {name: number(f"the nominal value of {name!r}", each) for name, each in given.items()}
    nominals = pd.Series(usual)
    table = pd.DataFrame(
        {
            "role": np.select(
                [found.gamma < -1e-9, found.gamma > 1e-9], ["resistance", "load"], ""
            ),
            "nominal": nominals,
            "design_point": found.design_point,
            "factor": found.design_point / nominals.where(nominals != 0),
        }
    )
    return PartialFactors(
        method="FORM",
        beta=found.beta,
        value=value,
        warnings=found.warnings,
        _table=table.rename_axis("variable"),
        _note_text=found._note(),
    )
