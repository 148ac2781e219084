import math

import numpy as np
import pytest
from scipy import stats

import bayesrel as br
from bayesrel import surrogates
from bayesrel.surrogates._polynomials import Family

ISHIGAMI = br.Problem(
    "sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)",
    {name: br.Uniform(lower=-math.pi, upper=math.pi) for name in ("x1", "x2", "x3")},
)
V1, V2, V13 = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
INDICES = np.array([[V1, V1 + V13], [V2, V2], [0, V13]]) / (V1 + V2 + V13)
UNIT = br.Normal(mean=0, sd=1)


@pytest.mark.parametrize("seed", range(4))
def test_ishigamis_indices_from_200_runs(seed):
    chaos = surrogates.polynomial_chaos(ISHIGAMI, 200, rng=seed)
    assert chaos.sobol_.to_numpy() == pytest.approx(INDICES, abs=0.001)
    assert (chaos.mean_, chaos.sd_**2) == pytest.approx((3.5, V1 + V2 + V13), rel=1e-3)


def test_ishigamis_indices_by_projection():
    chaos = surrogates.polynomial_chaos(ISHIGAMI, method="projection", degree=10)
    assert chaos.sobol_.to_numpy() == pytest.approx(INDICES, abs=0.001)
    assert chaos.loo_error_ < 1e-3


def test_the_gauss_rules_are_the_classical_ones():
    for marginal, (x, w) in (
        (UNIT, np.polynomial.hermite_e.hermegauss(21)),
        (br.Uniform(lower=-1, upper=1), np.polynomial.legendre.leggauss(21)),
        (br.Exponential(mean=1), np.polynomial.laguerre.laggauss(21)),
    ):
        family = Family.of(marginal)
        assert family.gauss_points(21) == pytest.approx(x, abs=1e-8)
        assert family.gauss_weights(x, 21) == pytest.approx(w / w.sum(), rel=1e-6)


@pytest.mark.parametrize("cov", [0.1, 0.6])
@pytest.mark.parametrize("options", [{"n": 100, "rng": 1}, {"method": "projection", "degree": 7}])
def test_the_moments_of_a_ratio_of_lognormals(cov, options):
    variables = {"a": br.Lognormal(mean=3e8, cov=cov), "b": br.Lognormal(mean=2e-4, cov=cov)}
    chaos = surrogates.polynomial_chaos(br.Problem("a / b", variables), **options)
    mean = 1.5e12 * (1 + cov**2)
    assert (chaos.mean_, chaos.sd_) == pytest.approx(
        (mean, mean * ((1 + cov**2) ** 2 - 1) ** 0.5), 2e-3
    )


def test_dependent_variables_get_no_indices():
    problem = br.Problem("a + b", {"a": UNIT, "b": UNIT}, correlation={("a", "b"): 0.5})
    chaos = surrogates.polynomial_chaos(problem, 16, rng=1)
    assert chaos(a=1, b=2) == pytest.approx(3)
    with pytest.raises(br.InputError, match="independent"):
        _ = chaos.sd_
    assert surrogates.dimension_reduction(problem).sd == pytest.approx(math.sqrt(3))


def test_dimension_reduction_is_exact_for_a_sum():
    variables = {"a": UNIT, "b": UNIT, "c": br.Exponential(mean=2)}
    found = surrogates.dimension_reduction(br.Problem("a^2 + b^2 + c", variables))
    exact = [float(moment) for moment in stats.chi2(4).stats("mvsk")]
    assert [found.mean, found.sd**2, found.skewness, found.kurtosis - 3] == pytest.approx(exact)
    assert found.calls <= 1 + 15 + 8
    assert found.to_dict()["interaction"] < 1e-9


@pytest.mark.parametrize("points", [2, 3, 5])
def test_dimension_reduction_says_when_variables_interact(points):
    with pytest.warns(br.BayesrelWarning, match="interact"):
        problem = br.Problem("a + a * b", {"a": UNIT, "b": UNIT})
        surrogates.dimension_reduction(problem, points=points)


@pytest.mark.parametrize("design", [surrogates.latin_hypercube, surrogates.sobol])
def test_a_random_design_fills_every_slice(design):
    load = br.Gumbel(mean=5, sd=2)
    table = design({"x": (2, 4), "y": load}, 16, rng=1)
    assert sorted((8 * (table["x"] - 2)).astype(int)) == list(range(16))
    assert sorted((16 * load.cdf(table["y"])).astype(int)) == list(range(16))
    assert table.equals(design({"x": (2, 4), "y": load}, 16, rng=1))


def test_factorial_and_central_composite_designs():
    variables = {"x": (2, 4), "y": br.Normal(mean=10, sd=2)}
    assert surrogates.factorial(variables, 3, spread=2).to_numpy().tolist() == [
        [x, y] for x in (2, 3, 4) for y in (6, 10, 14)
    ]
    coded = surrogates.central_composite(dict.fromkeys("abc", (-1, 1))).to_numpy()
    assert (len(coded), np.abs(coded).max()) == (15, 1)
    # Box and Hunter's condition for a rotatable design.
    assert (coded[:, 0] ** 4).sum() == pytest.approx(3 * (coded[:, 0] ** 2 @ coded[:, 1] ** 2))
    with pytest.raises(br.InputError, match="limit is 1,000,000"):
        surrogates.factorial({f"x{i}": (0, 1) for i in range(40)})
