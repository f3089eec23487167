"""The ray functions within a user's own JAX program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import new_programs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.numerics.angles import cos_sin


def flat(vp0, depth=1.5):
    return jm.Model([jm.Layer(jm.Isotropic(vp0, 1.0), jm.Plane(depth))])


@pytest.mark.slow
def test_predict_takes_a_traced_model_and_traced_positions():
    def time(vp0, half):
        rows = dict(sx=-half, sy=0.0, rx=half, ry=[0.0, 0.0], reflector=1, down="P", up="P")
        found = jm.predict(flat(vp0), rows)
        return found["time"].sum(), found

    slopes, found = jm.jit(jax.grad(time, (0, 1), has_aux=True))(2.0, 2.0)
    assert_allclose(slopes, [-2.5, 1.6])
    assert_allclose(found["point_z"], 1.5)
    assert found["status"].tolist() == [jm.Status.OK] * 2
    wells = dict(well_x=0.0, well_y=0.0, reflector=1)
    depths = jax.vmap(lambda z: jm.predict(flat(2.0, z), wells)["depth"])(jnp.array([1.0, 2.0]))
    assert_allclose(depths, [[1.0], [2.0]])


@pytest.mark.quick
def test_jit_compiles_once_for_each_shape_and_static_value():
    power = jm.jit(lambda x, n, scale=1.0: scale * x ** int(n), static_argnames="n")
    assert power(2.0, 3) == 8 and power(2.0, n=2, scale=3.0) == 12
    with new_programs() as seen:
        assert power(3.0, 3) == 27
    assert seen == [] and jax.grad(power)(2.0, 3) == 12


@given(st.floats(-1000, 1000))
def test_the_kernels_cosine_and_sine_are_exact_to_rounding(degrees):
    found, slopes = jax.jvp(cos_sin, (degrees,), (180 / np.pi,))
    cos, sin = np.cos(np.radians(degrees % 360)), np.sin(np.radians(degrees % 360))
    assert_allclose([*found, *slopes], [cos, sin, -sin, cos], atol=3e-15, rtol=0)
