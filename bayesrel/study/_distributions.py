"""A distribution as a study file writes it: { family = "Gumbel", mean = 80, cov = 0.2 }."""

import inspect
from typing import Any

from bayesrel import probability
from bayesrel._arguments import choice, refuse
from bayesrel._messages import within
from bayesrel.probability import Conditional, Constant
from bayesrel.probability._family import Family
from bayesrel.probability._marginal import Marginal
from bayesrel.study._keys import check_keys

_FAMILIES: dict[str, Any] = {
    name: kind
    for name, kind in vars(probability).items()
    if isinstance(kind, type) and issubclass(kind, Marginal | Constant)
}
_SPELLINGS = {name.casefold(): name for name in _FAMILIES} | {"fréchet": "Frechet"}


def family_name(written: str) -> str:
    return _SPELLINGS.get(written.replace("_", "").casefold(), written)


def read_distribution(given: Any, place: str, *, formulas: bool = False) -> Any:
    """With ``formulas``, text in the place of a number makes the variable conditional."""
    if not isinstance(given, dict):
        raise refuse(place, 'a table such as { family = "Normal", mean = 0, sd = 1 }', given)
    name = family_name(str(given.get("family", "")))
    family = _FAMILIES.get(name)
    may_depend = formulas and (family is None or issubclass(family, Family))
    kinds = (int, float, str) if may_depend else (int, float)
    arguments = {
        key: argument
        for candidate in ([family] if family else _FAMILIES.values())
        for key, argument in inspect.signature(candidate).parameters.items()
    }
    required = [key for key, a in arguments.items() if family and a.default is a.empty]
    keys = {key: (dict,) if key == "of" else kinds for key in arguments}
    check_keys(given, {"family": (str,), **keys}, f"{place}.", required=["family", *required])
    family = _FAMILIES[choice(f"{place}.family", name, _FAMILIES)]
    options = {key: value for key, value in given.items() if key != "family"}
    if "of" in options:
        options["of"] = read_distribution(options["of"], f"{place}.of")
    with within(place):
        if any(isinstance(value, str) for value in options.values()):
            return Conditional(family, **options)
        return family(**options)
