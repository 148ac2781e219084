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


@pytest.mark.parametrize("term", [lambda kind: kind == "1", "kind == '1'"])
@pytest.mark.parametrize("given", ["1", 1, 1.0])
def test_a_specimen_takes_the_type_of_the_tests_column(beams, term, given):
    table = beams.assign(kind=["1", "2", "2a"] * 131)
    model = br.CapacityModel(terms={"first": term})
    fit = br.calibrate(model, br.Observations(table, "V"), method="direct")
    expected = np.exp(np.log(table.V[table.kind == "1"]).mean())
    assert fit.predict({"kind": given}).median[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "flag", [lambda mode: mode == 3, lambda mode: mode != 1, lambda mode: np.isin(mode, [2, 3])]
)
def test_a_stray_cell_cannot_turn_a_comparison_false(flag):
    with pytest.raises(br.InputError, match=r"'mode' must hold numbers, but has '\?' in row 1"):
        br.Observations({"V": [1, 2, 3], "mode": [3, "?", 1]}, "V", at_least=flag)


def test_truth_values_arrive_as_truth_values():
    tests = br.Observations(
        {"V": [1, 2], "failed": [True, False]}, "V", at_least=lambda failed: ~failed
    )
    assert tests.to_frame()["kind"].tolist() == ["equal", "at_least"]


def test_a_default_argument_is_checked_like_a_constant(beam_tests):
    def base(d, da=19):
        return d * da

    fit = br.calibrate(br.CapacityModel(base), beam_tests, method="direct")
    assert fit.predict({"d": 300, "da": 19}).warnings == ()
    with pytest.warns(br.BayesrelWarning, match=r"da is 200 \(tested: 19 to 19\)"):
        fit.predict({"d": 300, "da": 200})
    with pytest.warns(br.BayesrelWarning, match="did you mean 'da'"):
        fit.predict({"d": 300, "Da": 10})
    with pytest.warns(br.BayesrelWarning, match="'Da' is not used .did you mean 'da'"):
        intercept(base, beam_tests, constants={"Da": 10})
