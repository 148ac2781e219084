import numpy as np
import pytest
from scipy import sparse

import bayesrel as br
from bayesrel.solvers import LinearModel

METHODS = ["adjoint", "direct", "perturbation", "finite_difference"]


def plate(zones):
    """A plane-stress cantilever from scikit-fem, with a modulus for each zone along its length."""
    fem = pytest.importorskip("skfem")
    from skfem.models.elasticity import linear_elasticity

    mesh = fem.MeshQuad.init_tensor(np.linspace(0, 10, 25), np.linspace(0, 1, 3))
    element = fem.ElementVector(fem.ElementQuad2())
    basis, form = fem.Basis(mesh, element), linear_elasticity(0, 0.5)  # no Poisson effect
    zone = (mesh.p[0, mesh.t].mean(axis=0) * zones / 10).astype(int)
    parts = {
        f"E{k}": form.assemble(fem.Basis(mesh, element, elements=np.flatnonzero(zone == k)))
        for k in range(zones)
    }
    end = fem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] == 10))
    shear = fem.LinearForm(lambda v, _: v[1]).assemble(end)

    def stiffness(t, **moduli):
        return t * sum(moduli[name] * part for name, part in parts.items())

    return LinearModel(
        stiffness,
        lambda P: P * shear,
        {"tip": shear, "corner": int(basis.nodal_dofs[0, -1]), "work": lambda P: P * shear},
        fixed=basis.get_dofs(lambda x: x[0] == 0).all(),
    )


def at(zones):
    return {"t": 0.2, "P": 1e4} | {f"E{k}": 3e10 * (1 + k / 10) for k in range(zones)}


def test_the_deflection_is_that_of_beam_theory():
    bending, shear = 1e4 * 10**3 / (3 * 3e10 * 0.2 / 12), 1.2 * 1e4 * 10 / (1.5e10 * 0.2)
    assert plate(1).responses(**at(1))["tip"] == pytest.approx(bending + shear, rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_four_gradients_agree(method):
    model, point = plate(4), at(4)
    gradient, responses = model.gradient(point, method=method), model.responses(**point)
    assert gradient.to_numpy() == pytest.approx(model.gradient(point).to_numpy(), rel=1e-4, abs=0)
    # Each response is homogeneous in the load, and of degree -1 in the moduli.
    assert (gradient["P"] * 1e4 / responses).tolist() == pytest.approx([1, 1, 2], rel=1e-4)
    moduli = sum(gradient[f"E{k}"] * point[f"E{k}"] for k in range(4))
    assert moduli.tolist() == pytest.approx((-responses).tolist(), rel=1e-4)


def test_the_adjoint_takes_the_same_solves_for_any_number_of_variables():
    def solves(zones, method):
        model = plate(zones)
        model.gradient(at(zones), method=method)
        return model.solves

    assert [solves(zones, "adjoint") for zones in (1, 4, 24)] == [4, 4, 4]
    assert [solves(zones, "direct") for zones in (1, 4, 24)] == [4, 7, 27]


@pytest.mark.parametrize("method", METHODS)
def test_form_with_each_gradient_meets_the_closed_form(method):
    model = plate(1)
    variables = {k: br.Lognormal(mean=v, cov=0.15) for k, v in (at(1) | {"limit": 0.016}).items()}
    factor = model.responses(t=1, P=1, E0=1)["tip"]
    exact = br.form(br.Problem(f"log(limit * t * E0 / P / {factor})", variables))
    found = br.form(br.Problem(model.limit_state("limit - tip", gradient=method), variables))
    assert found.beta == pytest.approx(exact.beta, abs=1e-4)
    assert found.alpha.tolist() == pytest.approx(exact.alpha.tolist(), abs=1e-3)


def test_forms_search_takes_no_more_solves_with_more_variables():
    counts = []
    for zones in (2, 24):
        model, variables = (
            plate(zones),
            {k: br.Lognormal(mean=v, cov=0.1) for k, v in at(zones).items()},
        )
        br.form(br.Problem(model.limit_state("0.009 - tip"), variables), check=False)
        counts.append(model.solves)
    assert counts[1] <= counts[0] + 4 < 30


def test_the_adjoint_of_an_unsymmetric_matrix_and_stated_derivatives():
    def stiffness(a, b):
        return sparse.csr_array([[4 * a, b], [-1.0, 3.0]])

    stated = {"a": np.array([[4.0, 0], [0, 0]])}
    model = LinearModel(stiffness, [1.0, 2.0], {"u": 0}, stiffness_derivatives=stated)
    # u = (3 - 2 b) / (12 a + b)
    assert model.gradient({"a": 1, "b": 1}).loc["u"].tolist() == pytest.approx(
        [-12 / 169, -27 / 169]
    )


def test_a_model_without_equilibrium_gives_no_number():
    with pytest.raises(br.BayesrelError, match="singular"):
        LinearModel(lambda k: k * np.array([[1, -1], [-1, 1]]), [0, 1], {"u": 1})(k=3)
    with pytest.raises(br.BayesrelError, match="negative"):
        LinearModel(lambda k: [[k]], [1], {"u": 0})(k=-3)
    with pytest.raises(br.EvaluationError, match="the load must be a vector of 1"):
        LinearModel(lambda k: [[k]], [1, 2], {"u": 0})(k=3)


def test_a_buckled_model_is_not_safe():
    def column(**options):
        return LinearModel(lambda P: [[2 - P, -1], [-1, 2 - P]], [1, 1], {"u": 1}, **options)

    assert column()(P=0.9) == pytest.approx(10)
    with pytest.raises(br.BayesrelError, match="buckling"):
        column()(P=1.01)
    assert column(stable=False)(P=1.01) == pytest.approx(-100)


def test_displacements_and_the_gradient_share_one_factorisation():
    springs = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    model = LinearModel(lambda k: k * springs, [0, 0, 6], {"tip": 2}, fixed=[0])
    assert model.displacements(k=3).tolist() == pytest.approx([0, 2, 4])
    assert model.gradient({"k": 3}).loc["tip", "k"] == pytest.approx(-4 / 3)
    assert model.factorizations == 1
