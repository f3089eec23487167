"""Rays that start from earlier ones."""

import jax
import numpy as np
import pytest
from common import assert_same_numbers, model, table
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxmoveout as jm

ROCK = jm.Isotropic(2.0, 1.0)


def two_hills(lean):
    """z = 2 − 1.5·x² + x⁴ + lean·x has a crest near x = ±0.87, and each gives a zero-offset ray."""
    bottom = jm.Polynomial(np.array([[2.0], [lean], [-1.5], [0.0], [1.0]]))
    return jm.Model([jm.Layer(ROCK, bottom)])


def time_from_crest(lean, x, side):
    def time(foot):
        return np.hypot(foot - x, 2 + lean * foot - 1.5 * foot**2 + foot**4)

    bounds = sorted([0.4 * side, 1.2 * side])
    return minimize_scalar(time, bounds=bounds, method="bounded", options=dict(xatol=1e-10)).fun


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vti_curved", "gradient_vti"])
def test_rays_from_another_model_give_the_reference_times(name):
    earth, rows = model(name), table(f"{name}.times")
    rays = np.c_[rows["sx"], rows["sy"]], np.c_[rows["rx"], rows["ry"]], rows["reflector"]
    for factor in 1.005, 1.3:  # the second is too far for some, which are searched for anew
        other = earth.with_layer(0, vp0=factor * earth.layers[0].medium.vp0)
        _, earlier = jm.two_point(other, *rays, rows["down"], rows["up"], return_rays=True)
        found = jm.two_point(earth, *rays, rows["down"], rows["up"], start=earlier)
        assert_allclose(found.time, rows["time"], atol=1e-8, rtol=0)
        assert_allclose(found.point[:, 0], rows["point_x"], atol=1e-8, rtol=0)


@pytest.mark.slow
def test_each_ray_stays_on_its_branch_as_its_ends_move():
    earth, sides = two_hills(0.0), np.array([-1, 1])
    _, rays = jm.two_point(
        earth, np.outer(sides, [1.0, 0]), np.outer(sides, [1.0, 0]), 1, return_rays=True
    )
    _, normal = jm.zero_offset(earth, 1.0 * sides, 0.0, 1, return_rays=True)
    for x in np.linspace(0.8, -0.2, 6):
        ends = np.outer(sides, [x, 0])
        times, rays = jm.two_point(earth, ends, ends, 1, start=rays, return_rays=True)
        picks, normal = jm.zero_offset(earth, x * sides, 0.0, 1, start=normal, return_rays=True)
    assert_allclose(np.r_[times.time, 2 * picks.tau0], time_from_crest(0.0, -0.2, 1), atol=1e-10)


@pytest.mark.slow
def test_a_fit_keeps_to_its_branch_and_says_when_a_new_search_would_not():
    """The CMPs start over the right-hand crest, and the fit moves the model under them."""
    x = np.array([0.5, 0.6, 0.7])
    times = [time_from_crest(0.0, one - 0.75, 1) for one in x]
    rows = dict(sx=x, sy=0.0, rx=x, ry=0.0, reflector=1, down="P", up="P", time=times)

    def shifted(by):
        shape = np.polynomial.Polynomial([2.0, 0.0, -1.5, 0.0, 1.0])
        return shape(np.polynomial.Polynomial([-by, 1.0])).coef

    names = [f"layer1.bottom.polynomial[{n}][0]" for n in range(5)]
    start = jm.Model([jm.Layer(ROCK, jm.Polynomial(shifted(0.0)[:, None]))])
    prior = {name: (value, 1e-3) for name, value in zip(names, shifted(0.75), strict=True)}
    result = jm.invert(jm.Problem(start, rows, constraints=jm.Constraints(free=names, prior=prior)))
    assert result.converged and result.chi2 < 1e-3
    assert any("onto a branch" in caution for caution in result.cautions)


@pytest.mark.slow
def test_rays_are_carried_through_a_compiled_loop_with_the_right_gradient():
    def loss(vp0, rays):
        earth = jm.Model([jm.Layer(jm.Isotropic(vp0, 1.0), jm.Plane(1.5))])
        times, rays = jm.two_point(earth, [-2.0, 0.0], [2.0, 0.0], 1, start=rays, return_rays=True)
        return times.time, rays

    def step(rays, vp0):
        return jax.grad(loss, has_aux=True)(vp0, rays)[::-1]

    speeds = np.array([2.0, 2.1, 3.0])
    slopes = jm.jit(lambda rays: jax.lax.scan(step, rays, speeds)[1])(loss(2.0, None)[1])
    assert_allclose(slopes, -5 / speeds**2, rtol=1e-12)


def test_picks_through_planes_need_no_start_but_take_one():
    earth = model("tor_three")
    picks, rays = jm.zero_offset(earth, 0.0, 0.0, [1, 3], return_rays=True)
    assert_same_numbers(jm.zero_offset(earth, 0.0, 0.0, [1, 3], start=rays), picks, 0)
    with pytest.raises(jm.InputError, match="holds other rays"):
        jm.zero_offset(earth, 0.0, 0.0, [1, 2], start=rays)
    with pytest.raises(jm.InputError, match="return_rays=True"):
        jm.zero_offset(earth, 0.0, 0.0, [1, 3], start=picks)


def test_asking_for_the_rays_changes_no_answer():
    rng = np.random.default_rng(39)
    depths = np.cumsum(rng.uniform(0.05, 0.4, 4)) + [0, 0, 0, 1.5]
    planes = map(jm.Plane, depths, rng.uniform(0, 12, 4), rng.uniform(0, 360, 4))
    rocks = [jm.Isotropic(speed, speed / 2) for speed in rng.uniform(1.8, 3.5, 4)]
    earth, ends = jm.Model(list(map(jm.Layer, rocks, planes))), rng.uniform(-3, 3, (2, 400, 2))
    plain = jm.two_point(earth, *ends, 4, "P", "SV")
    kept = jm.two_point(earth, *ends, 4, "P", "SV", return_rays=True)[0]
    assert (plain.status == kept.status).all() and (plain.status == 0).mean() > 0.8
    assert_allclose(plain.time, kept.time, atol=1e-12, rtol=0)


@pytest.mark.slow
def test_a_ray_whose_reflector_has_changed_is_searched_for_anew():
    earth = jm.Model([jm.Layer(ROCK, jm.Plane(1.0)), jm.Layer(ROCK, jm.Plane(2.0))])
    ends = [[-0.5, 0.0]] * 2, [[0.5, 0.0]] * 2
    _, rays = jm.two_point(earth, *ends, [1, 2], return_rays=True)

    def swapped(rays):
        return jm.two_point(earth, *ends, [2, 1], start=rays).time

    for times in swapped(rays), jax.jit(swapped)(rays):
        assert_allclose(times, np.hypot(1.0, [4.0, 2.0]) / 2.0, atol=1e-9)
