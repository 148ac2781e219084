"""The saved fit: ArviZ's NetCDF groups, and one group of ours. ``docs/formats.md`` describes it."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesrel._arguments import Array, named
from bayesrel._files import read_bytes, staged
from bayesrel._messages import listed, warn
from bayesrel._version import __version__
from bayesrel.calibration._design import Design
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._priors import Prior
from bayesrel.errors import BayesrelError, FileError, InputError
from bayesrel.expressions._formula import Formula
from bayesrel.expressions._quantity import Quantity
from bayesrel.tables._json import table_from_json, table_to_json

FORMAT_VERSION = 1
_GROUP = "bayesrel"
_DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")


class Stored(NamedTuple):
    model: CapacityModel
    observations: Observations
    method: str
    warnings: tuple[str, ...]
    posterior: Posterior
    draws: Draws


def arviz_groups(model: CapacityModel, observations: Observations, draws: Draws) -> dict[str, Any]:
    from xarray import Dataset

    sample = ("chain", "draw")
    coords = {name: np.arange(n) for name, n in zip(sample, draws.values.shape, strict=False)}
    limits = observations.to_frame()
    groups = {
        "posterior": Dataset(
            {
                "theta": ((*sample, "term"), draws.values[..., :-1]),
                "sigma": (sample, draws.values[..., -1]),
            },
            coords={**coords, "term": list(model._coefficients)},
            attrs={"inference_library": "bayesrel", "inference_library_version": __version__},
        ),
        "observed_data": Dataset(
            {end: ("test", limits[end].to_numpy()) for end in ("lower", "upper")},
            coords={"test": np.flatnonzero(observations._used)},
        ),
    }
    if draws.statistics:
        statistics = {name: (sample, values) for name, values in draws.statistics.items()}
        groups["sample_stats"] = Dataset(statistics, coords=coords)
    return {name: group.copy(deep=True) for name, group in groups.items()}


def write(fit: Stored, path: Path) -> None:
    from xarray import Dataset, DataTree

    model, observations, draws = fit.model, fit.observations, fit.draws
    document = {
        "model": _model_to_json(model),
        "observations": {
            "table": table_to_json(observations._table),
            "response": observations._response,
            "missing": observations._missing,
            "warnings": observations._warnings,
        },
        "method": fit.method,
        "sampler": draws.sampler,
        "pareto_k": draws.pareto_k,
        "warnings": fit.warnings,
    }
    own = Dataset(
        {
            "document": np.array(json.dumps(document), dtype=object),
            "offset": ("test", fit.posterior.design.predictors.offset),
            "terms": (("test", "term"), fit.posterior.design.terms),
            **{name: ("parameter", getattr(draws, name)) for name in _DIAGNOSTICS},
        },
        attrs={"format": "fit", "format_version": FORMAT_VERSION},
    )
    tree = DataTree.from_dict({**arviz_groups(model, observations, draws), _GROUP: own})
    for node in tree.subtree:
        for variable in node.data_vars.values():
            if variable.dtype.kind == "f":  # with a checksum, so that damage cannot pass as a draw
                variable.encoding.update(fletcher32=True, zlib=True)
    # HDF5 does not recover from a full disk, so it writes to memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    with staged(path.parent) as scratch:
        (scratch / (path.name or "fit.nc")).write_bytes(content.getvalue())
    if needs := _functions_needed(document["model"]):
        warn([f"Python functions are not stored, so loading {path} needs them again: {needs}"])


def read(path: Path, base: Any, terms: Any) -> Stored:
    from xarray import open_groups

    content = io.BytesIO(read_bytes(path))
    try:
        groups = {
            name.strip("/"): g.load() for name, g in open_groups(content, engine="h5netcdf").items()
        }
    except Exception as error:  # a damaged file fails in many ways
        raise FileError(f"{path} is not a saved fit, or is damaged: {error}") from error
    attributes = groups[_GROUP].attrs if _GROUP in groups else {}
    if attributes.get("format") != "fit":
        raise FileError(f"{path} is a NetCDF file, but not a fit that bayesrel saved")
    if (version := attributes.get("format_version")) != FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, and bayesrel {__version__} reads "
            f"version {FORMAT_VERSION}. Upgrade bayesrel"
        )
    try:
        return _restore(groups, path, base, named("terms", terms, "functions"))
    except BayesrelError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FileError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _restore(groups: dict[str, Any], path: Path, base: Any, terms: dict[str, Any]) -> Stored:
    own, observed = groups[_GROUP], groups["observed_data"]
    document = json.loads(own["document"].item())
    model = _model_from_json(document["model"], path, base, terms)

    about = document["observations"]
    table = table_from_json(about["table"])
    lower, upper = np.full((2, len(table)), np.nan)
    used = observed["test"].to_numpy()
    lower[used], upper[used] = observed["lower"].to_numpy(), observed["upper"].to_numpy()
    observations = object.__new__(Observations)._set(
        table, lower, upper, about["response"], about["missing"], about["warnings"]
    )
    design = model._design(observations)
    _check_same(model, design, own["offset"].to_numpy(), own["terms"].to_numpy(), path)

    theta = groups["posterior"]["theta"].sel(term=list(model._coefficients)).to_numpy()
    values = np.concatenate([theta, groups["posterior"]["sigma"].to_numpy()[..., None]], axis=-1)
    statistics = {name: each.to_numpy() for name, each in groups.get("sample_stats", {}).items()}
    bulk, tail, r_hat = (own[name].to_numpy() for name in _DIAGNOSTICS)
    draws = Draws(document["sampler"], values, bulk, tail, r_hat, statistics, document["pareto_k"])
    posterior = Posterior(design, model._priors)
    doubts = tuple(document["warnings"])
    return Stored(model, observations, document["method"], doubts, posterior, draws)


def _check_same(
    model: CapacityModel, design: Design, offset: Array, terms: Array, path: Path
) -> None:
    roles = ["the base", *(f"term {name!r}" for name in model._coefficients)]
    stored, now = np.column_stack([offset, terms]), np.column_stack(design.predictors)
    differs = (np.abs(now - stored) > 1e-9 * np.abs(stored).max(axis=0)).any(axis=0)
    if differs.any():
        raise InputError(
            f"{path}: {listed(np.array(roles)[differs])} does not give the values it gave when "
            "the model was calibrated, so the stored posterior does not belong to it"
        )


def _quantity_to_json(quantity: Quantity) -> dict[str, Any]:
    if quantity.is_function:
        return {"function": quantity.text}
    name = quantity.source.name if isinstance(quantity.source, Formula) else None
    return {"formula": quantity.text, "name": name}


def _model_to_json(model: CapacityModel) -> dict[str, Any]:
    return {
        "base": model._base and _quantity_to_json(model._base),
        "terms": {name: _quantity_to_json(term) for name, term in model._terms.items()},
        "transform": model.transform,
        "intercept": model.intercept,
        "constants": model.constants,
        "priors": {name: asdict(prior) for name, prior in model._priors.items()},
    }


def _function_terms(stored: dict[str, Any]) -> dict[str, str]:
    return {name: term["function"] for name, term in stored["terms"].items() if "function" in term}


def _functions_needed(stored: Any) -> str:
    """The call that loads this model, or nothing if it has no Python function."""
    base = (stored["base"] or {}).get("function")
    terms = ", ".join(f"{name!r}: {text}" for name, text in _function_terms(stored).items())
    arguments = [f"base={base}"] * bool(base) + [f"terms={{{terms}}}"] * bool(terms)
    return f"br.load(path, {', '.join(arguments)})" if arguments else ""


def _model_from_json(
    stored: dict[str, Any], path: Path, base: Any, terms: dict[str, Any]
) -> CapacityModel:
    needs_base, needed = "function" in (stored["base"] or {}), _function_terms(stored)
    if (needs_base and base is None) or needed.keys() - terms.keys():
        raise InputError(
            f"the model in {path} has Python callables, which are not stored. Give them again: "
            f"{_functions_needed(stored)}"
        )

    def source(entry: dict[str, Any], given: Any) -> Any:
        if given is not None:
            return given
        return Formula(entry["formula"], name=entry["name"]) if entry["name"] else entry["formula"]

    priors = {name: Prior(**entry).distribution for name, entry in stored["priors"].items()}
    return CapacityModel(
        source(stored["base"], base) if stored["base"] else base,
        {name: source(entry, terms.get(name)) for name, entry in stored["terms"].items()},
        transform=stored["transform"],
        intercept=stored["intercept"],
        priors=priors,
        constants=stored["constants"],
    )
