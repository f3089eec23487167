"""Rays through velocity gradients. The reference files are checked with all the others."""

import jax
import numpy as np
import pytest
from common import central_differences, model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm

ROCK = jm.Isotropic(1.8, 0.9)
UNOPTIMIZED = {"xla_backend_optimization_level": 0}


def arc_time(start, end, k, vp0=1.8, xp=np):
    """Along the circle between two points (..., 3), where v = vp0 + k·x."""
    size, distance = xp.linalg.norm(k), xp.linalg.norm(end - start, axis=-1)
    return 2 / size * xp.arcsinh(size * distance / 2 / xp.sqrt((vp0 + start @ k) * (vp0 + end @ k)))


def flat(rock=ROCK, depth=1.5, **gradient):
    return jm.Model([jm.Layer(rock, jm.Plane(depth), **gradient)])


@given(st.sampled_from([-0.5, 1e-4, 0.7, 3.0]), st.floats(0.3, 2.5))
def test_isotropic_picks_have_their_closed_form(kz, depth):
    picks = jm.zero_offset(flat(depth=depth, kz=kz), 0.3, 0.0, 1, ["P", "SV"])
    tau0 = np.log1p(kz * depth / 1.8) / kz
    square = (1.8 + kz * depth / 2) * depth / tau0
    assert_allclose(picks.tau0, [tau0, 2 * tau0], atol=1e-12, rtol=0)
    assert_allclose(picks.w, [np.eye(2) / square, 4 * np.eye(2) / square], atol=1e-11, rtol=0)


@pytest.mark.parametrize("rock", [ROCK, jm.TI(1.8, 0.9, 0.0, 0.0)])
@pytest.mark.parametrize("kz", [0.7, 3.0])
def test_isotropic_times_have_their_closed_form_until_the_ray_turns(rock, kz):
    longest = 2 * np.sqrt((1.8 + kz * 1.5) ** 2 - 1.8**2) / kz
    offset = longest * np.array([0.0, 0.3, 0.7, 0.98, 1.02, 2.0])
    found = jm.two_point(flat(rock, kz=kz), [0.0, 0.0], np.c_[0.6 * offset, 0.8 * offset], 1)
    point = np.c_[offset / 2, 0 * offset, 1.5 + 0 * offset][:4]
    expected = 2 * arc_time(np.zeros(3), point, np.array([0, 0, kz]))
    assert_allclose(found.time[:4], expected, atol=1e-10, rtol=0)
    assert found.status.tolist() == [jm.Status.OK] * 4 + [jm.Status.TURNED] * 2


@given(st.floats(0.0, 0.3), st.floats(0.1, 1.0))
def test_elliptical_rock_is_isotropic_rock_stretched_sideways(epsilon, kz):
    earth = flat(jm.TI(1.8, 0.9, epsilon, epsilon), kz=kz)
    point = np.array([1.5 / np.sqrt(1 + 2 * epsilon), 0.0, 1.5])
    expected = 2 * arc_time(np.zeros(3), point, np.array([0, 0, kz]))
    assert_allclose(jm.two_point(earth, [0.0, 0.0], [3.0, 0.0], 1).time, expected, atol=1e-8)


def test_a_path_follows_its_arc():
    """Isotropic rays are circles, centred where the velocity would be zero."""
    (path,) = np.asarray(jm.two_point(flat(kz=0.7), [[0.0, 0.0]], [[4.0, 0.0]], 1).path)
    assert path.shape == (17, 3)
    assert_allclose(path[::8], [[0, 0, 0], [2, 0, 1.5], [4, 0, 0]], atol=1e-9)
    x, z = path[:9, 0], path[:9, 2] + 1.8 / 0.7
    centre = (x[8] ** 2 + z[8] ** 2 - z[0] ** 2) / (2 * x[8])
    assert_allclose(np.hypot(x - centre, z), np.hypot(centre, z[0]))
    assert (np.diff(x) > 0.05).all()


