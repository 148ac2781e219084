"""Beta does not change with units, the order of variables, or a positive rescaling of g."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import bayesrel as br

FAMILIES = [br.Normal, br.Lognormal, br.Gumbel, br.GumbelMin, br.Weibull, br.Gamma, br.Frechet]
MEANS = {"a": 4.0, "b": 5.0, "c": 5.0, "d": 6.0}
SEEDED = settings(max_examples=40, derandomize=True, deadline=None)

families = st.lists(st.sampled_from(FAMILIES), min_size=4, max_size=4)
powers = st.integers(-12, 12)
pytestmark = pytest.mark.filterwarnings("ignore::bayesrel.BayesrelWarning")


def problem(kinds, rho, units=(0, 0, 0, 0), order="abcd", scale=0):
    unit = {name: 10.0**power for name, power in zip(MEANS, units, strict=True)}
    variables = {
        name: kind(mean=MEANS[name] * unit[name], cov=0.12)
        for name, kind in zip(MEANS, kinds, strict=True)
    }
    a, b, c, d = (f"({name} / {unit[name]})" for name in MEANS)
    return br.Problem(
        f"{10.0**scale} * ({a} * {b} - {c} - {d})",
        {name: variables[name] for name in order},
        correlation={("a", "b"): rho, ("c", "d"): rho / 2, ("a", "d"): 0.1},
    )


@SEEDED
@given(families, st.floats(-0.3, 0.6), st.tuples(*[powers] * 4), st.permutations("abcd"), powers)
def test_form_and_sorm(kinds, rho, units, order, scale):
    plain, changed = br.sorm(problem(kinds, rho)), br.sorm(problem(kinds, rho, units, order, scale))
    assert changed.form.beta == approx(plain.form.beta, abs=1e-6)
    assert dict(changed.form.gamma) == approx(dict(plain.form.gamma), abs=2e-3)
    assert changed.beta == approx(plain.beta, abs=1e-3)


@settings(SEEDED, max_examples=8)
@given(families, st.tuples(*[powers] * 4), st.permutations("abcd"), powers)
def test_simulation(kinds, units, order, scale):
    plain = br.failure_probability(problem(kinds, 0.3), rng=1)
    scaled = br.failure_probability(problem(kinds, 0.3, units, scale=scale), rng=1)
    assert scaled.beta == approx(plain.beta, abs=1e-3)
    turned = br.failure_probability(problem(kinds, 0.3, order=order), rng=1)
    assert turned.beta == approx(plain.beta, abs=0.07)  # other samples: 3 sd of a difference


@settings(SEEDED, max_examples=8)
@given(families, st.tuples(*[powers] * 4), st.permutations("abcd"), powers)
def test_indices_from_moments_and_the_tail(kinds, units, order, scale):
    plain, changed = problem(kinds, 0.3), problem(kinds, 0.3, units, order, scale)
    assert br.mvfosm(changed).beta == approx(br.mvfosm(plain).beta, abs=1e-6)
    tails = [br.tail_reliability(p, method="first_order").buffered_beta for p in (plain, changed)]
    assert tails[1] == approx(tails[0], abs=1e-3)
