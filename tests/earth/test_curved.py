"""Curved interfaces, topography, blocks and paths."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from common import assert_same_numbers, central_differences, model, table
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import jaxmoveout as jm

ROCK = jm.Isotropic(2.0, 1.0)


def test_zero_curvature_gives_the_plane_reference():
    earth, expected = model("vti_three"), table("vti_three.picks")
    for index, layer in enumerate(earth.layers):
        slope, azimuth = np.tan(np.radians(layer.bottom.dip)), np.radians(layer.bottom.azimuth)
        depth, east, north = layer.bottom.depth, slope * np.cos(azimuth), slope * np.sin(azimuth)
        nodes = np.linspace(-1, 1, 4)
        spline = jm.Spline(depth + east * nodes[:, None] + north * nodes, (-1, 1), (-1, 1))
        earth = earth.with_layer(
            index, bottom=spline if index else jm.Polynomial([[depth, north], [east, 0]])
        )
    found = jm.predict(earth, expected)
    for column in "tau0", "p1", "p2", "w11", "w12", "w22":
        assert_allclose(found[column], expected[column], atol=1e-7)


def test_a_spline_is_scipys_within_its_grid():
    controls, x = np.random.default_rng(0).uniform(1, 2, 7), np.linspace(1, 5, 50)
    found = jm.interface_depth(jm.Spline(controls[:, None], (0.0, 6.0)), x, 0.3)
    assert_allclose(found, BSpline(np.arange(-2, 9), controls, 3)(x))


@pytest.mark.slow
def test_gradients_over_interface_coefficients():
    earth = model("vti_curved")

    def measure(x):
        bent = earth.with_layer(0, bottom=jm.Polynomial(x[:9].reshape(3, 3)))
        picks = jm.zero_offset(
            bent.with_layer(1, bottom=jm.Polynomial(x[9:].reshape(3, 3))), 0.3, -0.2, 2
        )
        return picks.tau0 + picks.p.sum() + picks.w.sum()

    x = np.ravel([layer.bottom.polynomial for layer in earth.layers])
    both = jax.jit(jax.value_and_grad(measure))
    assert_allclose(both(x)[1], central_differences(lambda x: both(x)[0], x), atol=1e-7)


@pytest.mark.slow
def test_a_syncline_that_focuses_at_the_surface_is_a_caustic():
    def status(curvature):
        bowl = jm.Polynomial(np.array([[1.0], [0.0], [-curvature / 2]]))
        return jm.zero_offset(jm.Model([jm.Layer(ROCK, bowl)]), 0.0, 0.0, 1).status

    assert [status(0.5), status(1.0), status(2.0)] == [
        jm.Status.OK,
        jm.Status.CAUSTIC,
        jm.Status.CAUSTIC,
    ]


def test_topography_changes_the_ellipse_as_the_mirror_image_says():
    """On z = c·x², t² = (x² + 4·(depth − c·x²/4)²)/V² for the offset x."""
    hill = jm.Model(
        [jm.Layer(ROCK, jm.Plane(1.0))], surface=jm.Polynomial(np.array([[0.0], [0.0], [0.1]]))
    )
    assert_allclose(jm.zero_offset(hill, 0.0, 0.0, 1).w, np.diag([0.8 / 4, 1 / 4]), atol=1e-12)


def test_paths_reach_a_fault_and_change_mode():
    earth = jm.Model(
        [
            jm.Layer(ROCK, jm.Plane(1.0), name="cover"),
            jm.Layer(jm.Isotropic(3.0, 1.5), jm.Plane(2.0)),
        ],
        blocks={"salt": jm.Block(jm.Isotropic(4.0, 2.0))},
        interfaces={"fault": jm.Plane(0.8, 60.0, 0.0)},
        paths=[
            jm.Path("fault", ["cover"], ["fault"]),
            jm.Path("salt", ["cover", "salt"], ["cover.bottom", "layer2.bottom"], ["*", "SV"]),
        ],
    )
    picks = jm.zero_offset(earth, 0.0, 0.0, ["fault", "salt", "2"])
    assert_allclose(picks.tau0, [0.8 * 0.5 / 2, 1 / 2 + 1 / 2, 1 / 2 + 1 / 3])
    assert_allclose(
        jm.nmo_velocity(picks.w, 0.0), [2 / 0.5, 2.0, np.sqrt((2 + 3) / (1 / 2 + 1 / 3))]
    )
    with pytest.raises(jm.InputError, match="did you mean 'fault'"):
        jm.zero_offset(earth, 0.0, 0.0, "falt")


def test_map_coordinates_cost_no_precision():
    earth, origin = model("vti_three"), np.array([512.25, 6123.5])
    far = jm.zero_offset(replace(earth, origin=origin), *origin + 0.125, 3)
    assert far.status == jm.Status.OK
    assert_same_numbers(far[:3], jm.zero_offset(earth, 0.125, 0.125, 3)[:3], 1e-13)
