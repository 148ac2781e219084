import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def database():
    """Synthetic: C = 0.5 d^0.7 f^0.4 exp(0.15 eps), with each other feature on request."""

    def make(seed=1, count=300, labs=25, tau=0, nu=None, slope=0, noise=0, kinds=0, stop=True):
        rng = np.random.default_rng(seed)
        d, f = rng.uniform(150, 900, count), rng.uniform(20, 80, count)
        lab, kind = np.arange(count) % labs, rng.choice(list("AABC"), count)
        eps = rng.standard_t(nu, count) if nu else rng.standard_normal(count)
        median = np.log(0.5 * d**0.7 * f**0.4)
        y = median + 0.15 * np.exp(slope * (np.log(d) - np.log(d).mean())) * eps
        y += tau * rng.standard_normal(labs)[lab] + noise * rng.standard_normal(count)
        y += kinds * (0.2 * (kind == "B") - 0.1 * (kind == "C"))
        limit = median + rng.normal(0.15, 0.1, count) if stop else np.inf
        columns = {"d": d, "f": f, "lab": [f"L{j}" for j in lab], "kind": kind}
        load = np.exp(np.minimum(y, limit))
        return pd.DataFrame(columns | {"idle": rng.random(count), "V": load, "held": y > limit})

    return make
