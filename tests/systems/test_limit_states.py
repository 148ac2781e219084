import json
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesrel as br
from bayesrel.systems import System

UNIT = {name: br.Normal(mean=0, sd=1) for name in "xyz"}
PLANES = {"A": "1e6 * (2 - x)", "B": lambda y: 1e-3 * (2.2 - math.fsum([y])), "C": "c - z"}


@pytest.mark.parametrize(
    "method",
    [br.systems.form, br.failure_probability, br.subset_simulation],
)
def test_every_method_takes_a_system(method):
    problem = System("A and B or C").problem(PLANES, UNIT, parameters={"c": 3.5})
    a, b, c = special.ndtr([-2, -2.2, -3.5])
    assert method(problem, rng=1).beta == pytest.approx(
        -special.ndtri(a * b + c - a * b * c), abs=0.05
    )
    assert "(A and B) or C\n  A: 1e6 * (2 - x) <= 0" in repr(problem)


def test_form_gives_the_correlations_and_the_sensitivities():
    variables = {
        "R1": br.Normal(mean=20, sd=3),
        "R2": br.Normal(mean=22, sd=3),
        "S": br.Normal(mean=5, sd=4),
    }
    found = br.systems.form(System("A or B").problem({"A": "R1 - S", "B": "R2 - S"}, variables))
    assert found.betas.tolist() == pytest.approx([3, 3.4])
    assert found.correlation.loc["A", "B"] == pytest.approx(0.64)
    assert found.design_point is None
    assert found.msr().pf == pytest.approx(found.pf)
    slope = -stats.norm.pdf(3) * special.ndtr((3.4 - 0.64 * 3) / math.sqrt(1 - 0.64**2)) / 5
    assert found.sensitivities().loc["R1.mean", "d_pf"] == pytest.approx(slope, rel=1e-3)
    assert json.loads(json.dumps(found.to_dict()))["betas"]["B"] == pytest.approx(3.4)


def test_the_joint_design_point_mends_a_curved_parallel_system():
    problem = System("A and B").problem({"A": "2 - x + 0.1 * y^2", "B": "3 - y"}, UNIT)
    exact = integrate.quad(lambda y: stats.norm.pdf(y) * special.ndtr(-2 - 0.1 * y**2), 3, 9)[0]
    found = br.systems.form(problem)
    assert found.design_point.tolist() == pytest.approx([2.9, 3, 0], abs=1e-3)
    assert found.pf == pytest.approx(exact, rel=0.05)
    with pytest.warns(br.BayesrelWarning, match="much smaller"):
        assert br.systems.form(problem, joint=False).pf > 10 * exact
    with pytest.raises(br.ConvergenceError, match="all the components fail"):
        br.systems.form(System("A and B").problem({"A": "2 - x", "B": "2 + x"}, UNIT))


def test_members_share_the_posterior_of_their_model(beams):
    tests = br.Observations(beams.iloc[::40], "V")
    fit = br.calibrate(br.CapacityModel(br.shear.aci_11_3), tests, method="direct", rng=1)
    variables = {name: fit.capacity(bw=300, d=500, fc=35) for name in ("C1", "C2", "C3")}
    states = {name: f"{name} - load" for name in variables}
    problem = System.parallel(variables).problem(states, variables, parameters={"load": 150})
    # The posterior of a constant bias, in closed form.
    residuals = np.log(tests.table["V"] / br.shear.aci_11_3(**tests.table))
    rng, count = np.random.default_rng(0), len(residuals)
    sigma = residuals.std() * np.sqrt((count - 1) / rng.chisquare(count - 1, 400_000))
    bias = rng.normal(residuals.mean(), sigma / math.sqrt(count))
    each = special.ndtr((math.log(150 / br.shear.aci_11_3(bw=300, d=500, fc=35)) - bias) / sigma)
    found = br.assess(problem, rng=1)
    assert found.predictive.pf == pytest.approx(np.mean(each**3), rel=0.04)
    assert found.predictive.pf > 1.5 * each.mean() ** 3
    assert found.beta_bounds == pytest.approx(
        -special.ndtri(np.quantile(each**3, [0.95, 0.05])), abs=0.06
    )
    curve = br.fragility(problem, over="load", demand=[150], tolerance=0.01)
    assert curve.predictive[0] == pytest.approx(np.mean(each**3), rel=0.06)


@pytest.mark.parametrize("count", [2, 5])
def test_sensitivities_count_the_change_in_correlation(count):
    variables = {f"x{k}": UNIT["x"] for k in range(count)} | {"z": br.Normal(mean=0, sd=0.5)}
    problem = System.parallel(range(count)).problem(
        {k: f"2 - x{k} - z" for k in range(count)}, variables
    )
    slope = stats.norm.expect(
        lambda u: count * special.ndtr(u / 2 - 2) ** (count - 1) * stats.norm.pdf(u / 2 - 2) * u
    )
    assert br.systems.form(problem).sensitivities().loc["z.sd", "d_pf"] == pytest.approx(
        slope, 0.02
    )
