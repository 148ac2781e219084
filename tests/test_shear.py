import numpy as np
import pytest

import bayesrel as br

ASSUMED = {"da": 19, "fy": 450, "Es": 200_000}
# Bias and sigma on the beams, computed apart from this package.
REFERENCE = {
    "aci_11_3": (0.301, 0.266),
    "aci_11_5": (0.255, 0.238),
    "eurocode_draft": (0.478, 0.164),
    "tureyen_frosch": (0.315, 0.183),
    "zsutty": (0.063, 0.185),
    "okamura_higai": (0.064, 0.132),
    "bazant_yu": (0.032, 0.131),
    "russo": (0.022, 0.162),
}


@pytest.mark.parametrize("name", br.shear.FORMULAS)
def test_constant_bias_on_the_beams(name, beam_tests, method):
    model = br.CapacityModel(getattr(br.shear, name), constants=ASSUMED)
    found = br.calibrate(model, beam_tests, method=method, rng=1).summary()["mean"]
    assert tuple(found) == pytest.approx(REFERENCE[name], abs=5e-4 if method == "direct" else 15e-4)


def test_the_caps_of_the_code_formulas():
    heavy = {"fc": 25, "bw": 1000, "d": 100, "a": 50, "As": 8000}
    assert br.shear.aci_11_5(**heavy) == pytest.approx(0.3 * 5 * 100)
    assert br.shear.aci_11_5(**{**heavy, "As": 1000}) == pytest.approx((0.79 + 0.17) * 100)
    assert br.shear.eurocode_draft(**heavy) == pytest.approx(0.12 * 2 * 50 ** (1 / 3) * 100)


def test_an_absent_column_is_named_with_the_remedy(beam_tests):
    with pytest.raises(br.InputError, match=r"\(Russo et al.\) needs 'da' and 'fy'.*constants"):
        br.calibrate(br.CapacityModel(br.shear.russo), beam_tests)
    with pytest.raises(br.InputError, match="Zsutty needs 'As' and 'a'"):
        br.shear.zsutty(fc=30, bw=200, d=300)


@pytest.mark.parametrize(("terms", "shape"), [(br.shear.H1, np.array), (br.shear.H2, np.log)])
def test_term_sets_against_least_squares(terms, shape, beams):
    t = beams.assign(h=beams.d + 40)
    ratios = [t.As / t.bw / t.d, t.a / t.d, 4700 * t.fc**0.5 / 2e5, 19 / t.d, t.d / t.h, t.bw / t.h]
    matrix = np.column_stack([np.ones(len(t)), *shape(ratios)])
    expected = np.linalg.lstsq(matrix, np.log(t.V / (t.fc**0.5 * t.bw * t.d / 6000)))[0]
    model = br.CapacityModel(br.shear.aci_11_3, terms, constants=ASSUMED)
    fit = br.calibrate(model, br.Observations(t, "V"), method="direct")
    assert fit.summary()["mean"].to_numpy()[:-1] == pytest.approx(expected)
