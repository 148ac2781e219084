"""The posterior with free parameters, terms of sigma, t errors, groups or measurement error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, special

from bayesrel._arguments import Array
from bayesrel._messages import quoted
from bayesrel.calibration._design import Design
from bayesrel.calibration._form import GROUP, NU
from bayesrel.calibration._general_density import Coordinates, GeneralDensity
from bayesrel.calibration._general_identification import check_form, check_reach, form_doubts
from bayesrel.calibration._group_likelihood import NODES, GroupLikelihood, KnownGroups
from bayesrel.calibration._identification import check_posterior
from bayesrel.calibration._median_fit import MedianFit
from bayesrel.calibration._peak import find_peak, value_and_slope
from bayesrel.calibration._posterior import Posterior
from bayesrel.calibration._priors import Prior
from bayesrel.calibration._row_likelihood import RowLikelihood
from bayesrel.calibration._whitening import Rival, Whitened
from bayesrel.errors import ConvergenceError
from bayesrel.probability._designs import unit_points

_NODE_ERROR = 0.015  # allowed in the log posterior, between points about 1.5 sd from the mode


def posterior_of(design: Design, priors: Mapping[str, Prior]) -> Posterior:
    return (Posterior if design.is_plain else GeneralPosterior)(design, priors)


@dataclass(frozen=True, eq=False)
class GeneralPosterior(Posterior):
    def check(self) -> None:
        check_form(self._median, self.priors)
        check_posterior(self.linear, self.priors)
        if self.design.form.free:
            check_reach(self._median, self.priors)

    @property
    def doubts(self) -> list[str]:
        doubts = form_doubts(self._median, self.priors)
        if (error := self._integrated[1]) > 10 * _NODE_ERROR:
            doubts.append(
                f"the groups' effects could not be integrated well (errors of {error:.2g} in the "
                "log posterior), so the results are rough"
            )
        names, coordinates = self.design.form.of_median, self._start.coordinates
        spreads = np.linalg.norm(self._start.root, axis=1)
        if wide := [n for j, n in enumerate(names) if coordinates.bends[j] and spreads[j] > 0.5]:
            doubts.append(
                f"{quoted(wide)} is known only to a factor, so its prior sways the result, and a "
                "flat one depends on the inputs' units. Divide each input by a typical value, or "
                "give a lognormal prior"
            )
        return doubts

    @property
    def linear(self) -> Design:
        return self._median.linear

    @cached_property
    def exact(self) -> None:
        return None

    @cached_property
    def whitened(self) -> Whitened:
        return Whitened(self._integrated[0], bool(self._peaks), self._rivals())

    def likelihood(self, design: Design) -> RowLikelihood:
        return (
            GroupLikelihood(design, self._nodes) if design.form.grouped else RowLikelihood(design)
        )

    def known(self, codes: Array) -> KnownGroups:
        return KnownGroups(self.design, self._nodes, codes)

    @property
    def _nodes(self) -> int:
        return getattr(self._integrated[0].likelihood, "nodes", 0)

    @cached_property
    def _median(self) -> MedianFit:
        return MedianFit(self.design, self.priors)

    @cached_property
    def _start(self) -> GeneralDensity:
        """About the least-squares fit, with the coordinates that make the median most linear."""
        design, form = self.design, self.design.form
        likelihood = GroupLikelihood(design, NODES[1]) if form.grouped else RowLikelihood(design)
        low, high = _supports(design, self.priors).T
        values, root = self._rough_values(self._median.values, self._median.scatter)
        shear, count = np.zeros((len(values), len(design.labels))), len(design.names)
        unlimited = np.isinf(low) & np.isinf(high)
        if form.free:
            shear[:count] = self._median.projection[:, : shear.shape[1]] * unlimited[:count, None]

        def about_start(bends: Array) -> GeneralDensity:
            coordinates = Coordinates(design.predictors, low, high, bends, shear)
            unit = np.zeros(len(values)), np.eye(len(values))
            return GeneralDensity(likelihood, self.priors, coordinates, *unit).about(values, root)

        bendable = [j for j in range(len(values))[form.free_at] if unlimited[j] and values[j]]
        best = about_start(np.zeros(len(values)))
        # Two factors may help only together, so all that keep their sign are tried at once too.
        steady = [j for j in bendable if np.linalg.norm(root[j]) < 2 * abs(values[j])]
        for flipped in [steady, *([j] for j in bendable * 2)] if bendable else []:
            bends = best.coordinates.bends.copy()
            bends[flipped] = np.where(bends[flipped] > 0, 0, 1e-3 * np.abs(values[flipped]))
            best = min(best, about_start(bends), key=self._curvature)
        return best

    def _rough_values(self, of_median: Array, scatter: float) -> tuple[Array, Array]:
        """Of every parameter, inside its limits, and a root of their covariance."""
        design, median, count = self.design, self._median, len(self.design.labels)
        low, high = _supports(design, self.priors).T
        others = {
            **{
                name: (0.0, 1 / np.sqrt(2 * count) / np.std(column))
                for name, column in zip(
                    design.form.spreads, design.predictors.spreads.T, strict=True
                )
            },
            NU: (10.0, 3.0),
            GROUP: (0.6 * scatter, 0.1 * scatter),
            "sigma": (scatter, scatter / np.sqrt(2 * count)),
        }
        rest = np.array([others[name] for name in design.form.names[len(median.values) :]])
        values, root = (
            np.append(of_median, rest[:, 0]),
            linalg.block_diag(median.root, *rest[:, 1]),
        )
        for j in np.flatnonzero(np.isfinite(low) | np.isfinite(high)):
            spread = np.linalg.norm(root[j])
            if not low[j] + 1e-3 * spread < values[j] < high[j] - 1e-3 * spread:
                margin = min(spread / 3, (high[j] - low[j]) / 4)
                values[j] = np.clip(values[j], low[j] + margin, high[j] - margin)
            root[j] *= min(1, 3 * min(values[j] - low[j], high[j] - values[j]) / spread)
        return values, root

    def _curvature(self, density: GeneralDensity) -> float:
        """How far the median is from linear in u, in units of the scatter, about the origin."""
        u = _probes(density.size)
        with np.errstate(all="ignore"):
            ahead, here, behind = (
                self.design.predictors.within_group(density.parameters(side * u)).location
                for side in (1, 0, -1)
            )
            bent = np.linalg.norm(ahead + behind - 2 * here, axis=1) / self._median.scatter
        # A small price for each bend keeps rounding from choosing one.
        return np.log1p(np.nan_to_num(bent, nan=1e6, posinf=1e6)).mean() + 0.01 * np.count_nonzero(
            density.coordinates.bends
        )

    @cached_property
    def _peaks(self) -> list[GeneralDensity]:
        """Whitened at each that was found, the most probable first."""
        if not np.isfinite(self._start.log_mass):
            raise ConvergenceError(
                "the posterior is zero where its search begins; check the priors, and the "
                "starting values of any free parameters"
            )
        starts = [self._start]
        if self.design.form.student:  # one peak may pass through an outlier, and another ignore it
            with np.errstate(all="ignore"):
                starts.append(self._start.about(*self._rough_values(*self._median.resistant)))
        peaks = [
            (s, find_peak(s, s.size))
            for s in starts
            if np.isfinite(s.root).all() and np.isfinite(s.log_mass)
        ]
        found = [start.whitened(peak.mode, peak.root) for start, peak in peaks if peak.converged]
        return sorted(found, key=lambda density: -round(density.log_mass, 1))

    @cached_property
    def _integrated(self) -> tuple[GeneralDensity, float]:
        """With the fewest nodes that more would not change, and the error that is left."""
        density = self._peaks[0] if self._peaks else self._start
        if not isinstance(density.likelihood, GroupLikelihood) or density.likelihood.is_closed:
            return density, 0.0
        u = 1.5 * _probes(density.size)
        options = [replace(density, likelihood=GroupLikelihood(self.design, n)) for n in NODES]
        coarse = options[0](u)
        for option, finer in pairwise(options):
            usable = np.isfinite(coarse) & np.isfinite(fine := finer(u))
            error, coarse = float(np.std(coarse[usable] - fine[usable])), fine
            if error < _NODE_ERROR:
                return option, error
        return options[-1], error

    def _rivals(self) -> tuple[Rival, ...]:
        median, size = self._median, len(self._median.values)
        best, *others = median.solutions
        rest = self._integrated[0].parameters(np.zeros((1, len(self.design.form.names))))[0, size:]
        spread = np.linalg.norm(median.root, axis=1)[self.design.form.free_at]
        found = [
            Rival(np.append(median.values_at(free), rest), float(np.exp(best.cost - cost)))
            for free, cost in others
            if (np.abs(free - best.free) > 2 * spread).any() and cost < best.cost + 70
        ]
        for main, other in pairwise(self._peaks):
            if np.linalg.norm(np.linalg.solve(main.root, other.shift - main.shift)) > 2:
                found.append(Rival(other.origin[0], float(np.exp(other.log_mass - main.log_mass))))
        return tuple(sorted(found, key=lambda rival: -rival.share))

    def _maximum_likelihood(self) -> Array:
        """``sigma_group`` may be best at zero and ``nu`` at infinity, so no peak is required."""
        weak = {k: v for k, v in self.priors.items() if k in self.design.form.spreads}
        density = GeneralPosterior(self.design, weak)._start
        if self.design.form.student:  # at the posterior's peak, of the several there may be
            density = density.about(*self._integrated[0].origin)
        density = replace(density, likelihood=self._integrated[0].likelihood)
        likelihood = partial(density, likelihood_only=True)

        def depth(u: Array) -> tuple[float, Array]:
            value, slope = value_and_slope(likelihood, u)
            return -max(value, -1e100), -slope

        found = optimize.minimize(depth, np.zeros(density.size), jac=True, options={"gtol": 1e-3})
        if np.abs(found.jac).max() > 0.02 or found.fun >= 1e100:
            raise ConvergenceError("the likelihood has no maximum that could be found")
        return density.parameters(found.x[None])[0]


def _supports(design: Design, priors: Mapping[str, Prior]) -> Array:
    form = design.form
    least = dict.fromkeys(form.names[form.spreads_at.stop :] + form.factors, 0.0)
    least |= {NU: 2.0} if form.fits_nu else {}
    return np.array(
        [
            priors[name].support if name in priors else (least.get(name, -np.inf), np.inf)
            for name in form.names
        ]
    )


def _probes(size: int) -> Array:
    return special.ndtri(unit_points("sobol", 32, size, np.random.default_rng(0)))
