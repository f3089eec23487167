"""Zero-offset rays and NMO ellipses."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    REFERENCE,
    THREE_MODES,
    aligned,
    assert_same_numbers,
    central_differences,
    model,
    table,
)
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxmoveout as jm

COLUMNS = ["tau0", "p1", "p2", "w11", "w12", "w22"]
NAMES = sorted(path.name.split(".")[0] for path in REFERENCE.glob("*.picks.csv"))
# x1 lies in the dip plane, as equations 10-20 of Liu and Tsvankin (2019) need.
SYMMETRIC = jm.Model(
    [aligned(2.0, 1.0, (0.22, 0.15, 0.15, 0.05, 0.2, 0.05), 40.0, jm.Plane(1.0, 30.0, 40.0))]
)


def flat(picks):
    return jnp.concatenate([picks.tau0.ravel(), picks.p.ravel(), picks.w.ravel()])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.quick
def test_reference_picks(name):
    expected = table(f"{name}.picks")
    found = jm.predict(model(name), expected)
    for column in COLUMNS:
        assert_allclose(found[column], expected[column], atol=1e-7, rtol=0)


@pytest.mark.quick
def test_equations_10_to_20_of_liu_and_tsvankin():
    picks, cos = jm.zero_offset(SYMMETRIC, 0.0, 0.0, 1, THREE_MODES), np.cos(np.radians(30))
    vs1 = np.sqrt(1.4 / 1.1)
    axial = np.array([2.0, vs1, 1.0])
    strike = axial * np.sqrt(1 + 2 * np.array([0.15, (2 / vs1) ** 2 * (0.22 - 0.15), 0.2]))
    dip = axial * np.sqrt(1 + 2 * np.array([0.05, 0.05, 4 * (0.15 - 0.05)])) / cos
    assert_allclose(jm.nmo_velocity(picks.w, 130.0), strike, atol=1e-10, rtol=0)
    assert_allclose(jm.nmo_velocity(picks.w, 40.0), dip, atol=1e-10, rtol=0)
    assert_allclose(np.hypot(*picks.p.T), 0.5 / axial, atol=1e-12)
    assert_allclose(picks.tau0, cos / axial, atol=1e-12)


def test_closed_forms_give_the_layer_back():
    picks = jm.zero_offset(SYMMETRIC, 0.0, 0.0, 1, THREE_MODES)
    assert_same_numbers(jm.layer_from_three_modes(*picks[:3]), SYMMETRIC.layers[0], 1e-10)
    level = jm.zero_offset(
        SYMMETRIC.with_layer(0, bottom=jm.Plane(1.0, 0.0, 0.0)), 0.0, 0.0, 1, THREE_MODES
    )
    found = jm.layer_from_two_dips(level.w[0], picks.tau0[0], picks.p[0], picks.w[0])
    assert_allclose(jax.tree.leaves(found), [2.0, 1.0, 0.15, 0.05, 40.0, 1.0, 30.0, 40.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layer", "modes"),
    [
        (jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0, 0.0, 0.0)), ["P", "S1", "SH"]),
        (
            jm.Layer(jm.TI(2.0, 1.0, 0.2, 0.1, 0.1, 0.0, 0.0), jm.Plane(1.0, 0.0, 0.0)),
            ["P", "SV", "SH"],
        ),
        (model("tor_single").layers[0], THREE_MODES),
    ],
    ids=["isotropic", "flat VTI", "orthorhombic"],
)
def test_jacobians_in_both_modes(layer, modes):
    x, rebuild = ravel_pytree(jm.Model([layer]))

    def picks(x):
        return flat(jm.zero_offset(rebuild(x), 0.1, 0.2, 1, modes))

    expected = central_differences(jax.jit(picks), x)
    for jacobian in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(jacobian(picks))(x), expected, atol=2e-7, equal_nan=False)


@pytest.mark.slow
def test_second_derivatives_through_nested_roots():
    earth = model("vti_three")

    def w11(x):
        return jm.zero_offset(earth.with_layer(0, vp0=x[0], epsilon=x[1]), 0.0, 0.0, 2).w[0, 0]

    x, gradient = np.array([1.0, 0.08]), jax.jit(jax.grad(w11))
    assert_allclose(jax.jit(jax.jacrev(gradient))(x), central_differences(gradient, x), atol=1e-7)


@given(st.floats(-360, 360))
def test_turning_a_model_turns_its_picks(angle):
    earth, turned = model("tor_three"), model("tor_three")
    for index, layer in enumerate(earth.layers):
        bottom = replace(layer.bottom, azimuth=layer.bottom.azimuth + angle)
        turned = turned.with_layer(index, bottom=bottom, x1_azimuth=layer.medium.x1_azimuth + angle)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn, cmp = np.array([[cos, -sin], [sin, cos]]), np.array([0.3, -0.2])
    before = jax.device_get(jm.zero_offset(earth, *cmp, 3, THREE_MODES))
    after = jm.zero_offset(turned, *turn @ cmp, 3, THREE_MODES)
    assert_same_numbers(
        after[:3], (before.tau0, before.p @ turn.T, turn @ before.w @ turn.T), 1e-10
    )


@pytest.mark.slow
def test_lost_rays_have_a_status_and_leave_other_rays_alone():
    def lane(numbers):
        vp0, depth, gamma1 = numbers
        top = jm.Layer(jm.Isotropic(vp0, vp0 / 2), jm.Plane(1.0))
        below = aligned(
            2.0, 1.0, (0.1, 0.1, 0.0, 0.0, gamma1, 0.0), 0.0, jm.Plane(depth, 35.0, 0.0)
        )
        return jm.zero_offset(jm.Model([top, below]), 0.0, 0.0, 2, "S1")

    def total(shift, lanes):
        picks = jax.vmap(lane)(lanes + shift[None])
        return jnp.nansum(picks.tau0) + jnp.nansum(picks.w), picks

    evaluate, good = jax.jit(jax.grad(total, has_aux=True)), [1.8, 2.0, 0.1]
    gradient, picks = evaluate(
        np.zeros(3), np.array([good, [5, 2, 0.1], [1.8, 0.5, 0.1], [1.8, 2, 0]])
    )
    names = [jm.Status(code).name for code in picks.status.tolist()]
    assert names == ["OK", "POST_CRITICAL", "CROSSED_INTERFACES", "SHEAR_SINGULARITY"]
    assert np.isnan(picks.tau0[1:]).all()
    alone, sound = evaluate(np.zeros(3), np.array([good] * 4))
    assert_allclose(4 * gradient, alone, equal_nan=False)
    assert picks.tau0[0] == sound.tau0[0]


def test_dix_both_ways_over_flat_layers():
    earth = model("tor_three")
    earth = jm.Model(
        [replace(layer, bottom=jm.Plane(layer.bottom.depth, 0.0, 0.0)) for layer in earth.layers]
    )
    picks = jm.zero_offset(earth, 0.0, 0.0, [1, 2, 3])
    own = jnp.stack([jm.layer_ellipse(layer.medium, np.zeros(2)) for layer in earth.layers])
    assert_allclose(jm.effective_ellipses(picks.tau0, own), picks.w, atol=1e-12)
    assert_allclose(jm.interval_ellipses(picks.tau0, picks.w), own, atol=1e-12)
    assert_allclose(jm.ellipse_axes(own[0]), [2 * np.sqrt(1.3), 2 * np.sqrt(1.1), 100.0])


@given(st.floats(1.0, 3.0), st.floats(1.01, 2.0), st.floats(1.0, 179.0))
def test_axes_of_an_ellipse(slow, ratio, azimuth):
    w = jm.ellipse_from_axes(ratio * slow, slow, azimuth)
    assert_allclose(jm.ellipse_axes(w), [ratio * slow, slow, azimuth])
    assert_allclose(jm.nmo_velocity(w, np.array([azimuth, azimuth + 90])), [ratio * slow, slow])


def test_a_cylinder_cuts_the_surface_in_the_reference_ellipse():
    layer, picks = model("tor_single").layers[0], table("tor_single.picks")
    medium, (dip, azimuth) = (
        replace(layer.medium, tilt=30.0, tilt_azimuth=20.0),
        np.radians([30, 20]),
    )
    normal = np.array([np.sin(dip) * np.cos(azimuth), np.sin(dip) * np.sin(azimuth), -np.cos(dip)])
    cylinder = jax.jit(jm.nmo_cylinder)(medium, normal)
    w = jm.cylinder_section(cylinder)
    assert_allclose(
        [w[0, 0], w[0, 1], w[1, 1]], [picks[name][0] for name in COLUMNS[3:]], atol=1e-7
    )
    oblique = jm.cylinder_section(cylinder, 20.0, 70.0)
    assert_allclose(jm.cylinder_from_section(oblique, normal, 20.0, 70.0), cylinder, atol=1e-12)


def test_a_curved_cmp_line_over_an_isotropic_layer():
    """The time along a circular line follows from the mirror image of the source."""
    normal, tau0, speed, radius, half = np.array([0.0, 0.6, -0.8]), 0.5, 2.0, 1.5, 1e-3
    source, receiver = (
        radius * np.array([np.sin(a), 1 - np.cos(a), 0]) for a in (-half / radius, half / radius)
    )
    mirrored = source - 2 * (source @ normal + tau0 * speed) * normal
    expected = 2 * half / np.sqrt(((receiver - mirrored) ** 2).sum() / speed**2 - 4 * tau0**2)
    cylinder = (np.eye(3) - np.outer(normal, normal)) / speed**2
    found = jm.crooked_line_velocity(cylinder, tau0, normal / speed, [1, 0, 0], [0, 1 / radius, 0])
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["tor_three", "vti_curved"])
def test_interfaces_are_rebuilt_from_reference_times_and_slopes(name):
    earth, picks = model(name), table(f"{name}.picks")
    blank = jm.Model(
        [replace(a, bottom=jax.tree.map(np.zeros_like, a.bottom)) for a in earth.layers]
    )
    slopes = np.c_[picks["p1"], picks["p2"]]
    found = jm.rebuild_interfaces(
        blank, picks["x"], picks["y"], picks["reflector"], picks["tau0"], slopes, picks["mode"]
    )
    assert_same_numbers(found, earth, 1e-4 if name == "vti_curved" else 1e-7)
