import math

import numpy as np
import pytest

import bayesrel as br


@pytest.mark.parametrize("family", [br.Normal, br.Lognormal, br.Uniform])
@pytest.mark.parametrize("spread", [{"sd": 7.0}, {"cov": 0.2}])
def test_moments_come_back(family, spread):
    found = family(mean=35, **spread)
    assert (found.mean, found.sd, found.cov) == pytest.approx((35, 7, 0.2))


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
    ],
)
def test_refused(family, arguments, message):
    with pytest.raises(br.InputError, match=message):
        family(**arguments)
