"""Converted-wave gathers."""

import numpy as np
import pytest
from common import model, table, trace
from numpy.testing import assert_allclose

import jaxmoveout as jm

RAYS = 64


@pytest.mark.parametrize("gather", ["cmp", "ccp"])
def test_parametric_moveout_is_that_of_two_point_rays(gather):
    slopes = np.random.default_rng(0).uniform(-0.1, 0.1, (RAYS, 2)) + np.array([0.1, 0.0])
    found = jm.parametric_moveout(model("tor_three"), [0.1, 0.2], slopes, 3, "P", "S1", gather)
    traced = trace("tor_three", found.source, found.receiver, 3, "P", "S1")
    assert (traced.status == 0).mean() > 0.8
    assert_allclose(
        traced.time[traced.status == 0], found.time[traced.status == 0], atol=1e-9, rtol=0
    )
    centre = (found.source + found.receiver) / 2 if gather == "cmp" else found.point[:, :2]
    assert_allclose(
        centre[traced.status == 0], np.tile([0.1, 0.2], ((traced.status == 0).sum(), 1))
    )


def test_ccp_bins_hold_the_reference_conversion_points():
    rows = table("vti_converted.times")
    rows = rows.select(
        np.resize(np.flatnonzero((rows["down"] == "P") & (rows["up"] == "SV")), RAYS)
    )
    ends = np.c_[rows["sx"], rows["sy"]], np.c_[rows["rx"], rows["ry"]]
    bins = np.asarray(jm.ccp_bins(model("vti_converted"), *ends, 1, 0.05))
    assert np.abs(bins - np.c_[rows["point_x"], rows["point_y"]]).max() <= 0.025


def test_rtm_moveout_is_stationary_and_has_the_rtm_velocity():
    source, receiver, step = np.array([-0.2, 0.1]), np.array([0.3, 0.0]), 1e-3
    chosen = trace("vti_converted", source, receiver, 1, "P", "SV")
    ends = jm.rtm_gather(
        source, receiver, chosen.source_slope[0], chosen.receiver_slope[0], 20.0, [-step, 0, step]
    )
    before, at, after = trace("vti_converted", *ends, 1, "P", "SV").time
    assert abs(after - before) / (2 * step) < 1e-6
    velocity = jm.rtm_velocity(model("vti_converted"), source, receiver, np.full(12, 20.0), 1)
    assert_allclose(velocity, np.sqrt(2 * step**2 / (before**2 + after**2 - 2 * at**2)), rtol=1e-5)


def test_rtm_velocity_is_an_ellipse_at_zero_offset():
    azimuth = np.arange(12) * 15.0
    velocity = np.asarray(jm.rtm_velocity(model("vti_converted"), [0, 0], [0, 0], azimuth, 1))
    cos2 = np.cos(np.radians(azimuth)) ** 2
    assert_allclose(
        velocity**-2, cos2 / velocity[0] ** 2 + (1 - cos2) / velocity[6] ** 2, equal_nan=False
    )
    assert abs(velocity[0] / velocity[6] - 1) > 0.01
