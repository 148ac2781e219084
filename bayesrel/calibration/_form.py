"""Which parameters a model has, and their order in every array of values."""

from typing import NamedTuple

NU, GROUP = "nu", "sigma_group"


def sigma_name(term: str) -> str:
    return f"sigma[{term}]"


class Form(NamedTuple):
    coefficients: tuple[str, ...]
    free: tuple[str, ...] = ()  # the base's own parameters
    factors: tuple[str, ...] = ()  # those of them that multiply all of it
    spreads: tuple[str, ...] = ()  # the coefficients of ln sigma
    student: bool = False
    nu: float | None = None  # if it is fixed
    grouped: bool = False

    @property
    def fits_nu(self) -> bool:
        return self.student and self.nu is None

    @property
    def of_median(self) -> tuple[str, ...]:
        return (*self.coefficients, *self.free)

    @property
    def names(self) -> tuple[str, ...]:
        return (
            *self.of_median,
            *self.spreads,
            *[NU] * self.fits_nu,
            *[GROUP] * self.grouped,
            "sigma",
        )

    @property
    def is_plain(self) -> bool:
        """Linear in theta, with independent normal errors of one size."""
        return not (self.free or self.spreads or self.student or self.grouped)

    @property
    def free_at(self) -> slice:
        return slice(len(self.coefficients), len(self.of_median))

    @property
    def spreads_at(self) -> slice:
        return slice(len(self.of_median), len(self.of_median) + len(self.spreads))

    @property
    def variables(self) -> dict[str, tuple[slice | int, tuple[str, ...]]]:
        """As PyMC and ArviZ have them: each one's place among the parameters, and its dimension."""
        singles = list(enumerate(self.names))[self.spreads_at.stop :]
        return {
            "theta": (slice(len(self.of_median)), ("term",)),
            **({"gamma": (self.spreads_at, ("sigma_term",))} if self.spreads else {}),
            **{name: (place, ()) for place, name in singles},
        }

    @property
    def coords(self) -> dict[str, list[str]]:
        spreads = {"sigma_term": list(self.spreads)} if self.spreads else {}
        return {"term": list(self.of_median), **spreads}
