import csv

import jax
import numpy as np
import pytest
from common import THREE_MODES, central_differences, christoffel, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm

NORMALS = np.random.default_rng(0).standard_normal((200, 3))
SHALE = jm.TI(2.0, 1.0, 0.2, 0.1, 0.15, 25.0, 40.0)
FRACTURED = jm.Orthorhombic(2.4, 1.2, 0.3, 0.25, 0.08, -0.08, -0.1, 0.18, 0.05, 30.0, 20.0, 70.0)
ratio = st.floats(-0.1, 0.25)


@pytest.mark.parametrize("medium", [SHALE, FRACTURED, model("triclinic").layers[1].medium])
def test_waves_agree_with_an_eigensolver(medium):
    for mode, speed, motion, group in zip(
        THREE_MODES, *christoffel(jm.stiffness(medium), NORMALS), strict=True
    ):
        assert_allclose(jm.phase_velocity(medium, NORMALS, mode), speed, atol=1e-10)
        assert_allclose(jm.group_velocity(medium, NORMALS, mode), group, atol=1e-8)
        alike = (np.asarray(jm.polarization(medium, NORMALS, mode)) * motion).sum(1)
        assert_allclose(np.abs(alike), 1, atol=1e-8)


def test_sh_is_elliptical_about_the_tilted_axis():
    tilt, azimuth = np.radians([25.0, 40.0])
    axis = [-np.sin(tilt) * np.cos(azimuth), -np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]
    cos = NORMALS @ axis / np.linalg.norm(NORMALS, axis=1)
    assert_allclose(jm.phase_velocity(SHALE, NORMALS, "SH") ** 2, 1 + 0.3 * (1 - cos**2))


def test_parameters_of_the_standard_fractured_model():
    """Schoenberg and Helbig (1997), as converted by Tsvankin (1997)."""
    c = np.diag([9, 9.84, 5.9375, 2, 1.6, 2.182])
    c[0, 1], c[0, 2], c[1, 2] = 3.6, 2.25, 2.4
    found = jax.tree.leaves(jm.tsvankin_parameters(c))
    assert_allclose(
        found, [2.437, 1.265, 0.329, 0.258, 0.083, -0.078, -0.106, 0.182, 0.0455], atol=1e-3
    )


@given(st.tuples(*[ratio] * 7))
def test_parameters_come_back_from_their_stiffness(ratios):
    found = jm.tsvankin_parameters(jm.stiffness(jm.Orthorhombic(3.0, 1.4, *ratios)))
    assert_allclose(jax.tree.leaves(found), [3.0, 1.4, *ratios], atol=1e-12)
    found = jm.thomsen_parameters(jm.stiffness(jm.TI(3.0, 1.4, *ratios[:3])))
    assert_allclose(jax.tree.leaves(found), [3.0, 1.4, *ratios[:3]], atol=1e-12)


@pytest.mark.parametrize("mode", THREE_MODES)
@pytest.mark.parametrize("upgoing", [False, True])
def test_vertical_slowness_solves_christoffel_and_has_its_derivatives(mode, upgoing):
    def at(p):
        return jm.vertical_slowness(FRACTURED, p, mode, upgoing)

    p = np.array([0.1, -0.15])
    slowness = np.append(p, at(p).q)
    speeds, _, group = christoffel(jm.stiffness(FRACTURED), slowness[None])
    assert speeds[THREE_MODES.index(mode), 0] * np.linalg.norm(slowness) == pytest.approx(
        1, abs=1e-12
    )
    assert (group[THREE_MODES.index(mode), 0, 2] < 0) == upgoing
    assert_allclose(at(p).gradient, central_differences(lambda p: at(p).q, p), atol=1e-7)
    assert_allclose(at(p).hessian, central_differences(lambda p: at(p).gradient, p), atol=1e-6)


def test_a_check_shot_in_tilted_elliptical_rock():
    """Group velocity of an ellipse: 1/V² = cos²/v0² + sin²/v90², at the angle from its axis."""
    medium, tilt = jm.TI(2.0, 1.0, 0.2, 0.2, 0.1, 30.0, 10.0), np.radians(30)
    for mode, v0, stretch in ("P", 2.0, 1.4), ("SH", 1.0, 1.2):
        expected = v0 / np.sqrt(np.cos(tilt) ** 2 + np.sin(tilt) ** 2 / stretch)
        assert jm.vertical_velocity(medium, mode) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("medium", "cause"),
    [
        (jm.Isotropic(2.0, 1.9), "positive definite"),
        (jm.TI(2.0, 1.0, -0.6), "epsilon"),
        (jm.TI(2.0, 1.0, 0.1, -0.45), "delta"),
        (jm.Anisotropic(-np.eye(6)), "positive definite"),
    ],
)
@pytest.mark.quick
def test_an_unstable_medium_is_refused_with_its_layer(medium, cause):
    layers = [jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0)), jm.Layer(medium, jm.Plane(2.0))]
    with pytest.raises(jm.InputError, match=f"layer2.*{cause}"):
        jm.zero_offset(jm.Model(layers), 0.0, 0.0, 1)


def test_thomsens_rocks_have_velocities_or_are_refused(public_data):
    with (public_data / "rocks" / "thomsen1986_table1.csv").open() as file:
        rocks = list(csv.DictReader(file))
    assert len(rocks) == 58
    for rock in rocks:
        speeds = (float(rock[name]) / 1000 for name in ("vp0_m_s", "vs0_m_s"))
        medium = jm.TI(
            *speeds, *(float(rock[name]) for name in ("epsilon", "delta", "gamma")), 0.0, 0.0
        )
        try:
            jm.check_model(jm.Model([jm.Layer(medium)]))
        except jm.InputError:
            assert np.linalg.eigvalsh(jm.stiffness(medium))[0] <= 0, rock["sample"]
            continue
        expected = christoffel(jm.stiffness(medium), NORMALS)[0]
        found = [jm.phase_velocity(medium, NORMALS, mode) for mode in THREE_MODES]
        assert_allclose(found, expected, atol=1e-7, err_msg=rock["sample"])
