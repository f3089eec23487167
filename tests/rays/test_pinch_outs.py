"""Layers that thin out to nothing. A point belongs to the first layer whose bottom is under it."""

from dataclasses import replace
from functools import cache
from math import hypot, tan

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import central_differences
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxmoveout as jm

DIP = np.radians(20)
SPEEDS = 2.0, 2.2, 3.0


def layered(speeds, bottoms, **more):
    pairs = zip(speeds, bottoms, strict=True)
    return jm.Model([jm.Layer(jm.Isotropic(v, v / 2), z, **more) for v, z in pairs])


def wedge(kind="planes", speeds=SPEEDS):
    """The second layer lies under z = 1 km, and ends at x = 1 km. Each kind has its own kernel."""
    floor = jm.Plane(1 + np.tan(DIP), 20.0, 180.0)
    if kind == "curved":
        floor = jm.Polynomial(np.array([[1 + np.tan(DIP)], [-np.tan(DIP)]]))
    return layered(
        speeds, [jm.Plane(1.0), floor, jm.Plane(3.0)], kz=0.0 if kind == "arcs" else None
    )


def zero_offset_in_the_wedge(x):
    """The ray rises vertically to the wedge's floor, and Snell's law gives the rest."""
    inner = np.arcsin(np.sin(DIP) * SPEEDS[1] / SPEEDS[2]) - DIP
    outer = np.arcsin(np.sin(inner) * SPEEDS[0] / SPEEDS[1])
    thickness = (1 - x + np.tan(outer)) / (1 / np.tan(DIP) - np.tan(inner))
    slow = thickness / SPEEDS[1] / np.cos(inner) + 1 / SPEEDS[0] / np.cos(outer)
    return (2 - thickness) / SPEEDS[2] + slow, thickness


def least(function, low=-2.0, high=6.0):
    return minimize_scalar(function, bounds=(low, high), options=dict(xatol=1e-9)).fun


@cache
def least_time(source, receiver):
    """Over the x of each crossing. A path goes through the wedge, or past its edge."""

    def one_way(foot, end):
        def through_wedge(floor):
            height = (1 - floor) * tan(DIP)
            above = least(
                lambda x: hypot(x - floor, height) / SPEEDS[1] + hypot(end - x, 1) / SPEEDS[0],
                high=1,
            )
            return hypot(floor - foot, 2 - height) / SPEEDS[2] + above

        def past_edge(x):
            return hypot(x - foot, 2) / SPEEDS[2] + hypot(end - x, 1) / SPEEDS[0]

        return min(least(through_wedge, high=1), least(past_edge, low=1), past_edge(1))

    return least(lambda foot: one_way(foot, source) + one_way(foot, receiver))


@pytest.mark.parametrize("kind", ["planes", "curved", "arcs"])
def test_picks_have_their_closed_forms_on_both_sides_of_the_edge_and_in_its_shadow(kind):
    x = np.r_[np.linspace(0, 2, 21), 0.92, 0.95, 0.99, 0.9999, 1.0001]
    picks = jm.zero_offset(wedge(kind), x, 0.3, 3)
    inside, thickness = zero_offset_in_the_wedge(x)
    through_edge = 2 / SPEEDS[2] + np.hypot(1, np.minimum(x - 1, 0)) / SPEEDS[0]
    shadow = (thickness < 0) & (x < 1)
    assert shadow.sum() >= 4
    expected = np.where(thickness > 0, inside, through_edge)
    assert_allclose(picks.tau0[~shadow], expected[~shadow], atol=1e-10, rtol=0)
    assert (picks.status[shadow] == jm.Status.WEDGE_EDGE).all()
    times = jm.two_point(wedge(kind), *[np.c_[x, 0 * x]] * 2, 3)
    assert_allclose(times.time, 2 * expected, atol=1e-10, rtol=0)
    dix = (1 / SPEEDS[0] + 2 / SPEEDS[2]) / (SPEEDS[0] + 2 * SPEEDS[2])
    assert_allclose(
        picks.w[x > 1.00001], np.tile(dix * np.eye(2), ((x > 1.00001).sum(), 1, 1)), atol=1e-12
    )


@pytest.mark.parametrize("kind", ["planes", "curved"])
def test_two_point_times_are_the_least_ones(kind):
    source = np.r_[-1.0, -1.0, 1.5, 0.5, 0.9, 0.95, 0.6, 0.7]
    receiver = np.r_[0.0, 5.0, 2.5, 1.5, 0.97, 0.95, 3.0, 3.0]
    found = jm.two_point(wedge(kind), np.c_[source, 0 * source], np.c_[receiver, 0 * source], 3)
    assert_allclose(found.time, list(map(least_time, source, receiver)), atol=1e-7, rtol=0)
    at_edge = np.abs(found.path[:, 1] - np.array([1.0, 0.0, 1.0])[None]).max(1) < 1e-6
    assert at_edge.sum() >= 2


