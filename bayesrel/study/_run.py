"""Carrying out a study."""

from typing import NamedTuple

from bayesrel._messages import within
from bayesrel.calibration import Fit, RemovalPath, calibrate, stepwise
from bayesrel.epistemic import FragilityFit, fit_fragility
from bayesrel.study._fragility import Fragilities
from bayesrel.study._read import Study
from bayesrel.study._reliability import Analysed


class Outcome(NamedTuple):
    fit: Fit | None
    path: RemovalPath | None
    outcomes: FragilityFit | None
    analysed: Analysed | None
    fragilities: Fragilities | None

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(w for result in self if result for w in result.warnings))


def run_study(study: Study) -> Outcome:
    fit = path = outcomes = None
    given, options = study.calibration, {**study.sampling, "rng": study.rng}
    with within(study.path):
        if study.outcomes:
            with within("[outcomes]"):
                outcomes = fit_fragility(**study.outcomes, **options)
        if given and given.stepwise is not None:
            path = stepwise(given.model, given.observations, **given.stepwise, **options)
            fit = path.fit
        elif given:
            fit = calibrate(given.model, given.observations, **options)
        study.models.own = fit or (outcomes.fit if outcomes else None)
        analysed = study.reliability.run() if study.reliability else None
        fragilities = study.fragility.run() if study.fragility else None
    return Outcome(fit, path, outcomes, analysed, fragilities)
