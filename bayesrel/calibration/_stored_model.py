"""A model as JSON data, for the saved fit."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bayesrel.calibration._categorical import Categorical, CategoricalTerm
from bayesrel.calibration._model import Binding, CapacityModel
from bayesrel.calibration._priors import Prior
from bayesrel.errors import InputError
from bayesrel.expressions._formula import Formula
from bayesrel.expressions._quantity import Quantity

_SETS = ("terms", "sigma_terms")
_OPTIONS = ("transform", "intercept", "constants", "free", "errors", "nu", "group_effect")


def model_to_json(model: CapacityModel) -> dict[str, Any]:
    binding = model._binding
    return {
        "base": model._base and _quantity_to_json(model._base),
        "terms": {name: _quantity_to_json(term) for name, term in model._terms.items()},
        "sigma_terms": {name: _quantity_to_json(term) for name, term in model._sigma_terms.items()},
        **{name: getattr(model, name) for name in _OPTIONS},
        "priors": {name: asdict(prior) for name, prior in model._given_priors.items()},
        "from_tests": binding._asdict()
        | {"priors": {k: asdict(v) for k, v in binding.priors.items()}},
    }


def functions_needed(stored: Any) -> str:
    """The call that loads this model, or nothing if it has no Python function."""
    base = (stored["base"] or {}).get("function")
    arguments = [f"base={base}"] * bool(base)
    for kind in _SETS:
        if shown := [f"{name!r}: {text}" for name, text in _functions(stored, kind).items()]:
            arguments.append(f"{kind}={{{', '.join(shown)}}}")
    return f"br.load(path, {', '.join(arguments)})" if arguments else ""


def model_from_json(
    stored: dict[str, Any], path: Path, base: Any, functions: Mapping[str, Mapping[str, Any]]
) -> CapacityModel:
    lacks_base = "function" in (stored["base"] or {}) and base is None
    if lacks_base or any(_functions(stored, k).keys() - functions[k].keys() for k in _SETS):
        raise InputError(
            f"the model in {path} has Python callables, which are not stored. Give them again: "
            f"{functions_needed(stored)}"
        )
    sets: dict[str, Any] = {
        kind: {k: _source(v, functions[kind].get(k)) for k, v in stored.get(kind, {}).items()}
        for kind in _SETS
    }
    model = CapacityModel(
        _source(stored["base"], base) if stored["base"] else base,
        priors={name: _prior(entry).distribution for name, entry in stored["priors"].items()},
        **sets | {name: stored[name] for name in _OPTIONS if name in stored},
    )
    binding = Binding(**stored.get("from_tests", {}))
    return model._bound(
        binding._replace(
            levels={name: tuple(levels) for name, levels in binding.levels.items()},
            factors=tuple(binding.factors),
            priors={name: _prior(entry) for name, entry in binding.priors.items()},
        )
    )


def _quantity_to_json(quantity: Quantity) -> dict[str, Any]:
    if isinstance(quantity, CategoricalTerm):
        return {"categorical": quantity.given.column, "reference": quantity.given.reference}
    if quantity.is_function:
        return {"function": quantity.text}
    name = quantity.source.name if isinstance(quantity.source, Formula) else None
    return {"formula": quantity.text, "name": name}


def _source(entry: dict[str, Any], given: Any) -> Any:
    if given is not None:
        return given
    if "categorical" in entry:
        return Categorical(entry["categorical"], reference=entry["reference"])
    return Formula(entry["formula"], name=entry["name"]) if entry["name"] else entry["formula"]


def _functions(stored: dict[str, Any], kind: str) -> dict[str, str]:
    return {k: term["function"] for k, term in stored.get(kind, {}).items() if "function" in term}


def _prior(entry: Any) -> Prior:
    return Prior(**entry | {"shapes": tuple(entry["shapes"])})