@pytest.mark.slow
def test_second_derivatives_in_the_shadow_are_those_of_a_diffraction():
    """Both branches run straight from the edge to their ends, and vertically under it."""

    def traced(x):
        earth = wedge().with_layer(0, vp0=x[0])
        return jm.two_point(earth, jnp.stack([x[1], 0.0]), [0.97, 0.0], 3).time

    def closed(x):
        return 4 / SPEEDS[2] + (jnp.hypot(x[1] - 1, 1) + np.hypot(0.03, 1)) / x[0]

    x, quickly = np.array([2.0, 0.95]), {"xla_backend_optimization_level": 0}
    found = jax.jit(jax.jacfwd(jax.grad(traced)), compiler_options=quickly)(x)
    assert_allclose(found, jax.hessian(closed)(x), rtol=1e-3)


def test_a_fast_layer_blocks_no_ray_that_passes_its_edge_or_where_it_has_no_thickness():
    x = np.linspace(-0.9, -0.5, 16)
    found = jm.two_point(wedge(speeds=(2.0, 4.5, 3.0)), np.c_[x - 3, 0 * x], np.c_[x + 3, 0 * x], 3)
    assert not found.status.any()
    empty = layered([3.0, 9.0, 3.0], [jm.Plane(1.0), jm.Plane(1.0), jm.Plane(2.0)])
    assert_allclose(jm.two_point(empty, [0.0, 0.0], [3.0, 0.0], 3).time, 5 / 3)


def test_a_hidden_reflector_is_named():
    x = np.linspace(1.5, 3.0, 16)
    found = jm.two_point(wedge(), np.c_[x - 1, 0 * x], np.c_[x + 1, 0 * x], 2)
    assert (found.status == jm.Status.CROSSED_INTERFACES).all()


def test_an_overlap_of_10_cm_costs_no_ray():
    earth = layered([2.0, 9.0, 3.0], [jm.Plane(1.0), jm.Plane(0.9999), jm.Plane(2.0)])
    slowness = np.linspace(0, 0.3, 4)  # the absent layer could carry none but the first two
    cos = np.sqrt(1 - np.outer(slowness, [2.0, 3.0]) ** 2)
    offset, time = 2 * slowness * ([2.0, 3.0] / cos).sum(1), 2 * (1 / cos / [2.0, 3.0]).sum(1)
    assert_allclose(jm.two_point(earth, [0.0, 0.0], np.c_[offset, 0 * offset], 3).time, time)
    assert jm.zero_offset(earth, 0.0, 0.0, 2).status == jm.Status.CROSSED_INTERFACES
    vsp = jm.predict(earth, dict(sx=0.0, sy=0.0, rx=0.0, ry=0.0, rz=[1.0005, 1.6], mode="P"))
    assert_allclose(vsp["time"], 0.5 + np.array([0.0005, 0.6]) / 3)
    rebuilt = jm.rebuild_interfaces(earth, 0.0, 0.0, 3, 0.5 + 1.2 / 3, [0.0, 0.0])
    assert_allclose(rebuilt.layers[2].bottom.depth, 2.2)


@pytest.mark.parametrize("kind", ["planes", "curved"])
def test_an_unconformity_cuts_off_several_layers_as_in_the_grid(kind):
    """The velocity is the same under it, so a zero-offset ray is vertical."""
    beds = [jm.Plane(z, 30.0, 180.0) for z in (1.2, 1.6)]
    top = jm.Plane(1.0) if kind == "planes" else jm.Polynomial(np.array([[1.0]]))
    earth = layered([2.0, 3.0, 3.0, 3.0], [top, *beds, jm.Plane(3.0)])
    x = np.array([0.0, 0.7, 1.5, 4.0])
    picks = jm.zero_offset(earth, x, 0.0, 4)
    assert_allclose(picks.tau0, 0.5 + 2 / 3)
    bottoms = np.maximum(np.array([1.2, 1.6]) - x[:, None] * np.tan(np.radians(30)), 1)
    assert_allclose(picks.path[:, 2:4, 2], bottoms)
    assert_allclose(jm.grid(earth, x, [0.0], [0.9, 1.1])["vp0"][:, 0], [[2.0, 3.0]] * 4)
    hidden = jm.zero_offset(earth, [0.0, 3.0], 0.0, 3)
    assert hidden.status.tolist() == [jm.Status.OK, jm.Status.CROSSED_INTERFACES]


