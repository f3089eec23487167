from dataclasses import replace

import jax
import numpy as np
import pytest
from common import PAPERS_NOISE, at_origin, model, table
from numpy.testing import assert_allclose

import jaxmoveout as jm

HOLD_VS0 = jm.Constraints(fixed=["*.vs0"])


def figure_3(azimuth):
    top = jm.Layer(jm.TI(2.0, 1.0, 0.15, 0.05), jm.Plane(1.0, 40.0, azimuth))
    return jm.Model([top, jm.Layer(jm.TI(3.0, 1.5, 0.25, 0.1), jm.Plane(3.0, 20.0, 0.0))])


@pytest.mark.slow
def test_singular_values_of_grechka_pech_and_tsvankin():
    """Their Figure 3, as an independent ray tracer gives it."""
    expected = {
        0.0: [1, 0.3010, 0.2209, 0.1186, 0, 0],
        30.0: [1, 0.2852, 0.1952, 0.1146, 0.0247, 0],
        60.0: [1, 0.3049, 0.1976, 0.1216, 0.0336, 0],
        90.0: [1, 0.3545, 0.2531, 0.1240, 0.0159, 0],
    }
    picks = jm.predict(figure_3(30.0), at_origin(2, "P"))
    problem = jm.Problem(figure_3(30.0), picks, constraints=HOLD_VS0, objective="rebuilt")
    found = jm.sweep(problem, list(map(figure_3, expected)), scaled=False)
    assert_allclose(
        found.singular_values / found.singular_values[:, :1], list(expected.values()), atol=1e-3
    )
    assert found.rank.tolist() == [4, 5, 5, 5]


def test_three_vti_layers_leave_one_null_direction_or_three_in_2d():
    earth = model("vti_three")
    section = jm.Model([replace(a, bottom=replace(a.bottom, azimuth=20.0)) for a in earth.layers])
    problem = jm.Problem(
        earth,
        table("vti_three.picks").select(table("vti_three.picks")["mode"] == "P"),
        constraints=HOLD_VS0,
    )
    both = jax.tree.map(lambda *leaves: np.array(leaves), earth, section)
    found = jax.jit(jax.vmap(lambda one: jm.feasibility(problem, one)))(both)
    assert (len(problem.names) - found.rank).tolist() == [1, 3]


def test_delta3_of_an_aligned_layer_is_unresolved():
    problem = jm.Problem(
        model("tor_single").with_layer(0, delta3=0.1), at_origin(1), noise=PAPERS_NOISE
    )
    result = jm.invert(problem)
    assert jm.feasibility(problem).unresolved == result.unresolved == ["layer1.delta3"]
    assert result.std["layer1.delta3"] == np.inf
    assert "unresolved" in str(result) and "unresolved" in result._repr_html_()


@pytest.mark.slow
def test_curved_interfaces_leave_the_vertical_stretch_until_a_velocity_is_known():
    earth = model("vti_curved")
    x, y = np.meshgrid(*[np.linspace(-0.9, 0.9, 4)] * 2)
    picks = jm.predict(earth, dict(x=x.ravel(), y=y.ravel(), reflector=[[1], [2]], mode="P"))
    depth, start = "layer2.bottom.polynomial[0][0]", earth.with_layer(1, vp0=2.1, epsilon=0.1)

    def problem(sigma):
        return jm.Problem(start, picks, constraints=replace(HOLD_VS0, prior={"layer1.vp0": sigma}))

    assert jm.feasibility(problem(1e9)).weakest(1)[0].startswith("vertical stretch")
    known = jm.invert(problem(0.005))
    assert jm.invert(problem(1e9)).std[depth] > 1 > 10 * known.std["layer1.bottom.polynomial[0][0]"]
    assert known.std[depth] < 0.05 * 2.2
    assert known.values[depth] == pytest.approx(2.2, abs=1e-4)
