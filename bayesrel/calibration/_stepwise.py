"""Removing the least certain terms one at a time."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesrel._arguments import Seed, flag, generator, instance, number, refuse
from bayesrel._messages import quoted, suggestion, warn
from bayesrel._results import Result, plain
from bayesrel.calibration._calibrate import fit_posterior
from bayesrel.calibration._fit import Fit
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._settings import CHAINS, DRAWS, TUNE, checked_settings
from bayesrel.errors import IdentificationError, InputError

_OWN_COLUMNS = ("removed", "kept")


class _Step(NamedTuple):
    removed: str | None
    cov: dict[str, float]  # of each coefficient that is in
    sigma: float


@dataclass(frozen=True, eq=False, repr=False)
class RemovalPath(Result):
    """Every step of term removal, from ``stepwise``.

    Attributes
    ----------
    fit
        The model to keep, fitted by the method asked for.
    step
        Its place on the path. Step 0 is the full model.
    tolerance
        The relative rise in the mean of sigma that was allowed.
    """

    fit: Fit
    step: int
    tolerance: float
    warnings: tuple[str, ...]
    _steps: tuple[_Step, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each step.

        The columns are the term ``removed`` to reach it, True or False for each coefficient, the
        posterior mean of ``sigma``, and whether it is the model ``kept``.
        """
        steps = self._steps
        columns = {
            "removed": [step.removed or "" for step in steps],
            **{name: [name in step.cov for step in steps] for name in steps[0].cov},
            "sigma": [step.sigma for step in steps],
            "kept": np.arange(len(steps)) == self.step,
        }
        return pd.DataFrame(columns).rename_axis("step")

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "steps": [step._asdict() for step in self._steps],
                "step": self.step,
                "terms": list(self.fit.model.terms),
                "tolerance": self.tolerance,
                "warnings": self.warnings,
            }
        )

    def _heading(self) -> str:
        return (
            f"Term removal by largest c.o.v. Step {self.step} is kept: the last before the mean "
            f"of sigma rises by more than {100 * self.tolerance:g} %"
        )

    def _shown(self) -> pd.DataFrame:
        table = self.to_frame()
        for name in self._steps[0].cov:
            table[name] = np.where(table[name], "in", "-")
        return table.assign(kept=np.where(table["kept"], "yes", ""))


def stepwise(
    model: CapacityModel,
    observations: Observations,
    *,
    tolerance: float = 0.02,
    protect: Iterable[str] = (),
    protect_intercept: bool = True,
    method: Literal["nuts", "direct"] = "nuts",
    draws: int = DRAWS,
    tune: int = TUNE,
    chains: int = CHAINS,
    target_accept: float | None = None,
    progress: bool | None = None,
    rng: Seed = None,
) -> RemovalPath:
    """Remove the term with the largest posterior c.o.v., refit, and repeat.

    The path runs until no term can go. Every step uses the same rows and the direct method; the
    model kept is then fitted by ``method``. The options from ``method`` on are ``calibrate``'s.

    Parameters
    ----------
    tolerance
        The model kept is the last before the posterior mean of sigma exceeds ``1 + tolerance``
        times its lowest value so far. Small rises therefore add up.
    protect
        Terms that are never removed.
    protect_intercept
        False lets the intercept go like any term.

    Examples
    --------
    >>> tests = br.Observations(br.datasets.load("rc_beams"), measured="V")
    >>> model = br.CapacityModel(br.shear.zsutty, {"size": "log(d)", "width": "log(bw / d)"})
    >>> br.stepwise(model, tests, method="direct").fit.model.terms
    {'size': 'log(d)'}

    References
    ----------
    The rule is that of Gardoni, Der Kiureghian and Mosalam (2002), Journal of Engineering
    Mechanics 128(10), 1024-1038.
    """
    settings = checked_settings(method, draws, tune, chains, target_accept, progress)
    tolerance, random = number("tolerance", tolerance, at_least=0), generator(rng)
    protected = _protected(instance("model", model, CapacityModel), protect, protect_intercept)
    observations = model._complete_rows(observations)
    posterior = model._posterior(observations)
    if posterior.tail_order <= 2:
        raise IdentificationError(
            "too few tests to rank the terms: in the full model their posterior c.o.v. is "
            "infinite. Start with fewer terms, or give sigma a prior"
        )

    input_doubts, quick = model._doubts(observations), settings._replace(method="direct")
    fits: list[Fit] = []
    steps: list[_Step] = []
    removed = None
    while True:
        if not posterior.exact:  # the closed form takes no time
            settings.tell(f"Term removal, step {len(steps)}")
        fit = fit_posterior(model, observations, posterior, quick, random, input_doubts)
        cov = dict(zip(model._coefficients, fit._cov.tolist(), strict=False))
        fits.append(fit)
        steps.append(_Step(removed, cov, float(fit._mean[-1])))
        candidates = [name for name in cov if name not in protected]
        if not candidates or len(cov) == 1:
            break
        removed = max(candidates, key=cov.__getitem__)
        model = model._keeping(cov.keys() - {removed})
        posterior = Posterior(posterior.design.keeping(model._coefficients), model._priors)

    sigmas = np.array([step.sigma for step in steps])
    too_high = sigmas > (1 + tolerance) * np.minimum.accumulate(sigmas)
    kept = int(np.argmax(np.append(too_high, True))) - 1
    fit = fits[kept]
    if settings.method != "direct":
        fit = fit_posterior(fit.model, observations, fit._posterior, settings, random, input_doubts)
    along_path = [
        f"at step {place} of the removal, {doubt}"
        for place, each in enumerate(fits)
        for doubt in each.warnings
        if doubt not in fit.warnings
    ]
    path = RemovalPath(fit, kept, tolerance, (*fit.warnings, *along_path), tuple(steps))
    warn(doubt for doubt in path.warnings if doubt not in observations._warnings)
    return path


def _protected(model: CapacityModel, protect: Any, protect_intercept: bool) -> Collection[str]:
    if taken := [name for name in _OWN_COLUMNS if name in model._terms]:
        raise InputError(f"the removal table has its own column {quoted(taken)}; rename that term")
    if not isinstance(protect, Iterable):
        raise refuse("protect", "a list of term names", protect)
    names = [protect] if isinstance(protect, str) else list(protect)
    for name in names:
        if name not in model._coefficients:
            raise InputError(
                f"protect: the model has no term {name!r}{suggestion(name, model._coefficients)}; "
                f"it has {quoted(model._coefficients)}"
            )
    return {*names, *["intercept"] * flag("protect_intercept", protect_intercept)}
