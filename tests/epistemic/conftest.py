import numpy as np
import pytest

import bayesrel as br


@pytest.fixture(scope="session")
def fit_on(beam_model):
    """The beam model on every so many rows. A bound that says nothing rules out the closed form."""

    def make(every, closed_form=True):
        table = br.datasets.load("rc_beams").iloc[::every]
        if not closed_form:
            table = table.iloc[[*range(len(table)), 0]].assign(V=[*table.V, 1e-100])
        tests = br.Observations(table, "V", at_least="V < 1")
        return br.calibrate(beam_model, tests, method="direct", rng=1)

    return make


@pytest.fixture(scope="session")
def loaded():
    """The beam with random concrete, under a random load."""

    def make(fit):
        variables = {
            "C": fit.capacity(bw=300, d=500, a=1500, As=2250),
            "fc": br.Lognormal(mean=35, cov=0.15),
            "S": br.Gumbel(mean=80, cov=0.2),
        }
        return br.Problem("C - S", variables)

    return make


@pytest.fixture(scope="session")
def simple(synthetic):
    """ln C = intercept + sigma * eps from 12 tests, with 400,000 draws made by hand."""
    table = synthetic(12)
    fit = br.calibrate(br.CapacityModel(), br.Observations(table, "load"), method="direct", rng=1)
    logs, rng = np.log(table.load), np.random.default_rng(5)
    sigma = logs.std() * np.sqrt(11 / rng.chisquare(11, 400_000))
    return fit, logs.mean() + sigma * rng.standard_normal(400_000) / np.sqrt(12), sigma
