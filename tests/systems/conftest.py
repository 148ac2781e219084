import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest

from bayesrel.systems import System


@pytest.fixture(scope="session")
def substation():
    return runpy.run_path(str(Path(__file__).with_name("substation.py")))["substation"]()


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
