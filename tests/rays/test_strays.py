"""Rays keep to their layers, are found where they exist, and otherwise name their obstacle."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmoveout as jm

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from fermat import least_times
from random_models import SPARE, depth_functions, random_case, reflection_excursion

ROCK = jm.Isotropic(2.0, 1.0)
# Along x = y = u this is z = (u⁴ − 11·u²)/20. The line z = (8 − 18·u)/20 meets it at u = 2, and
# lies under it before that but for touching it at u = 1.
VALLEY = jm.Polynomial(np.diag([0.0, -0.55, 0.05]))
# Half of each shift is left at u = 1. A shot may stop at the valley's side, or pass through it.
SHIFTS = [(4e-4, [jm.Status.OK]), (-4e-4, [jm.Status.SHADOW, jm.Status.LEAVES_LAYER])]


def vsp(earth, sx, rz):
    return jm.predict(earth, dict(sx=sx, sy=0.0, rx=0.0, ry=0.0, rz=rz, mode="P"))


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "statuses"), SHIFTS)
def test_a_reflection_clears_the_side_of_a_valley_by_20_cm_or_cuts_it(shift, statuses):
    earth = jm.Model([jm.Layer(ROCK, jm.Plane(0.4 + shift))], surface=VALLEY, blocks=SPARE)
    found = jm.two_point(earth, [-2.0, -2.0], [2.0, 2.0], 1)
    assert int(found.status) in statuses
    assert_allclose(
        found.time, np.nan if shift < 0 else np.sqrt(8 + (1.8 + shift) ** 2), atol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "statuses"), SHIFTS)
def test_a_zero_offset_ray_does_the_same(shift, statuses):
    """The reflector is a plane normal to that line."""
    slope = 2 / (1.8 + shift)
    bottom = jm.Polynomial(np.array([[0.4 + shift, slope], [slope, 0.0]]))
    found = jm.zero_offset(jm.Model([jm.Layer(ROCK, bottom)], surface=VALLEY), 2.0, 2.0, 1)
    assert int(found.status) in statuses
    expected = np.sqrt(8 + (1.8 + shift) ** 2) / 2
    assert_allclose(found.tau0, np.nan if shift < 0 else expected, atol=1e-10)


@pytest.mark.parametrize(("shift", "status"), [(1e-4, "ok"), (-1e-4, "crossed-interfaces")])
def test_an_arc_clears_a_flat_floor_by_10_cm_or_cuts_it(shift, status):
    """The ray is a circle about a point at the height where the velocity would be zero."""
    height = 2 / 0.7
    centre = (25 + height**2 - (height + 0.3) ** 2) / 10
    deepest = np.hypot(centre, height + 0.3) - height
    earth = jm.Model([jm.Layer(ROCK, jm.Plane(z), kz=0.7) for z in (deepest + shift, 9.0)])
    assert vsp(earth, 5.0, 0.3)["status"].tolist() == [status]


def test_a_vsp_ray_does_not_pass_through_a_floor_that_crops_out():
    """The floor reaches the surface at x = 1."""
    earth = jm.Model([jm.Layer(ROCK, jm.Plane(1.0, 45.0, 180.0)), jm.Layer(ROCK, jm.Plane(3.0))])
    found = vsp(earth, [0.999, 1.001], 0.5)
    assert found["status"].tolist() == ["ok", "crossed-interfaces"]
    assert_allclose(found["time"][0], np.hypot(0.999, 0.5) / 2, atol=1e-10)


def test_a_ray_from_beyond_an_outcrop_is_that_of_fermats_principle():
    """Under the source the first bottom is 74 m above the surface."""
    rocks = [
        (2.998, 1.491, 0.03, 0.126, 0.018, 0.155, -0.012, 0.18, 0.218, 150.724, 35.081, 345.283),
        (2.575, 1.391, 0.107, 0.013, 0.064, 0.012, -0.001, 0.079, 0.087, 50.411, 5.371, 158.543),
        (3.463, 1.693, 0.002, 0.142, -0.077, 0.092, -0.023, 0.021, 0.053, 151.284, 28.914, 25.811),
    ]
    bottoms = [
        [[1.078, 0.212, -0.123], [0.13, 0.014, 0.0], [-0.102, 0.0, 0.0]],
        [[2.12, -0.262, 0.111], [0.25, -0.047, 0.0], [0.115, 0.0, 0.0]],
        [[3.457, -0.048, 0.122], [0.06, -0.039, 0.0], [0.136, 0.0, 0.0]],
    ]
    layers = [
        jm.Layer(
            jm.Orthorhombic(*rock, x1_azimuth=x1, tilt=tilt, tilt_azimuth=azimuth),
            jm.Polynomial(np.array(bottom)),
        )
        for (*rock, x1, tilt, azimuth), bottom in zip(rocks, bottoms, strict=True)
    ]
    earth, ends = jm.Model(layers, blocks=SPARE), ([0.141, -2.333], [-0.141, 2.333])
    assert_allclose(
        jm.two_point(earth, *ends, 3).time, least_times(earth, *ends)[0].min(), atol=1e-7
    )


def test_rays_in_random_curved_models_keep_to_their_layers_or_name_a_cause():
    statuses = []
    for seed in range(30):
        earth, *ends, down, up = random_case("curved", seed)
        found = jm.two_point(earth, *ends, len(earth.layers), down, up)
        paths = np.asarray(found.path)[np.asarray(found.status) == 0]
        assert (reflection_excursion(depth_functions(earth), paths) < 1e-5).all()
        statuses += found.status.tolist()
    assert statuses.count(jm.Status.OK) > 0.6 * len(statuses)
    assert statuses.count(jm.Status.NOT_CONVERGED) < 0.02 * len(statuses)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ray"), [(2, 2), (33, 2), (128, 1), (167, 4), (231, 0)])
def test_rays_far_from_their_midpoints_are_those_of_fermats_principle(seed, ray):
    earth, source, receiver, *_ = random_case("curved", seed)
    times, _ = least_times(earth, source[ray], receiver[ray])
    found = jm.two_point(earth, source[ray], receiver[ray], len(earth.layers))
    assert_allclose(found.time, times.min(), atol=1e-7, rtol=0)
