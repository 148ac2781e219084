"""Carrying out a study."""

from typing import NamedTuple

from bayesrel._messages import within
from bayesrel.calibration import Fit, RemovalPath, calibrate, stepwise
from bayesrel.epistemic import FragilityCurve, fragility
from bayesrel.study._read import Study


class Outcome(NamedTuple):
    fit: Fit
    path: RemovalPath | None
    curve: FragilityCurve | None

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(w for result in self if result for w in result.warnings))


def run_study(study: Study) -> Outcome:
    options = {**study.calibration, "rng": study.rng}
    path = curve = None
    with within(study.path):
        if study.stepwise is None:
            fit = calibrate(study.model, study.observations, **options)
        else:
            path = stepwise(study.model, study.observations, **study.stepwise, **options)
            fit = path.fit
        if study.fragility is not None:
            with within("[fragility]"):
                curve = fragility(fit, **study.fragility)
    return Outcome(fit, path, curve)
