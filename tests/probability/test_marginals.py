import math

import mpmath
import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats
from scipy.special import ndtr

import bayesrel as br

SCORES = np.array([-8.5, -8, -5, -1, 0, 0.5, 3, 8, 8.5])
mp = mpmath.mp.clone()
mp.dps = 60
BY_MOMENTS = [
    *(br.Normal, br.Lognormal, br.Uniform, br.Gumbel, br.GumbelMin, br.Weibull, br.Frechet),
    *(br.Gamma, br.Exponential, br.Rayleigh),
    lambda **given: br.GEV(shape=0.125, **given),
    lambda **given: br.GEV(shape=0, **given),
    lambda **given: br.Beta(lower=10, upper=90, **given),
    lambda **given: br.Weibull(lower=10, **given),
]


@pytest.mark.parametrize("family", BY_MOMENTS)
@pytest.mark.parametrize("cov", [1e-6, 0.2, 0.6])
def test_moments_come_back(family, cov):
    for found in (family(mean=35, cov=cov), family(mean=35, sd=35 * cov)):
        assert (found.mean, found.sd, found.cov) == approx((35, 35 * cov, cov))
    z = np.linspace(-15, 15, 3001)
    x, weights = found.from_normal(z), stats.norm.pdf(z) / 100
    assert (x @ weights - 35) / (35 * cov) == approx(0, abs=1e-6)
    assert math.sqrt((x - 35) ** 2 @ weights) == approx(35 * cov, rel=1e-5)
    if found.parameters and cov > 0.1:
        again = type(found)(**found.parameters)
        assert (again.mean, again.sd) == approx((35, 35 * cov))


# Each with its CDF, written apart from the package. Ends are at 0, where floats are dense.
CDFS = [
    (br.Normal(mean=3, sd=2), lambda x: mp.ncdf(x, 3, 2)),
    (br.Lognormal(log_mean=1, log_sd=0.5), lambda x: mp.ncdf(mp.log(x), 1, 0.5)),
    (br.Gumbel(loc=3, scale=2), lambda x: mp.exp(-mp.exp((3 - x) / 2))),
    (br.GumbelMin(loc=3, scale=2), lambda x: 1 - mp.exp(-mp.exp((x - 3) / 2))),
    (br.Weibull(shape=2.5, scale=2), lambda x: 1 - mp.exp(-((x / 2) ** 2.5))),
    (br.Frechet(shape=1.5, scale=2), lambda x: mp.exp(-((x / 2) ** -1.5))),
    (br.GEV(loc=3, scale=2, shape=0.125), lambda x: mp.exp(-((1 + (x - 3) / 16) ** -8))),
    (br.GEV(loc=3, scale=2, shape=-0.125), lambda x: mp.exp(-((1 - (x - 3) / 16) ** 8))),
    (br.Gamma(shape=0.5, scale=2), lambda x: mp.gammainc(0.5, 0, x / 2, regularized=True)),
    (br.Exponential(mean=2), lambda x: 1 - mp.exp(-x / 2)),
    (br.Rayleigh(scale=2), lambda x: 1 - mp.exp(-(x**2) / 8)),
    (br.Beta(a=0.5, b=9), lambda x: mp.betainc(0.5, 9, 0, x, regularized=True)),
    (br.Maximum(br.Normal(mean=0, sd=1), n=10**6), lambda x: mp.ncdf(x) ** 10**6),
    (br.Maximum(br.Exponential(mean=1), n=0.5), lambda x: mp.sqrt(1 - mp.exp(-x))),
    (br.Truncated(br.Lognormal(log_mean=0, log_sd=1), lower=-1), lambda x: mp.ncdf(mp.log(x))),
    (br.Maximum(stats.gumbel_r(), n=0.02), lambda x: mp.exp(-mp.exp(-x) / 50)),
    (stats.t(4), lambda x: 0.5 + x * (x**2 + 6) / (2 * (x**2 + 4) ** 1.5)),
    (stats.Normal(mu=3, sigma=2), lambda x: mp.ncdf(x, 3, 2)),
    # SciPy has no upper tail of its own for these.
    (stats.mielke(2, 3), lambda x: x**2 / (1 + x**3) ** (mp.mpf(2) / 3)),
    (stats.kappa4(0, 0), lambda x: mp.exp(-mp.exp(-x))),
    (stats.rice(0), lambda x: 1 - mp.exp(-(x**2) / 2)),
]


