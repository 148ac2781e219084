"""From observations of one variable to the whitened density of its distribution's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesrel._arguments import Array
from bayesrel._messages import quoted, within
from bayesrel.calibration._event_nodes import Nodes, event_nodes
from bayesrel.calibration._marginal_density import FORMS, Layout, MarginalDensity
from bayesrel.calibration._peak import find_peak
from bayesrel.calibration._priors import Prior
from bayesrel.errors import IdentificationError, InputError
from bayesrel.probability._events import Event

_NODE_COUNTS = (64, 256, 1024, 4096)
_FAR = 1e6  # an open end, in units of the data's spread
_ADVICE = "Add measured values, or give priors"


class Evidence(NamedTuple):
    """Limits of single values, equal for a measured one; and events."""

    lower: Array
    upper: Array
    events: tuple[Event, ...]


def whitened_density(
    family: str, evidence: Evidence, priors: Mapping[str, Prior], *, likelihood_only: bool
) -> tuple[MarginalDensity, list[str]]:
    """Events get more nodes until that no longer changes the likelihood near its peak."""
    density = _about_peak(_density(family, evidence, priors, _NODE_COUNTS[0]), likelihood_only)
    if not evidence.events:
        return density, []
    probes = 2 * np.vstack([np.eye(density.size), -np.eye(density.size)])
    for count in _NODE_COUNTS[1:]:
        finer = _density(family, evidence, priors, count)
        same_place = {
            k: density.arrays[k] for k in ("shift", "root", "anchor", "span", "pivot", "power")
        }
        finer = MarginalDensity(finer.layout, finer.arrays | same_place)
        if np.ptp(finer(probes) - density(probes)) < 0.05:
            return density, []
        density = _about_peak(finer, likelihood_only)
    return density, ["the likelihood of the events could not be integrated to a steady value"]


def _about_peak(density: MarginalDensity, likelihood_only: bool) -> MarginalDensity:
    names, (_, ranges, priors) = FORMS[density.layout.family].names, density.layout

    def climbed(start: MarginalDensity) -> MarginalDensity | None:
        peak = find_peak(lambda u: start(u, likelihood_only), start.size)
        return start.whitened(peak.mode, peak.root) if peak.converged else None

    found = climbed(density)
    if found and not (likelihood_only or priors[0]) and ranges[1:] == ("ray",):
        power = np.array(-1.0 if names[1] == "shape" else 1.0)
        funnel = {"pivot": found.arrays["shift"], "power": power}
        found = climbed(MarginalDensity(found.layout, found.arrays | funnel))
    # On a plateau that rises for ever, the peak has no finite width, or does not fall away.
    if found and np.abs(found.arrays["root"][np.array(ranges) != "real"]).max(initial=0) < 10:
        angles = np.linspace(0, 2 * math.pi, 72, endpoint=False)
        ring = 30 * np.column_stack([np.cos(angles), np.sin(angles)])[:, : density.size]
        far = found(ring[np.abs(ring).max(axis=1) > 20], likelihood_only).max()
        if far < found(0 * ring[:1], likelihood_only)[0] - (0.5 if likelihood_only else 5):
            return found
    raise IdentificationError(
        f"the observations do not determine {quoted(names)}: the "
        f"{'likelihood' if likelihood_only else 'posterior'} has no single peak, as when the "
        f"values are all equal, or the bounds all point one way or never overlap. {_ADVICE}"
    )


def _density(
    family: str, evidence: Evidence, priors: Mapping[str, Prior], count: int
) -> MarginalDensity:
    form = FORMS[family]
    single = [Nodes(*np.array([[a], [b], [1]])) for a, b in zip(*evidence[:2], strict=True)]
    seen = np.concatenate(evidence[:2])
    seen, near, events = seen[np.isfinite(seen)], np.empty(0), []
    if len(seen) and (reach := 2 * np.ptp(seen) or 0.5 * abs(seen[0])):
        near = np.linspace(seen.min() - reach, seen.max() + reach, 400)
    for index, event in enumerate(evidence.events):
        with within(f"event {index} ({event!r})"):
            events.append(event_nodes(event, count, near, positive=form.logged))
    if form.logged and (bad := evidence.upper <= 0).any():
        raise InputError(f"{family} is positive, but a value is {evidence.upper[bad][0]:g} or less")
    single, events = ([_transformed(n, form.logged) for n in rows] for rows in (single, events))
    typical = np.array([_typical(nodes) for nodes in (*single, *events)])
    typical = typical[np.isfinite(typical)]
    if not len(typical):
        raise IdentificationError(f"the observations rule out no value. {_ADVICE}")
    centre = float(np.median(typical))
    spread = float(np.std(typical)) or (0.2 if form.logged else 0.2 * abs(centre) or 1.0)
    arrays, layout = _coordinates(family, priors, centre, spread, len(typical))
    for name, rows in (("single", single), ("events", events)):
        for kind in ("points", "intervals"):
            chosen = [n for n in rows if (n.low == n.high).all() == (kind == "points")]
            if chosen:
                arrays |= _padded(f"{kind}_{name}", chosen, centre, spread)
    return MarginalDensity(layout, arrays)


def _transformed(nodes: Nodes, logged: bool) -> Nodes:
    if not logged:
        return nodes
    with np.errstate(divide="ignore"):
        low, high = (np.log(np.maximum(end, 0)) for end in nodes[:2])
    return Nodes(low, high, nodes.weights / np.where(low == high, nodes.low, 1))


def _typical(nodes: Nodes) -> float:
    ends, weights = np.concatenate(nodes[:2]), np.tile(nodes.weights, 2)
    finite = np.isfinite(ends)
    return float(np.average(ends[finite], weights=weights[finite])) if finite.any() else math.nan


def _padded(group: str, rows: Sequence[Nodes], centre: float, spread: float) -> dict[str, Array]:
    """Rows with fewer nodes repeat their last, at no weight."""
    most = max(len(nodes.weights) for nodes in rows)
    low, high, weights = np.array(
        [[np.pad(part, (0, most - len(part)), "edge") for part in nodes] for nodes in rows]
    ).transpose(1, 0, 2)
    padding = np.arange(most) >= np.array([len(nodes.weights) for nodes in rows])[:, None]
    far = (
        _FAR * spread
        + np.abs(np.nan_to_num([low, high], posinf=centre, neginf=centre) - centre).max()
    )
    low, high = (np.clip(end, centre - far, centre + far) for end in (low, high))
    arrays = {
        f"{group}_weights": np.log(np.where(padding, 0, weights) + 1e-300),
        f"{group}_low": low,
    }
    if group.startswith("intervals"):
        arrays |= {f"{group}_high": high, f"{group}_width": np.maximum(high - low, 1e-300)}
    return arrays


def _coordinates(
    family: str, priors: Mapping[str, Prior], centre: float, spread: float, count: int
) -> tuple[dict[str, Array], Layout]:
    form, rows, kinds, arrays = FORMS[family], [], [], {}
    starts = form.own(centre, spread)
    for j, (name, positive, start) in enumerate(
        zip(form.names, form.positive, starts, strict=True)
    ):
        prior = priors.get(name)
        low, high = prior.support if prior else (0 if positive else -math.inf, math.inf)
        if prior:
            if positive and low < 0:
                raise InputError(f"the prior of {name!r} allows negative values")
            arrays[f"prior_{j}"] = np.array(prior.numbers())
            start = start if low < start < high else prior.median
        if math.isfinite(low) and math.isfinite(high):
            kinds.append("segment")
            rows.append((low, high - low, special.logit((start - low) / (high - low))))
        elif math.isfinite(end := low if math.isfinite(low) else high):
            kinds.append("ray")
            rows.append((end, start - end, 0))
        else:
            kinds.append("real")
            rows.append((start, spread, 0))
    arrays["anchor"], arrays["span"], arrays["shift"] = np.array(rows, dtype=float).T
    arrays["pivot"], arrays["power"] = arrays["shift"], np.array(0.0)
    arrays["root"] = np.eye(len(rows)) / math.sqrt(count)
    families = tuple(priors[name].family if name in priors else None for name in form.names)
    return arrays, Layout(family, tuple(kinds), families)
