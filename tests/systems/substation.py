"""The two-line substation, which the benchmark uses too."""

import numpy as np

from bayesrel.systems import System

CUTS = [
    *([1, 2], [11, 12], [1, 3, 10, 12], [2, 3, 10, 11]),
    *([a, b] for a in (4, 6, 8) for b in (5, 7, 9)),
    *(cut for a in (4, 6, 8) for cut in ([2, 3, a], [a, 10, 12])),
    *(cut for b in (5, 7, 9) for cut in ([1, 3, b], [b, 10, 11])),
]
# Mean, c.o.v. and correlation within the type, of each capacity (Song and Der Kiureghian, 2003).
TYPES = {
    (1, 2, 3): (0.4, 0.3, 0.3),
    (4, 5): (0.3, 0.3, 0.3),
    (6, 7): (0.5, 0.5, 0.5),
    (8, 9): (0.4, 0.3, 0.3),
    (10,): (1.0, 0.3, 0.3),
    (11, 12): (1.0, 0.3, 0.3),
}


def substation():
    """The system, and its margins ln R - ln A - ln S as beta and correlation."""
    ground, site = np.log(1.25), np.log(1.04)
    covariance, means = np.full((12, 12), ground) + site * np.eye(12), np.empty(12)
    for members, (mean, cov, rho) in TYPES.items():
        rows = np.array(members) - 1
        within = np.where(np.eye(len(rows)), 1, rho)
        covariance[np.ix_(rows, rows)] += np.log1p(within * cov**2)
        means[rows] = np.log(mean / 0.15) + (ground + site - np.log1p(cov**2)) / 2
    sds = np.sqrt(covariance.diagonal())
    given = {
        "beta": dict(enumerate(means / sds, 1)),
        "correlation": covariance / np.outer(sds, sds),
    }
    return System.from_cut_sets(CUTS), given
