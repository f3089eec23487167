"""Rays through fields and folded layers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import PICK_KEYS, TIME_KEYS, central_differences, model, table
from numpy.testing import assert_allclose

import jaxmoveout as jm

slow = pytest.mark.slow
CASES = [
    "lens.times",
    "lens.picks",
    *(pytest.param(one, marks=slow) for one in ("fold.times", "fold.picks", "tor.times")),
]


def errors(case, **changes):
    expected = table(f"fields/field_{case}")
    found = jm.predict(replace(model(f"fields/field_{case.split('.')[0]}"), **changes), expected)
    return {
        name: np.abs(found[name] - expected[name]).max()
        for name in set(expected) - {*TIME_KEYS, *PICK_KEYS}
    }


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_every_column_of_the_references(case):
    for name, error in errors(case).items():
        assert error < {"time": 2e-5, "tau0": 1e-5}.get(name, 2e-4), name


@slow
def test_errors_fall_in_step_with_the_tolerance():
    coarse, fine = (errors("lens.times", tolerance=one) for one in (1e-4, 1e-6))
    assert coarse["time"] < 1e-4 and fine["time"] < 1e-6
    assert all(fine[name] < coarse[name] / 10 for name in coarse)


@pytest.mark.slow
def test_a_linear_squared_slowness_gives_its_closed_form():
    """With 1/v² = a + b·z and q = √(1/v² − p²), one way down takes x = 2·p·Δq/b and
    t = p·x + 2·Δq³/(3·b).
    """
    a, b, p = 0.25, -0.08, np.linspace(0, 0.3, 7)
    z = np.linspace(-0.2, 1.7, 96)
    rock = jm.fit_fields(lambda x, y, z: (a + b * z) ** -0.5, 0.1, z=z).model
    q = np.sqrt(a + b * np.array([[0], [1.5]]) - p**2)
    x = 2 * p * (q[1] - q[0]) / b
    ends = np.c_[x, 0 * x]
    found = jm.two_point(rock.with_layer(0, bottom=jm.Plane(1.5)), -ends, ends, 1)
    assert_allclose(
        found.time, 2 * (p * x + 2 * (q[1] ** 3 - q[0] ** 3) / (3 * b)), atol=2e-5, rtol=0
    )
    assert_allclose(found.receiver_slope[:, 0], p, atol=2e-5, rtol=0)


@slow
def test_a_vsp_needs_no_bottom_under_a_field():
    """Straight down through v = 2 + 0.5·z, the time is 2·ln(1 + z/4)."""
    depths = np.array([0.3, 1.0, 2.5])
    rock = jm.fit_fields(lambda x, y, z: 2 + 0.5 * z, 0.5, z=np.linspace(0, 3, 31)).model
    found = jm.predict(rock, dict(sx=0.0, sy=0.0, rx=0.0, ry=0.0, rz=depths, mode="P"))
    assert_allclose(found["time"], 2 * np.log(1 + depths / 4), atol=2e-5, rtol=0)
    with pytest.raises(jm.InputError, match="layer1 has no bottom"):
        jm.zero_offset(rock, 0.0, 0.0, 1)


@slow
def test_a_linear_field_on_a_turned_grid_gives_the_rays_of_a_gradient():
    k, turn = np.array([0.08, -0.05, 0.5]), np.radians(25.0)
    u, v, z = np.meshgrid(*np.linspace([-6, -6, -1], [6, 6, 4], 11).T, indexing="ij")
    x, y = u * np.cos(turn) - v * np.sin(turn), u * np.sin(turn) + v * np.cos(turn)
    linear = jm.Field(k[0] * x + k[1] * y + k[2] * z, (-6, 6), (-6, 6), (-1, 4), 25.0)
    top, rock = (
        jm.Layer(jm.Isotropic(1.8, 0.9), jm.Plane(0.4, 3.0)),
        jm.TI(2.0, 1.0, 0.2, 0.1, 0.1, 20.0, 70.0),
    )
    bottom, (source, receiver) = (
        jm.Plane(1.6, 10.0, 40.0),
        np.random.default_rng(0).uniform(-0.8, 0.8, (2, 12, 2)),
    )
    modes = ["P", "P", "SH"] * 4, ["P", "SV", "SH"] * 4
    expected, found = (
        jm.two_point(jm.Model([top, jm.Layer(rock, bottom, **varied)]), source, receiver, 2, *modes)
        for varied in (dict(kx=k[0], ky=k[1], kz=k[2]), dict(field={"vp0": linear}))
    )
    assert not np.any(expected.status)
    assert_allclose(found.time, expected.time, atol=2e-5, rtol=0)
    assert_allclose(found.point, expected.point, atol=2e-4, rtol=0)


def bumpy(controls):
    field = jm.Field(controls.reshape(3, 1, 2), (-1.0, 1.0), z_range=(0.0, 1.0))
    layer = jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0, 5.0), field={"vp0": field})
    return jm.Model([layer], tolerance=1e-7)


@slow
def test_first_and_second_derivatives_over_controls_under_jit_and_vmap():
    def time(controls):
        return jm.two_point(bumpy(controls), [-0.6, 0.1], [0.8, 0.3], 1).time

    controls = 0.1 * np.random.default_rng(0).normal(size=6)
    both = jax.jit(
        jax.vmap(lambda x, dx: jax.jvp(jax.value_and_grad(time), (x,), (dx,)), (0, None))
    )

    def at(x):
        return both(jnp.stack([x, 0 * x]), jnp.eye(6)[2])

    (_, gradient), (_, curvature) = at(controls)
    assert_allclose(
        gradient[0], central_differences(lambda x: at(x)[0][0][0], controls, 1e-4), atol=2e-6
    )
    assert_allclose(
        curvature[0], central_differences(lambda x: at(x)[0][1][0], controls, 1e-4)[:, 2], atol=1e-5
    )
    assert np.abs(curvature[0]).max() > 1e-2


@pytest.mark.parametrize("varied", ["a field of epsilon", "a fold"])
def test_what_needs_homogeneous_rock_refuses_by_name(varied):
    layer = jm.Layer(jm.TI(2.0, 1.0), jm.Plane(1.0), field={"epsilon": jm.Field([[[0.1]]])})
    if varied == "a fold":
        layer = jm.Layer(jm.TI(2.0, 1.0), jm.Polynomial([[1.0], [0.0], [0.1]]), aligned=True)
    with pytest.raises(jm.InputError, match=f"layer1 has {varied}"):
        jm.effective_moveout(jm.Model([layer]))
    with pytest.raises(jm.InputError, match=f"layer1 has {varied}"):
        jm.predict(jm.Model([layer]), dict(layer=1, mode="P"))