def test_a_layer_that_crops_out_is_absent_beyond_that():
    """The first bottom reaches the surface at x = 1."""
    earth = layered([2.0, 3.0], [jm.Plane(1.0, 45.0, 180.0), jm.Plane(3.0)])
    found = jm.two_point(earth, [2.0, 0.0], [10.0, 0.0], 2)
    assert_allclose([found.time, found.receiver_slope[0]], [10 / 3, 0.8 / 3])
    assert_allclose(jm.zero_offset(earth, 2.0, 0.0, 2).tau0, 1.0)


@pytest.mark.slow
def test_a_ray_does_not_pass_through_a_channel_unnoticed():
    """The first bottom dips through the second at x = 1, between crossings that are in order."""
    depths = np.full((41, 2), 0.5)
    depths[25] = 3.0
    channel = jm.Spline(depths, (-4.0, 4.0), (-1.0, 1.0))
    earth = layered([2.0] * 3, [channel, jm.Plane(1.0), jm.Plane(2.0)])
    found = jm.two_point(earth, [-4.0, 0.0], [4.0, 0.0], 3)
    assert found.status == jm.Status.LEAVES_LAYER


def test_a_written_path_must_meet_its_interfaces_in_order():
    names = [f"layer{n}" for n in (1, 2, 3)]
    earth = replace(wedge(), paths=[jm.Path("all", names, [f"{one}.bottom" for one in names])])
    expected = [jm.Status.OK, jm.Status.CROSSED_INTERFACES]
    assert jm.zero_offset(earth, [0.0, 2.0], 0.0, "all").status.tolist() == expected
    ends = np.array([[0.0, 0.0], [2.0, 0.0]])
    assert jm.two_point(earth, ends, ends + 0.1, "all").status.tolist() == expected
    assert jm.parametric_moveout(wedge(), ends, [0.01, 0.0], 3).status.tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["planes", "curved"])
def test_derivatives_match_differences_and_ignore_an_absent_layer(kind):
    picks = dict(x=[0.3, 1.7], y=0.1, reflector=3, mode="P")
    times = dict(sx=[0.65, 0.0, 1.5], sy=0.0, rx=3.0, ry=0.0, reflector=3, down="P", up="P")
    problem = jm.Problem(wedge(kind), picks, times)
    expected = central_differences(lambda x: np.asarray(problem.residuals(x)), problem.start, 1e-4)
    jacobian = np.asarray(problem.jacobian(problem.start))
    assert_allclose(jacobian, expected, atol=1e-5, rtol=1e-5)
    of_wedge = np.char.startswith(problem.names, "layer2.")
    assert not jacobian[[1, -1]][:, of_wedge].any() and jacobian[-2, of_wedge].any()


@pytest.mark.parametrize("data", ["times", "picks"])
def test_a_wedge_is_recovered_from_noisy_data(data):
    x, reflector = np.linspace(-1.5, 3.0, 46)[:, None, None], np.array([1, 2, 3])[:, None]
    half = np.array([0.1, 0.5, 1.0])
    keys = dict(sx=x - half, sy=0.0, rx=x + half, ry=0.0, reflector=reflector, down="P", up="P")
    columns = ["time"]
    if data == "picks":
        keys, columns = dict(x=x, y=0.0, reflector=reflector, mode="P"), ["tau0", "p1", "w11"]
    table = jm.predict(wedge(), keys)
    table = table.select(table["status"] == "ok")
    # The wedge's floor is picked only well away from its edge.
    table = table.select((table["reflector"] != 2) | (table.get("x", table.get("rx")) < 0.3))
    rng, noisy = np.random.default_rng(0), {}
    for name in columns:
        noisy |= {name: table[name] + rng.normal(0, 0.002, table.rows), f"sigma_{name}": 0.002}
    bottoms = jm.Plane(0.9), jm.Plane(1.6, 10.0, 180.0), jm.Plane(2.7)
    start, fixed = layered([1.8, 2.5, 2.7], bottoms), jm.Constraints(fixed=["*.vs0", "*.azimuth"])
    result = jm.invert(
        jm.Problem(start, jm.Table(table.select(columns=keys), **noisy), constraints=fixed)
    )
    assert result.converged
    truth = {f"layer{n}.vp0": speed for n, speed in enumerate(SPEEDS, 1)}
    truth |= {"layer2.bottom.dip": 20.0, "layer2.bottom.depth": 1 + np.tan(DIP)}
    for name, value in truth.items():
        assert abs(result.values[name] - value) < 4 * result.std[name] < 0.2 * value
