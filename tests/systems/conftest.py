import itertools

import numpy as np
import pytest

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


@pytest.fixture(scope="session")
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


@pytest.fixture(scope="session")
def random_system():
    """A system of numbered components, its states, and which of them fail by plain Python."""

    def make(seed, negations=False):
        rng = np.random.default_rng(seed)
        count = int(rng.integers(2, 7))

        def grown(depth):
            if not depth:
                name = int(rng.integers(count))
                return System.series([name]), lambda state: state[name]
            parts, tests = zip(*(grown(int(rng.integers(depth))) for _ in range(3)), strict=True)
            need = int(rng.integers(1, 4))
            if need == 2:
                system = (parts[0] & parts[1]) | (parts[2] & (parts[0] | parts[1]))
            else:
                system = System.series(parts) if need == 1 else System.parallel(parts)
            flip = negations and rng.random() < 0.3
            return ~system if flip else system, lambda s: (sum(t(s) for t in tests) >= need) != flip

        system, fails = grown(3)
        states = np.array(list(itertools.product([True, False], repeat=count)))[:, ::-1]
        return system, states, np.array([fails(state) for state in states]), rng

    return make
