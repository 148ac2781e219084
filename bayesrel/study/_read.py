"""A study file to a model, tests and options."""

import secrets
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesrel import shear
from bayesrel._arguments import choice, number, whole_number
from bayesrel._files import as_path
from bayesrel._messages import within
from bayesrel.calibration import CapacityModel, Observations
from bayesrel.calibration._settings import checked_settings
from bayesrel.epistemic._fragility import checked_demand, specimen_values
from bayesrel.errors import InputError
from bayesrel.study._distributions import read_distribution
from bayesrel.study._keys import KEYS, check_keys, require, unknown_key
from bayesrel.study._reliability import Analysis, read_analysis
from bayesrel.tables._read import decoded, read_numbered

_TERM_SETS = {"H1": shear.H1, "H2": shear.H2}
_CALIBRATION_TABLES = ("data", "model", "calibration", "stepwise", "fragility")
_MOST_DEMANDS = 10_000


@dataclass(frozen=True)
class Calibration:
    data_file: Path
    unit: str | None
    observations: Observations
    model: CapacityModel
    options: dict[str, Any]
    stepwise: dict[str, Any] | None
    fragility: dict[str, Any] | None


@dataclass(frozen=True)
class Study:
    path: Path
    title: str
    rng: int
    calibration: Calibration | None
    reliability: Analysis | None


def read_study(path: Path) -> Study:
    text = decoded(path)
    with within(path):
        try:
            given = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid TOML: {error}") from None
        check_keys(given, KEYS, "")
        analyses = "reliability" in given
        calibrates = not analyses or any(table in given for table in _CALIBRATION_TABLES)
        return Study(
            path=path,
            title=given.get("title", path.stem),
            # A seed that was not given is still recorded, so that the run can be repeated.
            rng=whole_number("rng", given.get("rng", secrets.randbits(31)), at_least=0),
            calibration=_calibration(given, path.parent) if calibrates else None,
            reliability=read_analysis(given["reliability"]) if analyses else None,
        )


def _calibration(given: dict[str, Any], folder: Path) -> Calibration:
    require(given, "", ["data", "model"])
    require(given["data"], "data.", ["file"])
    with within("[calibration]"):
        checked_settings(**given.get("calibration", {}))
    model = _model(given["model"])
    data = dict(given["data"])
    data_file, unit = folder / as_path(data.pop("file")), data.pop("unit", None)
    with within("data.file"):
        table = read_numbered(data_file, data.pop("sheet", None))
    with within("[data]"):
        observations = Observations(table, **data)
    with within("[model]"):
        model._complete_rows(observations)
    fragility = given.get("fragility")
    return Calibration(
        data_file=data_file,
        unit=unit,
        observations=observations,
        model=model,
        options=given.get("calibration", {}),
        stepwise=given.get("stepwise"),
        fragility=None if fragility is None else _fragility(fragility, model, list(table.columns)),
    )


def _model(given: dict[str, Any]) -> CapacityModel:
    options = dict(given)
    if isinstance(base := given.get("base"), dict):
        check_keys(base, {"shear": (str,)}, "model.base.", required=["shear"])
        options["base"] = shear.FORMULAS[choice("model.base.shear", base["shear"], shear.FORMULAS)]
    if isinstance(terms := given.get("terms"), str):
        options["terms"] = _TERM_SETS[choice("model.terms, if not a table,", terms, _TERM_SETS)]
    options["priors"] = {
        name: read_distribution(prior, f"model.priors.{name}")
        for name, prior in given.get("priors", {}).items()
    }
    with within("[model]"):
        return CapacityModel(**options)


def _fragility(given: dict[str, Any], model: CapacityModel, columns: list[str]) -> dict[str, Any]:
    options = dict(given)
    if isinstance(span := given.get("demand"), dict):
        keys = {"from": (int, float), "to": (int, float), "points": (int,)}
        check_keys(span, keys, "fragility.demand.", required=keys)
        first = number("fragility.demand.from", span["from"])
        last = number("fragility.demand.to", span["to"], above=first)
        number("fragility.demand.points", span["points"], at_least=2, below=_MOST_DEMANDS + 1)
        options["demand"] = np.linspace(first, last, span["points"])
    # Any column may be given, but only the model's inputs are suggested.
    at, inputs = given.get("at", {}), model._inputs(columns)
    if unknown := [key for key in at if key not in (*columns, *model.constants)]:
        raise unknown_key(unknown[0], inputs or columns, "fragility.at.")
    with within("[fragility]"):
        specimen_values(at)
        if "demand" in options:
            checked_demand(options["demand"], model.transform)
        if "level" in options:
            number("level", options["level"], above=0, below=1)
    return options
