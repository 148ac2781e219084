"""A surrogate as a JSON file. ``docs/formats.md`` describes it."""

import hashlib
import importlib
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesrel._files import FilePath, as_path, read_bytes, staged
from bayesrel._messages import warn
from bayesrel._results import plain
from bayesrel._version import __version__
from bayesrel.errors import FileError

if TYPE_CHECKING:
    from bayesrel.surrogates._surrogate import Surrogate

FORMAT_VERSION = 1
_KINDS = ("Kriging", "PCKriging", "PolynomialChaos", "Regression")


def save(surrogate: "Surrogate", path: FilePath) -> None:
    target, points = as_path(path), surrogate._points
    between = ((points[1:] + points[:-1]) / 2)[:16]
    content = {
        "kind": next(k.__name__ for k in type(surrogate).__mro__ if k.__name__ in _KINDS),
        "options": surrogate._stored_options(),
        "inputs": surrogate._names,
        "labelled": hasattr(surrogate, "feature_names_in_"),
        "held": surrogate._held,
        "notes": surrogate._notes,
        "points": points,
        "values": surrogate._values,
        "learnt": surrogate._learnt,
        "check": {"points": between, "values": surrogate._mean(between)},
    }
    content = plain(content)
    about = {"format": "surrogate", "format_version": FORMAT_VERSION, "bayesrel": __version__}
    with staged(target.parent) as scratch:
        text = json.dumps(about | {"sha256": _digest(content), "content": content})
        (scratch / target.name).write_text(text, encoding="utf-8")


def load(path: FilePath) -> "Surrogate":
    """A surrogate that ``save`` wrote. The file holds only data, so opening it runs no code."""
    source = as_path(path)
    try:
        document = json.loads(read_bytes(source))
        if document["format"] != "surrogate":
            raise ValueError(document["format"])
        version, content = document["format_version"], document.get("content")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FileError(f"{source} is not a whole surrogate file that bayesrel wrote") from error
    if version != FORMAT_VERSION:
        raise FileError(
            f"{source} has format version {version}, and bayesrel {__version__} reads version "
            f"{FORMAT_VERSION}. Upgrade bayesrel"
        )
    try:
        if _digest(content) != document["sha256"]:
            raise ValueError("its checksum does not match")
        surrogate = _rebuilt(content)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise FileError(f"{source} is damaged or was edited: {error}") from error
    warn(surrogate.warnings_)
    return surrogate


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, allow_nan=False).encode()).hexdigest()


def _rebuilt(content: dict[str, Any]) -> "Surrogate":
    kind = getattr(importlib.import_module(__package__), _KINDS[_KINDS.index(content["kind"])])
    surrogate = kind._from_options(content["options"])
    surrogate._held, surrogate._notes = content["held"], tuple(content["notes"])
    points, values = (np.array(content[k], dtype=float) for k in ("points", "values"))
    surrogate._restore(content["inputs"], points, values, content["learnt"])
    if content["labelled"]:
        surrogate.feature_names_in_ = np.array(content["inputs"], dtype=object)
    between, then = (np.array(content["check"][k], dtype=float) for k in ("points", "values"))
    size = np.ptp(values) + 1e-6 * np.abs(values).max()
    if not np.allclose(surrogate._mean(between), then, 1e-4, 1e-4 * size, equal_nan=True):
        raise ValueError("it does not predict what it did when it was saved")
    return surrogate