@pytest.mark.parametrize(("given", "cdf"), CDFS, ids=[str(i) for i in range(len(CDFS))])
def test_both_tails_to_eight_sd(given, cdf):
    variable = br.Problem("x", {"x": given}).variables["x"]
    x = variable.from_normal(SCORES)
    exact = [float(mp.sqrt(2) * mp.erfinv(2 * cdf(mp.mpf(value)) - 1)) for value in x]
    assert exact == approx(SCORES, abs=1e-6)
    assert variable.to_normal(x) == approx(SCORES, abs=1e-6)
    assert (variable.cdf(x[1]), variable.sf(x[-2])) == approx((ndtr(-8), ndtr(-8)), 1e-5, 0)
    assert variable.pdf(x[5]) == approx(float(mp.diff(cdf, mp.mpf(x[5]))))


def test_a_uniform_keeps_the_tail_that_ends_at_zero():
    assert br.Uniform(lower=0, upper=2).from_normal(-8) == approx(2 * ndtr(-8), abs=0)
    assert br.Uniform(lower=-2, upper=0).to_normal(-2 * ndtr(-8)) == approx(8)


@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (9, None), (None, -9), (None, 0.5)])
def test_truncation_even_far_out(lower, upper):
    found = br.Truncated(br.Normal(mean=0, sd=1), lower=lower, upper=upper)
    exact = stats.truncnorm(-np.inf if lower is None else lower, np.inf if upper is None else upper)
    values = [
        exact.ppf(ndtr(z))
        if z < 0
        else -stats.truncnorm(*-np.array(exact.args)[::-1]).ppf(ndtr(-z))
        for z in SCORES
    ]
    assert found.from_normal(SCORES) == approx(values, rel=1e-9)
    assert (found.mean, found.sd) == approx((exact.mean(), exact.std()))
    assert found.cdf(values[3]) == approx(ndtr(-1))
    assert integrate.quad(found.pdf, values[0], values[-1])[0] == approx(1)


def test_the_maximum_of_gumbels_is_a_gumbel():
    found = br.Maximum(br.Gumbel(loc=3, scale=2), n=50)
    expected = br.Gumbel(loc=3 + 2 * math.log(50), scale=2)
    assert (found.mean, found.sd) == approx((expected.mean, expected.sd))


def test_moments_that_do_not_exist():
    assert br.Frechet(shape=1.5, scale=1).sd == br.Maximum(stats.t(2), 3).sd == math.inf
    assert br.GEV(loc=0, scale=1, shape=1.2).mean == math.inf


def test_outside_the_support():
    for variable, _ in CDFS[:15]:
        assert variable.cdf([-np.inf, -1e300, 1e300, np.inf]) == approx([0, 0, 1, 1])


@pytest.mark.filterwarnings("error")
def test_single_precision_numbers_pass_quietly():
    assert br.Normal(mean=np.float32(1), sd=np.float32(2)).sd == 2


def test_own_parameters():
    assert br.Lognormal(log_mean=1, log_sd=0.5).mean == pytest.approx(math.exp(1.125))
    assert br.Uniform(lower=2, upper=8).sd == pytest.approx(math.sqrt(3))


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (br.Normal, {"mean": 1}, "takes mean with sd or cov; got mean"),
        (br.Normal, {"mean": 1, "sd": 1, "cov": 1}, "takes mean with sd or cov"),
        (br.Normal, {"mean": 0, "cov": 1}, "give sd"),
        (br.Normal, {"mean": 0, "sd": -1}, "sd of Normal must be a finite number above 0; got -1"),
        (br.Lognormal, {"mean": -1, "sd": 1}, "mean of Lognormal"),
        (br.Uniform, {"lower": 1, "upper": 1}, "upper of Uniform"),
        (br.GEV, {"mean": 1, "sd": 1}, "mean with sd or cov and shape"),
        (br.GEV, {"mean": 1, "sd": 1, "shape": 0.6}, "finite only for a shape below 0.5"),
        (br.Beta, {"mean": 0.5, "sd": 0.6}, "no Beta has"),
        (br.Beta, {"mean": 30, "sd": 1}, "lower and upper are 0 and 1 unless given"),
        (br.Weibull, {"mean": 1, "shape": 2}, "or shape and scale; got mean and shape"),
        (br.Exponential, {"mean": 2, "lower": 1}, "Exponential takes"),
        (br.Truncated, {"of": br.Uniform(lower=0, upper=1), "lower": 2}, "no probability"),
        (br.Truncated, {"of": stats.poisson(3)}, "continuous"),
        (br.Maximum, {"of": stats.norm(0, -1), "n": 2}, "valid parameters"),
    ],
)
def test_refused(family, arguments, message):
    with pytest.raises(br.InputError, match=message):
        family(**arguments)
