"""Models on grids, against closed forms."""

import jax
import numpy as np
import pytest
from common import VOIGT
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.media.medium import Medium, MediumKind, Symmetry, Tsvankin
from jaxmoveout.media.registry import MEDIA
from jaxmoveout.media.roles import DELTA, VELOCITY, required
from jaxmoveout.numerics.pytree import pytree

SLOW, MIDDLE, FAST = (jm.Isotropic(vp0, vp0 / 2) for vp0 in (2.0, 3.0, 5.0))


def layered(*media, depths=(1.0, 2.0, 3.0)):
    return jm.Model([jm.Layer(m, jm.Plane(d)) for m, d in zip(media, depths, strict=False)])


def log(model, z, blend=0.0):
    return {name: one[0, 0] for name, one in jax.device_get(jm.grid(model, 0, 0, z, blend)).items()}


def tilted(tilt, azimuth):
    return jm.TI(2.0, 1.0, 0.2, 0.1, None, tilt, azimuth)


def axis(tilt, azimuth):
    tilt, azimuth = np.radians(tilt), np.radians(azimuth)
    return np.array(
        [-np.sin(tilt) * np.cos(azimuth), -np.sin(tilt) * np.sin(azimuth), np.cos(tilt)]
    )


@pytest.mark.quick
def test_gradients_and_interfaces_are_measured_from_the_origin():
    top = jm.Layer(SLOW, jm.Plane(1.0, 45.0, 90.0), kx=0.1, ky=-0.2, kz=0.5, datum=0.3)
    model = jm.Model([top, jm.Layer(FAST, jm.Plane(2.0))], origin=[500.0, 6000.0])
    axes = np.array([-1.0, 0.0, 2.0]), np.array([-0.5, 0.25]), np.arange(-2, 12) / 4
    found = jm.grid(model, axes[0] + 500, axes[1] + 6000, axes[2])
    x, y, z = np.meshgrid(*axes, indexing="ij")
    vp0 = np.where(z < 1 + y, 2 + 0.1 * x - 0.2 * y + 0.5 * (z - 0.3), 5.0)
    assert list(found) == ["vp0", "vs0"]
    assert_allclose([found["vp0"], found["vs0"]], [vp0, vp0 / 2], atol=1e-12)


@pytest.mark.parametrize("blend", [0.0, 0.2])
def test_a_layer_that_is_cut_off_leaves_no_trace(blend):
    z, middle = [0.8, 0.95, 1.0, 1.2], {0.0: [2.0, 5.0], 0.2: [2 + 3 * 5 / 32, 3.5]}[blend]
    for depth in 0.5, 1.0:
        model = layered(SLOW, MIDDLE, FAST, depths=(1.0, depth, 3.0))
        assert_allclose(log(model, z, blend)["vp0"], [2.0, *middle, 5.0])


def test_the_lowest_symmetry_names_the_properties():
    ti = jm.Layer(jm.TI(3.0, 1.5, 0.2, 0.1, 0.05), jm.Plane(2.0, 10.0, 40.0), aligned=True)
    layers = [jm.Layer(SLOW, jm.Plane(1.0)), ti]
    found = {name: one.tolist() for name, one in log(jm.Model(layers), [0.5, 1.5]).items()}
    ratios = dict(epsilon=[0, 0.2], delta=[0, 0.1], gamma=[0, 0.05])
    assert found == dict(vp0=[2, 3], vs0=[1, 1.5], **ratios, tilt=[0, 10], tilt_azimuth=[0, 40])

    layers.append(jm.Layer(jm.Orthorhombic(4.0, 2.0, delta3=0.03, x1_azimuth=25.0), jm.Plane(3.0)))
    found = {name: one.tolist() for name, one in log(jm.Model(layers), [0.5, 1.5, 2.5]).items()}
    assert len(found) == 12 and found["x1_azimuth"] == [0, 0, 25]
    assert found["delta3"] == [0, 0, 0.03]
    for name, values in ratios.items():
        assert found[f"{name}1"] == found[f"{name}2"] == [*values, 0]


def test_a_newly_registered_medium_is_gridded():
    @pytree
    class Elliptical(Medium):
        speed: float = required(VELOCITY)
        ellipticity: float = required(DELTA)

    def described(speed, ellipticity):
        return Tsvankin(speed, speed / 2, *[ellipticity] * 4)

    MEDIA.append(MediumKind(Elliptical, Symmetry.AXIAL, described))
    try:
        found = log(layered(Elliptical(2.0, 0.1)), 0.5)
    finally:
        MEDIA.pop()
    assert found == dict(vp0=2, vs0=1, epsilon=0.1, delta=0.1, gamma=0)


def test_stiffness_is_in_survey_coordinates_and_scales_by_the_square():
    own = np.diag([12.0, 10.0, 9.0, 2.0, 2.25, 3.0]) + np.pad(2 * (1 - np.eye(3)), (0, 3))
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    tensor = np.einsum("ia,jb,kc,ld,abcd", *[turn] * 4, own[VOIGT[:, :, None, None], VOIGT])
    model = layered(SLOW, jm.Anisotropic(own, x1_azimuth=30.0)).with_layer(1, kz=1.0)
    found = log(model, [0.5, 1.5])
    assert len(found) == 23
    assert_allclose([found["vp0"], found["vs0"]], [[2, 4.5], [1, 2.25]])
    assert_allclose([found[name][0] for name in ("c11", "c12", "c44", "c16")], [4, 2, 1, 0])
    for place in np.ndindex(3, 3, 3, 3):
        row, column = sorted([VOIGT[place[:2]] + 1, VOIGT[place[2:]] + 1])
        assert_allclose(found[f"c{row}{column}"][1], 1.5**2 * tensor[place], atol=1e-12)
    rotated = log(layered(jm.Orthorhombic(2.0, 1.0, 0.25, rotation=np.eye(3)[[2, 0, 1]])), 0.5)
    assert_allclose([rotated["c33"], rotated["vp0"]], [[6.0], [2.0]])


