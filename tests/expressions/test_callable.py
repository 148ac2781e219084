import math

import numpy as np
import pytest

import bayesrel as br


def intercept(base, tests, **options):
    fit = br.calibrate(br.CapacityModel(base, **options), tests, method="direct")
    return fit.summary().loc["intercept", "mean"]


def branching(fc, d):
    return math.sqrt(fc) * (d if d < 400 else 400)


@pytest.mark.parametrize(
    "function",
    [
        lambda fc, d: np.sqrt(fc) * np.minimum(d, 400),
        branching,
        lambda fc, d, cap=400: np.sqrt(fc) * np.minimum(d, cap),
        lambda fc, d: np.min(
            [np.sqrt(fc) * d, np.sqrt(fc) * 400]
        ),  # no axis: one value, not spread
        lambda **columns: np.sqrt(columns["fc"]) * np.minimum(columns["d"], 400),
    ],
)
def test_functions_agree_with_the_formula(function, beam_tests):
    expected = intercept("sqrt(fc) * min(d, 400)", beam_tests)
    assert intercept(function, beam_tests) == pytest.approx(expected, rel=1e-12)


def test_constants_reach_functions(beam_tests):
    found = intercept(lambda d, k=1: k * d, beam_tests, constants={"k": 2})
    assert found == pytest.approx(intercept("2 * d", beam_tests))


def test_a_function_cannot_change_the_table(beam_tests):
    def doubling(d):
        d *= 2
        return d

    assert intercept(doubling, beam_tests) == pytest.approx(intercept("2 * d", beam_tests))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: d / d.mean(), "must not depend on other rows"),
        (lambda d, a, bw: np.min([d, a]) * bw, "must not depend on other rows"),
        (lambda d: np.array([d, d]), "one number for each row"),
        (lambda d: None, "not real numbers"),
        (lambda d: math.log(d - 205), "failed on row 0: ValueError"),
        (lambda table: table["d"], "needs 'table'"),
        (np.sqrt, "must take columns by name"),
    ],
)
def test_refused(function, message, beam_tests):
    with pytest.raises(br.InputError, match=message):
        intercept(function, beam_tests)


def test_a_function_cannot_hide_a_missing_input(beams):
    beams.loc[7, "d"] = np.nan
    with pytest.raises(br.InputError, match="'d' is missing in row 7"):
        intercept(lambda d: np.where(d > 300, 1, 2), br.Observations(beams, "V"))
