"""The saved fit: ArviZ's NetCDF groups, and one group of ours. ``docs/formats.md`` describes it."""

import io
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesrel._arguments import Array, named
from bayesrel._files import read_bytes, staged
from bayesrel._messages import listed, warn
from bayesrel._version import __version__
from bayesrel.calibration._binding import design_of
from bayesrel.calibration._design import Design
from bayesrel.calibration._draws import Draws
from bayesrel.calibration._general_posterior import posterior_of
from bayesrel.calibration._model import CapacityModel
from bayesrel.calibration._observations import Observations
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._stored_model import functions_needed, model_from_json, model_to_json
from bayesrel.errors import BayesrelError, FileError, InputError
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
                name: ((*sample, *dims), draws.values[..., place])
                for name, (place, dims) in model._form.variables.items()
            },
            coords=coords | model._form.coords,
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


def log_likelihood_group(groups: dict[str, Any], values: Array) -> Any:
    from xarray import Dataset

    coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
    shaped = values.reshape(*map(len, coords.values()), -1).copy()
    coords["test"] = groups["observed_data"]["test"]
    return Dataset({"tests": (tuple(coords), shaped)}, coords)


def write(fit: Stored, path: Path) -> None:
    from xarray import Dataset, DataTree

    model, observations, draws = fit.model, fit.observations, fit.draws
    document = {
        "model": model_to_json(model),
        "observations": {
            "table": table_to_json(observations._table),
            "response": observations._response,
            "missing": observations._missing,
            "warnings": observations._warnings,
            "group": observations._group,
            "id": observations._id,
        },
        "method": fit.method,
        "sampler": draws.sampler,
        "pareto_k": draws.pareto_k,
        "warnings": fit.warnings,
    }
    evaluated = _evaluated(fit.posterior.design, draws)
    own = Dataset(
        {
            "document": np.array(json.dumps(document), dtype=object),
            "offset": ("test", evaluated[0]),
            "terms": (("test", "term"), evaluated[1]),
            "sigma_terms": (("test", "sigma_term"), evaluated[2]),
            "measurement_error": (("form", "test"), observations._error[:, observations._used]),
            "noise": ("test", fit.posterior.design.noise),
            **{name: ("parameter", getattr(draws, name)) for name in _DIAGNOSTICS},
        },
        attrs={"format": "fit", "format_version": FORMAT_VERSION},
    )
    tree = DataTree.from_dict({**arviz_groups(model, observations, draws), _GROUP: own})
    for node in tree.subtree:
        for variable in node.data_vars.values():
            if variable.dtype.kind == "f" and variable.size:  # a checksum, so damage is seen
                variable.encoding.update(fletcher32=True, zlib=True)
    # HDF5 does not recover from a full disk, so it writes to memory.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    with staged(path.parent) as scratch:
        (scratch / (path.name or "fit.nc")).write_bytes(content.getvalue())
    if needs := functions_needed(document["model"]):
        warn([f"Python functions are not stored, so loading {path} needs them again: {needs}"])


def read(path: Path, base: Any, terms: Any, sigma_terms: Any) -> Stored:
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
        functions = {
            "terms": named("terms", terms, "functions"),
            "sigma_terms": named("sigma_terms", sigma_terms, "functions"),
        }
        return _restore(groups, path, base, functions)
    except BayesrelError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FileError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _restore(groups: dict[str, Any], path: Path, base: Any, functions: dict[str, Any]) -> Stored:
    own, observed = groups[_GROUP], groups["observed_data"]
    document = json.loads(own["document"].item())
    model = model_from_json(document["model"], path, base, functions)

    about = document["observations"]
    table = table_from_json(about["table"])
    lower, upper = np.full((2, len(table)), np.nan)
    used = observed["test"].to_numpy()
    lower[used], upper[used] = observed["lower"].to_numpy(), observed["upper"].to_numpy()
    error = np.zeros((2, len(table)))
    error[:, used] = own.get("measurement_error", 0.0)
    described = about["response"], about["missing"], about["warnings"]
    observations = object.__new__(Observations)._set(
        table, lower, upper, *described, error, about.get("group"), about.get("id")
    )
    form = model._form
    sampled = groups["posterior"].sel(form.coords)
    values = np.concatenate([np.atleast_3d(sampled[name]) for name in form.variables], axis=-1)
    statistics = {name: each.to_numpy() for name, each in groups.get("sample_stats", {}).items()}
    bulk, tail, r_hat = (own[name].to_numpy() for name in _DIAGNOSTICS)
    draws = Draws(document["sampler"], values, bulk, tail, r_hat, statistics, document["pareto_k"])
    design = design_of(model, observations)
    design = replace(design, noise=np.asarray(own.get("noise", design.noise)))
    _check_same(design, draws, own, path)
    posterior = posterior_of(design, model._priors)
    doubts = tuple(document["warnings"])
    return Stored(model, observations, document["method"], doubts, posterior, draws)


def _evaluated(design: Design, draws: Draws) -> tuple[Array, Array, Array]:
    """The base at the first draw, the terms, and the terms of sigma."""
    tests = design.predictors
    return tests.base_at(draws.pooled[:1]).ravel(), tests.terms, tests.spreads


def _check_same(design: Design, draws: Draws, own: Any, path: Path) -> None:
    roles = ["the base", *(f"term {name!r}" for name in (*design.names, *design.form.spreads))]
    stored = np.column_stack([own[k] for k in ("offset", "terms", "sigma_terms") if k in own])
    now = np.column_stack(_evaluated(design, draws))
    # A surrogate as the base is solved anew when it is loaded, with another machine's rounding.
    differs = ~(np.abs(now - stored) <= 1e-6 * np.abs(stored).max(axis=0)).all(axis=0)
    if differs.any():
        raise InputError(
            f"{path}: {listed(np.array(roles)[differs])} does not give the values it gave when "
            "the model was calibrated, so the stored posterior does not belong to it"
        )