@pytest.mark.slow
def test_a_block_and_a_stiffness_take_a_gradient_from_their_datum_and_origin():
    voigt = np.diag([3.24] * 3 + [0.81] * 3)
    voigt[:3, :3] += 1.62 * (1 - np.eye(3))
    block = jm.Block(jm.Anisotropic(voigt), kx=0.2, kz=0.7, datum=0.5)
    earth = jm.Model(
        [],
        blocks={"rock": block},
        interfaces={"base": jm.Plane(1.5)},
        paths=[jm.Path("base", ["rock"], ["base"])],
        origin=[100.0, 50.0],
    )
    found = jm.two_point(earth, [100.0, 50.0], [101.0, 50.5], "base")
    k, (source, receiver) = np.array([0.2, 0, 0.7]), np.array([[0, 0, 0], [1, 0.5, 0]])

    def through(xy):
        return sum(arc_time(end, np.r_[xy, 1.5], k, 1.8 - 0.35) for end in (source, receiver))

    point = np.asarray(found.point[:2]) - [100, 50]
    assert_allclose(found.time, through(point), atol=1e-10, rtol=0)
    assert_allclose(central_differences(through, point), 0, atol=1e-8)  # Fermat's principle


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_derivatives_over_the_gradient_match_differences(size):
    rock = jm.TI(2.0, 1.0, 0.2, 0.05, 0.1, 20.0, 30.0)
    gradient = dict(kx=0.1 * size, ky=-0.05 * size, kz=0.6 * size, datum=0.2)
    earth = jm.Model([jm.Layer(rock, jm.Plane(1.2, 10.0, 40.0), **gradient)])
    picks = dict(x=0.3, y=-0.2, reflector=1, mode=["P", "SV", "SH"])
    times = dict(sx=-0.5, sy=0.1, rx=0.9, ry=0.4, reflector=1, down="P", up=["P", "SV"])
    vsp = dict(sx=0.5, sy=0.1, rx=0.0, ry=0.0, rz=0.9, mode=["P", "SV"])
    problem = jm.Problem(earth, picks, times, vsp)
    assert {"layer1.kx", "layer1.ky", "layer1.kz"} < set(problem.names)
    assert "layer1.datum" not in problem.names
    expected = central_differences(lambda x: np.asarray(problem.residuals(x)), problem.start, 1e-4)
    assert_allclose(problem.jacobian(problem.start), expected, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_under_jit_and_vmap():
    """Of the closed form, which at k = 0 follows from its series."""

    def traced(kz):
        return jm.two_point(flat(kz=kz), [0.0, 0.0], [2.0, 0.0], 1).time

    def closed(kz):
        square = (1 + 1.5**2) / (1.8 * (1.8 + 1.5 * kz))
        series = 1 - kz**2 * square / 24
        exact = 4 / (kz + 1e-9) * jax.numpy.arcsinh((kz + 1e-9) * square**0.5 / 2)
        return jax.numpy.where(kz == 0, 2 * square**0.5 * series, exact)

    kz = np.array([0.0, 0.7])
    found = jax.jit(jax.vmap(jax.jacfwd(jax.grad(traced))), compiler_options=UNOPTIMIZED)(kz)
    assert_allclose(found, jax.vmap(jax.jacfwd(jax.grad(closed)))(kz), atol=1e-7)


def test_a_velocity_that_reaches_zero_is_an_error_or_a_status():
    with pytest.raises(jm.InputError, match="layer1: kz = -1.5 takes .* zero at z = 1.2"):
        jm.check_model(flat(kz=-1.5))
    under_foot = jm.zero_offset(flat(kx=-0.3), [0.0, 7.0], 0.0, 1)
    assert under_foot.status.tolist() == [jm.Status.OK, jm.Status.ZERO_VELOCITY]
    overhead = jm.zero_offset(flat(kx=1e-6, kz=3.0, datum=1.0), [0.0, 1.0], 0.0, 1)
    assert overhead.status.tolist() == [jm.Status.ZERO_VELOCITY] * 2


@pytest.mark.quick
def test_what_needs_homogeneous_rock_says_so():
    earth = model("gradient_vti")
    aligned = earth.with_layer(1, aligned=True)
    calls = {
        "layer1 .*effective_moveout": lambda: jm.effective_moveout(flat(kz=0.7)),
        "layer1 .*parametric_moveout": lambda: jm.parametric_moveout(earth, [0, 0], [0.1, 0], 1),
        "layer2 .*as a VSP": lambda: jm.predict(earth, dict(layer=2, mode="P")),
        "layer2 .*aligned": lambda: jm.rebuild_interfaces(aligned, 0, 0, 2, 0.7, [0.1, 0.0]),
    }
    for message, call in calls.items():
        with pytest.raises(jm.InputError, match=message):
            call()


def test_a_synthetic_gather_and_a_section_follow_the_gradient():
    earth = flat(kz=0.7)
    gather = jm.synthetic_gather(earth, [3.0], dt=0.001)
    expected = 2 * arc_time(np.zeros(3), np.array([1.5, 0, 1.5]), np.array([0, 0, 0.7]))
    assert gather.data.argmax() == round(expected / 0.001)
    figure = jm.plot.section(earth, jm.two_point(earth, [-1.5, 0.0], [1.5, 0.0], 1))
    assert_allclose(figure.axes[0].collections[0].get_clim(), [1.8, 2.85], rtol=2e-3)
    assert len(figure.axes[0].lines[-1].get_xdata()) == 17
