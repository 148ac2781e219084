"""Carrying out a study."""

from typing import NamedTuple

from bayesrel._messages import within
from bayesrel.calibration import Fit, RemovalPath, calibrate, stepwise
from bayesrel.epistemic import FragilityCurve, fragility
from bayesrel.study._read import Calibration, Study
from bayesrel.study._reliability import Analysed, analyse


class Outcome(NamedTuple):
    fit: Fit | None
    path: RemovalPath | None
    curve: FragilityCurve | None
    analysed: Analysed | None

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(w for result in self if result for w in result.warnings))


def run_study(study: Study) -> Outcome:
    fit = path = curve = None
    with within(study.path):
        # The quick part goes first, so that a mistake in it is told before any sampling.
        analysed = analyse(study.reliability, study.rng) if study.reliability else None
        if study.calibration:
            fit, path, curve = _calibrated(study.calibration, study.rng)
    return Outcome(fit, path, curve, analysed)


def _calibrated(
    given: Calibration, rng: int
) -> tuple[Fit, RemovalPath | None, FragilityCurve | None]:
    options = {**given.options, "rng": rng}
    path = None
    if given.stepwise is None:
        fit = calibrate(given.model, given.observations, **options)
    else:
        path = stepwise(given.model, given.observations, **given.stepwise, **options)
        fit = path.fit
    with within("[fragility]"):
        return fit, path, None if given.fragility is None else fragility(fit, **given.fragility)
