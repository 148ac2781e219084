"""The report's sections on a calibrated model."""

from functools import partial

import pandas as pd

from bayesrel.calibration import Fit, RemovalPath
from bayesrel.plots import _calibration as _figures
from bayesrel.report._markup import element, figure, folded, table


def calibration_sections(
    source: str, unit: str | None, fit: Fit, path: RemovalPath | None
) -> list[str]:
    parts = [element("p", f"{source}: {fit.observations._described()}.")]
    parts += _model(fit)
    if path:
        parts += _removal(path)
    parts += _agreement(fit, unit)
    return parts


def _model(fit: Fit) -> list[str]:
    model, summary, checks = fit.model, fit.summary(0.9), fit.diagnostics
    formulas = {"intercept": "1", **{k: v.text for k, v in model._terms.items()}, "sigma": "eps"}
    shown = pd.DataFrame(
        {
            "multiplies": [formulas[name] for name in summary.index],
            **summary[["mean", "sd", "cov", "lower", "upper"]],
            "prior": list(model._prior_texts().values()),
        }
    ).rename(columns={"cov": "c.o.v.", "lower": "5 %", "upper": "95 %"})
    quality = {
        "ess": "smallest effective sample size {:.0f}",
        "r_hat": "largest R-hat {:.3f}",
        "divergences": "{} divergences",
        "pareto_k": "Pareto k {:.2f}",
    }
    found = "; ".join(
        text.format(checks[k]) for k, text in quality.items() if checks[k] is not None
    )
    constants = "".join(f" {name} = {value:g}." for name, value in model.constants.items())
    return [
        element("h2", "Calibrated model"),
        element("pre", fit.equation),
        element("p", f"At the posterior mean. eps is standard normal.{constants}", "note"),
        table(shown),
        element(
            "p", f"Posterior by {checks['sampler']}, {checks['draws']} draws: {found}.", "note"
        ),
        folded("Correlation of the parameters", table(fit.correlation.round(3))),
    ]


def _removal(path: RemovalPath) -> list[str]:
    return [
        element("h2", "Term removal"),
        element("p", f"{path._heading()}."),
        table(path._shown(), marked=path.step),
        figure("Sigma at each step of the removal", [partial(_figures.removal_path, path=path)], 3),
    ]


def _agreement(fit: Fit, unit: str | None) -> list[str]:
    draw = partial(_figures.measured_against_predicted, fit=fit, unit=unit)
    stages = (True,) if fit.model.base is None else (False, True)
    return [
        element("h2", "Measured against predicted"),
        figure("Measured against predicted", [partial(draw, calibrated=c) for c in stages], 4.4),
    ]
