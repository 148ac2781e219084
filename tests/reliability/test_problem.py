import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr

import bayesrel as br

NORMAL = br.Normal(mean=0, sd=1)


def on_arrays(m1, m2, P, y, s1):
    return 1 - m1 / (s1 * y) - m2 / (0.015 * y) - np.square(P / (0.19 * y))


def on_floats(m1, m2, P, y, s1):
    return 1 - m1 / (s1 * y) - m2 / (0.015 * y) - math.pow(P / (0.19 * y), 2)


def in_place(m1, m2, P, y, s1):
    y *= 0.19
    m1 /= s1 * y / 0.19
    return 1 - m1 - m2 / (0.015 * y / 0.19) - (P / y) ** 2


def slopes(m1, m2, P, y, s1):
    by_y = m1 / (s1 * y**2) + m2 / (0.015 * y**2) + 2 * P**2 / (0.19**2 * y**3)
    return [-1 / (s1 * y), -1 / (0.015 * y), -2 * P / (0.19 * y) ** 2, by_y]


@pytest.mark.parametrize("g", [on_arrays, on_floats, in_place, lambda **all: on_arrays(**all)])
def test_every_kind_of_limit_state_agrees(column, column_with, g):
    assert br.form(column_with(g)).beta == approx(br.form(column).beta)
    found, expected = (br.monte_carlo(p, n=5000, rng=1).pf for p in (column_with(g), column))
    assert found == expected


@pytest.mark.parametrize(
    ("g", "formula"),
    [
        (lambda a, b: np.min([3 - a, 3 - b]), "min(3 - a, 3 - b)"),
        (lambda a, b: min(3 - a, 3 - b), "min(3 - a, 3 - b)"),
        (lambda a, b: 3 - a - np.max(b), "3 - a - b"),
        (lambda a, b: 4 - a - np.linalg.norm([a, b]), "4 - a - sqrt(a^2 + b^2)"),
        (lambda a, b: 2 - a if b > 0 else 3 - a, "where(b > 0, 2 - a, 3 - a)"),
    ],
)
def test_one_value_is_never_spread_over_a_batch(standard, g, formula):
    found, expected = (br.monte_carlo(standard(h, "ab"), n=20_000, rng=1) for h in (g, formula))
    assert found.pf == expected.pf


def test_mixing_that_only_a_large_batch_shows(standard):
    problem = standard(lambda a, b: np.minimum(3 - a, np.min(3 - b)) if len(a) > 8 else 3 - a, "ab")
    with pytest.raises(br.InputError, match="alone than among other points"):
        br.monte_carlo(problem, n=20_000, rng=1)


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        (lambda a: (3 - a)[:, None], {}, r"returned shape \(8, 1\)"),
        (lambda a: (3 - a)[:1], {}, r"returned shape \(1,\)"),
        (lambda a: np.array([3 - a, 3 + a]), {}, r"returned shape \(2, 8\)"),
        (lambda a: np.min(3 - a), {"vectorized": True}, r"returned shape \(\)"),
        (lambda a: math.exp(a), {"vectorized": True}, "failed on arrays: TypeError"),
        (lambda a: a > 3, {}, "true or false"),
        (lambda a: None, {}, "real numbers"),
        (lambda a: {}["key"], {}, "failed at a = .*KeyError"),
        (lambda a: math.sqrt(a + 2), {}, r"not a number at a = -\d.*ValueError"),
        (lambda a: float(a + 2) ** 0.5, {}, r"not a number at a = -\d"),
    ],
)
def test_a_bad_output_is_an_error(standard, g, options, message):
    with pytest.raises(br.InputError, match=message):
        br.monte_carlo(standard(g, "a", **options), n=1000, rng=1)


def test_a_stated_gradient_saves_calls(column_with):
    by_name = {
        "m1": "-1/(s1*y)",
        "m2": "-1/(0.015*y)",
        "P": "-2*P/(0.19*y)^2",
        "y": lambda **point: slopes(**point)[3],
    }
    for gradient in (slopes, by_name):
        problem = column_with(gradient=gradient)
        result = br.form(problem, check=False)
        assert result.beta == approx(2.46602, abs=1e-5)
        assert result.calls < 0.6 * br.form(column_with(), check=False).calls
        assert br.sorm(problem, fit="gradient").beta == approx(2.3506, abs=1e-4)


@pytest.mark.parametrize("wrong", [[1, 1, 1.1, 1], [-1, -1, -1, -1], [2, 2, 2, 2], [0, 1, 1, 1]])
def test_a_wrong_gradient_is_caught(column_with, wrong):
    problem = column_with(gradient=lambda **point: np.multiply(wrong, slopes(**point)))
    with pytest.raises(br.InputError, match="gradient does not match"):
        br.form(problem)


@pytest.mark.parametrize(
    ("g", "variables", "options", "message"),
    [
        ("fc - 1", {"fck": NORMAL}, {}, "g needs 'fc' .did you mean 'fck'"),
        (lambda x: x[0], {"a": NORMAL}, {}, "g needs 'x'"),
        (lambda a, span=1: a, {"a": NORMAL}, {"parameters": {"Span": 2}}, "ignore 'Span'"),
        ("a > 1", {"a": NORMAL}, {}, "a margin"),
        ("pi - 1", {"pi": NORMAL}, {}, "pi is 3.14"),
        ("a", {"a": 1}, {}, "at least one distribution"),
        ("a", {"a": "normal"}, {}, "variable 'a' must be a distribution"),
        ("a", {"a": NORMAL}, {"parameters": {"a": 1}}, "both a variable and a parameter"),
        ("a", {"a": NORMAL}, {"parameters": {"k": math.nan}}, "parameter 'k' must be a finite"),
        ("a - b", {"a": NORMAL, "b": NORMAL}, {"gradient": {"a": 1}}, "lacks 'b'"),
    ],
)
def test_a_bad_problem_is_refused_at_once(g, variables, options, message):
    with pytest.raises(br.InputError, match=message):
        br.Problem(g, variables, **options)


def test_constants_and_parameters():
    variables = {"u": NORMAL, "c": br.Constant(1), "d": 2}
    problem = br.Problem(
        lambda u, c, d, k: np.min([c, d], axis=0) + k - u, variables, parameters={"k": 1}
    )
    assert br.form(problem).beta == approx(2)
    assert br.form(problem.with_parameters(k=2)).pf == approx(ndtr(-3))
    assert (problem.names, dict(problem.parameters)) == (("u",), {"k": 1})
    with pytest.raises(br.InputError, match="unknown parameter: 'K' .did you mean 'k'"):
        problem.with_parameters(K=2)


def test_a_whole_parameter_can_count(standard):
    problem = standard(lambda u, n: sum(1 for _ in range(n)) - u, "u", parameters={"n": 3})
    assert br.form(problem).beta == approx(3)
    with pytest.warns(br.BayesrelWarning, match="no derivative by 'n'"):
        assert br.sensitivities(problem).d_beta["u.mean"] == approx(-1)
