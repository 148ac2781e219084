import numpy as np
import pytest
from scipy import integrate, stats

from bayesrel.calibration._law import Law
from bayesrel.calibration._tabulated_law import TabulatedLaw


def law(sigma, normal, nu):
    return Law(*(None if part is None else np.array([[part]]) for part in (1.0, sigma, normal, nu)))


@pytest.mark.parametrize("nu", [2.05, 4, 30, 2000])
@pytest.mark.parametrize("normal", [0.01, 0.3, 3])
def test_a_t_and_a_normal_add_as_by_quadrature(nu, normal):
    errors, t = np.array([-6, -1, 0, 0.2, 2.5]) * np.hypot(0.3, normal), stats.t(nu, scale=0.3)
    z = np.linspace(-14, 14, 5601)[:, None]
    pdf, cdf = (
        integrate.trapezoid(f(errors - normal * z) * stats.norm.pdf(z), z, axis=0)
        for f in (t.pdf, t.cdf)
    )
    both = law(0.3, normal, nu)
    assert both.log_pdf(1 + errors)[0] == pytest.approx(np.log(pdf), abs=2e-4)
    assert both.log_cdf(1 + errors)[0] == pytest.approx(np.log(cdf), abs=2e-4)


@pytest.mark.parametrize("count", [9, 900])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(
    ("normal", "nu"), [(None, None), (0.2, None), (None, 3), (0.2, 3), (2, 40)]
)
def test_scores_go_there_and_back(normal, nu, varying, count):
    z, each = np.linspace(-7, 7, count), law(0.3, normal, nu)
    if varying:
        each = each._replace(sigma=np.geomspace(0.05, 1, count)[None])
    assert each.score(each.at_score(z))[0] == pytest.approx(z, abs=1e-4)


def test_each_kind_of_row_under_a_t():
    lower = np.array([0.5, 0.5, -np.inf, 0.5, 9.0, 2.0])
    upper = np.array([0.5, np.inf, 0.5, 1.5, 10.0, 2.0 + 2**-30])
    t = stats.t(4, 1, 0.3)
    expected = [t.pdf(0.5), *(t.sf(lower) - t.sf(upper))[1:-1], t.pdf(2) * 2**-30]
    assert law(0.3, None, 4).log_probability(lower, upper)[0] == pytest.approx(np.log(expected))


@pytest.mark.parametrize("normal", [None, 0.2])
def test_the_table_of_a_law(normal):
    rng = np.random.default_rng(0)
    exact = law(0.3, normal, 4)._replace(
        location=rng.normal(0, 0.6, (5, 3, 40)), nu=np.array([[2.1], [6], [50]])
    )
    lower, upper = np.zeros(40), np.tile([0, np.inf], 20)
    read = TabulatedLaw(*exact).log_probability(lower, upper)
    assert read == pytest.approx(exact.log_probability(lower, upper), abs=3e-4)