@pytest.mark.parametrize(
    "upper, lower, middle",
    [
        (tilted(20.0, 179.0), tilted(20.0, -179.0), (19.9972, 180.0)),
        (SLOW, tilted(30.0, 120.0), (30.0, 120.0)),
        (tilted(None, None), tilted(30.0, 120.0), (15.0, 120.0)),
        (tilted(30.0, None), tilted(-10.0, None), (10.0, None)),
        (tilted(80.0, 0.0), tilted(70.0, 180.0), (95.0, 0.0)),
    ],
)
def test_tilts_blend_as_axes(upper, lower, middle):
    found = log(layered(upper, lower), [0.5, 1.0, 1.5], 0.2)
    for name, expected in zip(("tilt", "tilt_azimuth"), middle, strict=True):
        ends = [getattr(medium, name, None) or 0 for medium in (upper, lower)]
        if expected is not None:
            assert_allclose(found[name][::2], ends, atol=1e-12)
            assert_allclose(abs(found[name][1]), expected, atol=1e-4)


def test_x1_blends_as_a_line_and_only_where_it_matters():
    one, other = (jm.Orthorhombic(2.0, 1.0, 0.1, x1_azimuth=a) for a in (170.0, 20.0))
    found = log(layered(one, other, tilted(None, None)), [0.5, 1.0, 2.05, 2.5], 0.2)
    assert_allclose(found["x1_azimuth"] % 180, [170, 5, 20, 0])


@given(*[st.floats(-89, 89), st.floats(-360, 360)] * 2)
def test_the_axis_on_an_interface_bisects_those_of_its_layers(tilt1, azimuth1, tilt2, azimuth2):
    found = log(layered(tilted(tilt1, azimuth1), tilted(tilt2, azimuth2)), 1.0, 0.2)
    mean = axis(found["tilt"][0], found["tilt_azimuth"][0])
    one, other = axis(tilt1, azimuth1), axis(tilt2, azimuth2)
    assert_allclose(np.abs([mean @ one, mean @ other]), np.sqrt((1 + abs(one @ other)) / 2))


def test_derivatives_under_jit_and_vmap():
    # A quarter of the way down the ramp, the lower layer's share is 5/32 and its slope 9/8.
    def at_point(model):
        return {name: one.sum() for name, one in jm.grid(model, 0.0, 0.0, 0.95, 0.2).items()}

    model = layered(tilted(0.0, 0.0), jm.TI(3.0, 1.5, tilt=0.0), FAST).with_layer(0, kz=0.4)
    found = jax.jit(jax.jacrev(at_point))(model)
    assert np.isfinite(jax.tree.leaves(found)).all()
    top = found["vp0"].layers[0]
    expected = [27 / 32, 0.95 * 27 / 32, -(3 - 2.38) * 9 / 8 / 0.2]
    assert_allclose([top.medium.vp0, top.kz, top.bottom.depth], expected)
    assert_allclose(found["tilt"].layers[1].medium.tilt, 5 / 32)

    def deep(kz, blend):
        return jm.grid(layered(SLOW, FAST).with_layer(1, kz=kz), 0, 0, [0.5, 1.0], blend)["vp0"]

    kz, expected = np.array([1.0, -6.0]), [[2, 6], [2, np.nan]]
    assert_allclose(jax.jit(jax.vmap(lambda kz: deep(kz, 0.0)))(kz)[:, 0, 0], expected)
    assert_allclose(jax.jit(jax.vmap(deep, (0, None)))(kz, 0.0)[:, 0, 0], expected)
    assert_allclose(jax.jit(lambda: deep(1.0, 0.0))()[0, 0], expected[0])


def test_refusals_and_warnings():
    model = layered(SLOW, FAST)
    for words, arguments in {
        "layer2.*-1 km/s at x = 6, y = 0, z = 1.5": (model.with_layer(1, kx=-1.0), [0, 6], 0, 1.5),
        "layer2 has no bottom": (model.with_layer(1, bottom=None), 0, 0, 0),
        "needs layers": (jm.Model([], blocks={"salt": jm.Block(FAST)}), 0, 0, 0),
        "x must be a 1-D": (model, np.zeros((2, 2)), 0, 0),
        "y must be a 1-D": (model, 0, [], 0),
        "z holds": (model, 0, 0, np.nan),
        "blend must": (model, 0, 0, 0, -0.1),
    }.items():
        with pytest.raises(jm.InputError, match=words):
            jm.grid(*arguments)
    # A layer's velocity need only be positive where the layer is.
    assert jm.grid(model.with_layer(1, kx=-1.0), 6, 0, 0.5, 0.2)["vp0"] == 2
    with pytest.warns(jm.InputWarning, match="leaves out: salt"):
        jm.grid(jm.Model(model.layers, blocks={"salt": jm.Block(FAST)}), 0, 0, 0)
