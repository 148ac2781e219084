"""The posterior that tests and priors define, apart from any way of sampling it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesrel._arguments import Array
from bayesrel.calibration._conjugate import Conjugate
from bayesrel.calibration._density import Target
from bayesrel.calibration._design import Design
from bayesrel.calibration._identification import check_likelihood, check_posterior, tail_order
from bayesrel.calibration._priors import Prior
from bayesrel.calibration._row_likelihood import RowLikelihood
from bayesrel.calibration._whitening import Whitened, maximum_likelihood, whiten
from bayesrel.errors import IdentificationError


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of a plain model. ``GeneralPosterior`` has the other forms."""

    design: Design
    priors: Mapping[str, Prior]

    def check(self) -> None:
        check_posterior(self.design, self.priors)

    @property
    def doubts(self) -> list[str]:
        return []

    @property
    def rival_cause(self) -> tuple[str, str]:
        """Why there would be a second peak, and what to do about it."""
        if self.design.form.free:
            return "the base fits the tests in more than one way", "Limit its parameters by priors"
        if self.design.form.student:
            return "some tests may or may not be outliers", "Look at fit.check().influential"
        return "a prior conflicts with the tests", "Check the priors and their units"

    @property
    def linear(self) -> Design:
        """The design, with a median that is linear in all of its parameters."""
        return self.design

    def likelihood(self, design: Design) -> RowLikelihood:
        """Of some of the tests."""
        return RowLikelihood(design)

    @cached_property
    def exact(self) -> Conjugate | None:
        return Conjugate(self.design) if self.design.equal.all() and not self.priors else None

    @cached_property
    def whitened(self) -> Whitened:
        return whiten(self.design, self.priors)

    @property
    def density(self) -> Target:
        return self.whitened.density

    @cached_property
    def mle(self) -> Array:
        try:
            check_likelihood(self.linear)
        except IdentificationError as error:
            raise IdentificationError(f"without the priors there is no MLE: {error}") from None
        return self._maximum_likelihood()

    def _maximum_likelihood(self) -> Array:
        if self.design.equal.all():
            return Conjugate(self.design).mle
        return maximum_likelihood(self.design)

    @property
    def tail_order(self) -> float:
        return tail_order(self.linear, self.priors)

    @property
    def infinite_sd(self) -> Array:
        """For each parameter. A flat coefficient's spread grows with sigma, and shares its tail."""
        flat = [name not in self.priors for name in self.design.form.names[:-1]]
        return np.append(np.array(flat, dtype=bool), True) & (self.tail_order <= 2)
