import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesrel as br

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(autouse=True)
def no_figure_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def outside_data():
    """Other people's files, which are not part of the project."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"../shared/data/{name} is not there")
        return SHARED_DATA / name

    return find


@pytest.fixture
def beams():
    return br.datasets.load("rc_beams")


@pytest.fixture(scope="session")
def beam_tests():
    return br.Observations(br.datasets.load("rc_beams"), measured="V")


@pytest.fixture(scope="session")
def beam_model():
    terms = {"rho": "log(As / (bw * d))", "a_d": "log(a / d)", "size": "log(d)", "fc": "log(fc)"}
    return br.CapacityModel(base="sqrt(fc) / 6 * bw * d / 1000", terms=terms)


@pytest.fixture
def beam():
    return {"bw": 300, "d": 500, "a": 1500, "As": 2250, "fc": 35}


@pytest.fixture(scope="session", params=["direct", "nuts"])
def method(request):
    return request.param


@pytest.fixture(params=["direct", pytest.param("nuts", marks=pytest.mark.slow)])
def compiling_method(request):
    """For a test whose model no other shares, so that NUTS would compile it for this one alone."""
    return request.param


@pytest.fixture(scope="session")
def beam_fit(beam_model, beam_tests, method):
    return br.calibrate(beam_model, beam_tests, method=method, rng=1)


@pytest.fixture(scope="session")
def synthetic():
    """ln C = 1 + 0.5 x - 0.3 z + 0.25 eps, with about a given share stopped at a proof load."""

    def make(count, censored=0.0, seed=0):
        x, z, eps = np.random.default_rng(seed).standard_normal((3, count))
        capacity = np.exp(1 + 0.5 * x - 0.3 * z + 0.25 * eps)
        proof = np.exp(1 + np.sqrt(0.5**2 + 0.3**2 + 0.25**2) * stats.norm.isf(censored))
        load, survived = np.minimum(capacity, proof), capacity > proof
        return pd.DataFrame({"x": x, "z": z, "load": load, "survived": survived})

    return make


@pytest.fixture(scope="session")
def quadrature():
    """The posterior of y = theta + sigma * eps on a fine grid, from SciPy's distributions alone."""

    def integrate(lower, upper, theta_prior=None, sigma_prior=None):
        if theta_prior is not None and np.isfinite(theta_prior.support()).all():
            edges = np.linspace(*theta_prior.support(), 802)
        else:
            edges = 1 + 0.02 * np.sinh(np.linspace(-9, 9, 802))
        ends = (-6.0, 5.0)
        if sigma_prior is not None and sigma_prior.support()[0] > 0:
            ends = np.log(sigma_prior.support())
        log_edges = np.linspace(*ends, 402)
        theta = ((edges[1:] + edges[:-1]) / 2)[:, None]
        sigma = np.exp((log_edges[1:] + log_edges[:-1]) / 2)
        capacity = stats.norm(theta, sigma)
        weight = np.diff(edges)[:, None] * np.ones(len(sigma))
        for low, high in zip(lower, upper, strict=True):
            weight *= capacity.pdf(low) if low == high else capacity.sf(low) - capacity.sf(high)
        if theta_prior is not None:
            weight *= theta_prior.pdf(theta)
        if sigma_prior is not None:
            weight *= sigma_prior.pdf(sigma) * sigma
        return theta, sigma, weight / weight.sum()

    return integrate
