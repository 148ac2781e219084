"""The problem in a study's [reliability] table. Its variables may need fits not yet made."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bayesrel._arguments import refuse
from bayesrel._files import as_path
from bayesrel._messages import quoted, within
from bayesrel.calibration import Fit, fit_marginal, load
from bayesrel.errors import InputError
from bayesrel.probability import Equality, Inequality, Normal, uncertain_parameters
from bayesrel.probability._events import Event
from bayesrel.reliability import Problem
from bayesrel.study._distributions import family_name, read_distribution
from bayesrel.study._keys import check_keys, require
from bayesrel.study._system import StatedSystem

_NUMBER = (int, float)
_EVENT_KEYS = {"h": (str,), "equals_zero": (bool,), "error": _NUMBER, "variables": (dict,)}
_FIT_KEYS = {
    "fit": (str,),
    **dict.fromkeys(("values", "at_least", "at_most", "between", "events"), (list,)),
    "priors": (dict,),
    "method": (str,),
}


class Models:
    """Fits by name: "calibrated" is the study's own, and any other name a saved fit's file."""

    def __init__(self, folder: Path, *, calibrates: bool) -> None:
        self._folder, self._calibrates = folder, calibrates
        self.own: Fit | None = None
        self.saved: dict[Path, Fit] = {}

    def find(self, name: str) -> Callable[[], Fit]:
        """A file is read at once. The study's own fit is there once it has been made."""
        if name != "calibrated":
            path = (self._folder / as_path(name)).resolve()
            if path not in self.saved:
                self.saved[path] = load(path)
            return lambda: self.saved[path]
        if not self._calibrates:
            raise InputError("nothing is calibrated: the study needs [data] and [model]")
        return self._own

    def _own(self) -> Fit:
        assert self.own
        return self.own


class StatedProblem:
    def __init__(
        self, given: dict[str, Any], models: Models, rng: int, system: StatedSystem | None
    ) -> None:
        self._system = system if system and system.limit_states else None
        if self._system and "g" in given:
            raise InputError("system.limit_states stands in the place of reliability.g; give one")
        require(given, "reliability.", ["variables"] if self._system else ["g", "variables"])
        self._g, self._variables = given.get("g", ""), dict[str, Any]()
        self._later: dict[str, Callable[[], Any]] = {}
        for name, value in given["variables"].items():
            place = f"reliability.variables.{name}"
            if isinstance(value, dict) and value.keys() & {"model", "fit"}:
                self._variables[name] = Normal(mean=0, sd=1)  # stands in until it is made
                self._later[name] = _fitted(value, place, models, rng)
            else:
                self._variables[name] = read_variable(value, place)
        self._options = {
            "correlation": read_pairs(given.get("correlation", []), "reliability.correlation"),
            "dependence": given.get("dependence", "nataf"),
            "parameters": _parameters(given.get("parameters", {})),
        }
        self.uncertain = bool(self.outline()._sources or self._later)

    def outline(self, g: str | None = None) -> Problem:
        """Enough to find mistakes before anything is sampled."""
        with within("[reliability]"):
            if self._system and g is None:
                system, states = self._system.system, self._system.limit_states
                return system.problem(states, self._variables, **self._options)
            return Problem(self._g if g is None else g, self._variables, **self._options)

    def build(self, g: str | None = None) -> Problem:
        while self._later:
            name, make = self._later.popitem()
            with within(f"reliability.variables.{name}"):
                self._variables[name] = make()
        return self.outline(g)


def read_variable(given: Any, place: str) -> Any:
    return given if type(given) in _NUMBER else read_distribution(given, place, formulas=True)


def read_pairs(rows: list[Any], place: str) -> dict[tuple[str, str], Any]:
    pairs: dict[tuple[str, str], Any] = {}
    for row in rows:
        if not (isinstance(row, list) and [type(cell) is str for cell in row] == [1, 1, 0]):
            raise refuse(f"each item of {place}", 'such as ["a", "b", 0.5]', row)
        if (row[0], row[1]) in pairs:
            raise InputError(f"{place} gives {quoted(row[:2])} twice")
        pairs[row[0], row[1]] = row[2]
    return pairs


def read_events(rows: list[Any], place: str) -> list[Event]:
    events: list[Event] = []
    for row in rows:
        if not isinstance(row, dict):
            raise refuse(f"each item of {place}", 'a table such as { h = "load - R" }', row)
        check_keys(row, _EVENT_KEYS, f"{place}.", required=["h"])
        own = row.get("variables", {})
        own = {
            name: read_variable(value, f"{place}.variables.{name}") for name, value in own.items()
        }
        with within(place):
            if row.get("equals_zero"):
                events.append(Equality(row["h"], own, error=row.get("error")))
            elif "error" in row:
                raise InputError("error goes with equals_zero = true")
            else:
                events.append(Inequality(row["h"], own))
    return events


def _parameters(given: dict[str, Any]) -> dict[str, Any]:
    parameters = dict(given)
    for name, value in given.items():
        if isinstance(value, dict):
            place, keys = f"reliability.parameters.{name}", {"mean": _NUMBER, "sd": _NUMBER}
            check_keys(value, keys, f"{place}.", required=keys)
            with within(place):
                parameters |= uncertain_parameters(
                    mean={name: value["mean"]}, sd={name: value["sd"]}
                )
    return parameters


def _fitted(given: dict[str, Any], place: str, models: Models, rng: int) -> Callable[[], Any]:
    if "model" in given:
        check_keys(given, {"model": (str,), "at": (dict,)}, f"{place}.")
        with within(f"{place}.model"):
            fit = models.find(given["model"])
        return lambda: fit().capacity(**given.get("at", {}))
    check_keys(given, _FIT_KEYS, f"{place}.")
    options = {key: value for key, value in given.items() if key != "fit"}
    options["events"] = read_events(given.get("events", []), f"{place}.events")
    options["priors"] = {
        name: read_distribution(prior, f"{place}.priors.{name}")
        for name, prior in given.get("priors", {}).items()
    }
    return partial(fit_marginal, family_name(given["fit"]), **options, rng=rng)
