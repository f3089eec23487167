"""False minima, rival ones, and fits that end at an edge."""

import numpy as np
import pytest
from common import PAPERS_NOISE, THREE_MODES, aligned, at_origin, command, isotropic_start, model
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxmoveout as jm
from jaxmoveout.studies.vti.planes import plane_problems

THREE = model("tor_three")


@pytest.mark.slow
def test_isotropic_starts_end_as_low_as_the_truth():
    shots = dict(layer=[[1], [2], [3]], mode=THREE_MODES)
    noise = f"{PAPERS_NOISE},vertical_velocity=0.58%"
    problem = jm.Problem(THREE, at_origin(3), shots, noise=noise)
    near, far = (
        jm.ensemble(problem, 16, start=start, progress=False)
        for start in (None, isotropic_start(THREE, 1.2))
    )
    assert far["converged"].all()
    assert (far["chi2"] < near["chi2"] + 0.5).all()


def two_faced_layer():
    """Both SV waves have an NMO velocity of √1.8, and both SH waves √1.4. With the two exchanged,
    and c44 with c55, the picks are the same. Then γ1 and γ2 are 0.4 and 0.22, in some order.
    """
    ratios = 0.15 + (1.8 - 1.25) / 8, 0.05 + (1.8 - 1) / 8, 0.15, 0.05, 0.2, 0.06
    return jm.Model([aligned(2.0, 1.0, ratios, 10.0, jm.Plane(1.0, 25.0, 20.0))])


@pytest.mark.quick
def test_a_minimum_that_fits_as_well_is_reported_beside_the_best(tmp_path):
    truth = two_faced_layer()
    jm.write_model(tmp_path / "start.toml", truth)
    jm.write_table(tmp_path / "picks.csv", jm.predict(truth, at_origin(1)))
    words = "invert", tmp_path / "start.toml", tmp_path / "picks.csv"
    found = command(*words, "--json", "-o", tmp_path / "fit.toml").json
    (other,) = found["alternatives"]
    gammas = [
        sorted(one["parameters"][f"layer1.gamma{n}"]["value"] for n in "12")
        for one in (found, other)
    ]
    assert_allclose(gammas, [[0.06, 0.2], [0.22, 0.4]], atol=1e-4)
    assert other["chi2"] < 1e-4
    for text in found["cautions"][0], command(*words).out, (tmp_path / "fit.toml").read_text():
        assert "Another model fits about as well" in text


@pytest.mark.quick
def test_one_that_fits_badly_is_not():
    truth = two_faced_layer().with_layer(0, epsilon1=0.35)
    result = jm.invert(jm.Problem(isotropic_start(truth, 1.2), jm.predict(truth, at_origin(1))))
    assert result.alternatives == [] and result.cautions == []


def test_held_delta3_decides_the_labelling_from_an_isotropic_start():
    top = aligned(2.0, 1.0, (0.05, 0.25, 0.0, 0.1, 0.03, 0.18), 20.0, jm.Plane(1.0, 25.0, 200.0))
    truth = jm.Model([top, THREE.layers[1]])
    result = jm.invert(jm.Problem(isotropic_start(truth, 1.2), jm.predict(truth, at_origin(2))))
    assert result.values["layer1.gamma2"] == pytest.approx(0.18, abs=1e-4)


def test_a_fit_slides_along_the_edge_of_physical_rock():
    """The data ask for (ε, δ) = (−0.3, 0.2), where c13² > c33·(c11 − c66)."""

    def margin(x):
        c13 = np.sqrt(3 * (3 + 8 * x[1])) - 1
        return 4 * (4 * (1 + 2 * x[0]) - 1) - c13**2

    def ratios(one):
        medium = one.layers[0].medium
        return [medium.epsilon, medium.delta]

    asked = np.array([-0.3, 0.2])
    edge = minimize(
        lambda x: ((x - asked) ** 2).sum(), [0, 0], constraints=dict(type="ineq", fun=margin)
    )
    start = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.0, -0.2), jm.Plane(1.0))])
    free = jm.Constraints(free=["*.epsilon", "*.delta"])
    result = jm.invert(jm.Problem(start, jm.Measurements(ratios, asked, 0.1), constraints=free))
    assert result.converged
    assert_allclose(ratios(result.model), edge.x, atol=2e-3)
    assert any("layer1 lies at the edge of physical rock" in text for text in result.cautions)


def test_the_vti_papers_first_table_does_not_stall():
    assert jm.ensemble(plane_problems()[1], 48, progress=False)["converged"].all()


def test_a_row_that_stops_a_fit_is_named():
    """The first reflector asks for a slow second layer, which leaves the steep one with no ray."""
    layers = [jm.Layer(jm.Isotropic(3.0, 1.5), jm.Plane(1.0))]
    start = jm.Model([*layers, jm.Layer(jm.Isotropic(2.9, 1.0), jm.Plane(300.0, 60.0))])
    picks = dict(
        x=0.0, y=0.0, reflector=[1, 2], mode="P", tau0=[1 / 3, 1.0], sigma_tau0=[1e-3, 1e9]
    )
    shots = dict(layer=2, mode="P", vertical_velocity=2.0, sigma_vertical_velocity=0.2)
    problem = jm.Problem(start, picks, shots, constraints=jm.Constraints(free=["layer2.vp0"]))
    with pytest.warns(jm.InputWarning, match="did not converge"):
        result = jm.invert(problem)
    assert result.values["layer2.vp0"] == pytest.approx(3 * np.sin(np.radians(60)), abs=1e-3)
    assert "row 2 is about to vanish" in result.cautions[1]
