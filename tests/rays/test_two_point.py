"""Two-point rays."""

import jax
import numpy as np
import pytest
from common import (
    REFERENCE,
    TIME_KEYS,
    assert_same_numbers,
    central_differences,
    model,
    table,
    trace,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm

NAMES = sorted(path.name.split(".")[0] for path in REFERENCE.glob("*.times.csv"))
RAYS = 64
position = st.tuples(st.floats(-0.8, 0.8), st.floats(-0.8, 0.8))


@pytest.mark.parametrize("name", NAMES)
def test_reference_times(name):
    expected = table(f"{name}.times")
    found = jm.predict(model(name), expected)
    for column in set(expected) - set(TIME_KEYS):
        assert_allclose(found[column], expected[column], atol=1e-8, rtol=0)


@pytest.mark.slow
@given(position, position)
def test_reciprocity(source, receiver):
    there, back = (
        trace("vti_curved", source, receiver, 2, "P", "SV"),
        trace("vti_curved", receiver, source, 2, "SV", "P"),
    )
    assert there.status == 0
    assert_same_numbers(
        there[:4], (back.time, back.receiver_slope, back.source_slope, back.point), 1e-10
    )


def test_small_offsets_give_the_reference_ellipses_over_curved_interfaces():
    picks = table("vti_curved.picks")
    picks = picks.select((picks["reflector"] == 2) & (picks["mode"] == "P"))
    cmp, half = np.c_[picks["x"], picks["y"]], 1e-3 * np.eye(2)
    for step, columns in zip(half, (["w11", "w12"], ["w12", "w22"]), strict=True):
        found = trace("vti_curved", cmp - step, cmp + step, 2)
        row = found.time[:, None] * (found.receiver_slope - found.source_slope) / 4e-3
        assert_allclose(row, np.transpose([picks[name] for name in columns]), atol=1e-6)


def test_rays_converge_out_to_three_depths():
    """In one homogeneous layer a P ray exists wherever both ends lie above the reflector."""
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, RAYS)
    half = 1.5 * np.c_[np.cos(angle), np.sin(angle)]
    for up in "P", "SV", "SH":
        found = trace("vti_converted", -half, half, 1, "P", up)
        assert_allclose(found.receiver, half, atol=1e-10)
    assert trace("vti_converted", [-5.0, 0.0], [1.0, 0.0], 1).status != jm.Status.OK


@pytest.mark.slow
def test_derivatives_over_the_model_and_the_ends():
    earth = model("vti_converted")

    def time(x):
        changed = earth.with_layer(0, epsilon=x[0], bottom=jm.Plane(x[1], x[2], 0.0))
        found = jm.two_point(changed, x[3:], [0.7, 0.2], 1, "P", "SV")
        return found.time, found.source_slope

    x, both = np.array([0.3, 1.0, 15.0, -0.5, 0.1]), jax.jit(jax.value_and_grad(time, has_aux=True))
    (_, slope), gradient = both(x)
    assert_allclose(gradient, central_differences(lambda x: both(x)[0][0], x), atol=1e-8)
    assert_allclose(gradient[3:], slope, atol=1e-12)


@pytest.mark.quick
def test_flat_isotropic_layers_give_snells_closed_form_out_to_grazing():
    speeds, thickness = np.array([3.0, 1.8, 4.0, 2.5, 3.5]), 0.4
    layers = [
        jm.Layer(jm.Isotropic(v, v / 2), jm.Plane(thickness * n)) for n, v in enumerate(speeds, 1)
    ]
    slowness = np.linspace(0, 0.995, 30) / speeds.max()
    offset = time = 0
    for speed in [*speeds, *speeds / 2]:
        cos = np.sqrt(1 - (slowness * speed) ** 2)
        offset, time = offset + thickness * slowness * speed / cos, time + thickness / speed / cos
    found = jm.two_point(jm.Model(layers), [0, 0], np.outer(offset, [0.6, -0.8]), 5, "P", "SV")
    assert_allclose(found.time, time, atol=1e-11, rtol=0)
    assert_allclose(found.receiver_slope, np.outer(slowness, [0.6, -0.8]), atol=1e-11)
    assert found.path.shape == (30, 11, 3)
