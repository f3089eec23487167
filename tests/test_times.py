"""Two-point rays and converted waves."""

import jax
import numpy as np
import pytest
from common import REFERENCE, TIME_KEYS, assert_same_numbers, central_differences, model, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm

NAMES = sorted(path.name.split(".")[0] for path in REFERENCE.glob("*.times.csv"))
RAYS = 64  # one size for every call, so that each model is compiled once
position = st.tuples(st.floats(-0.8, 0.8), st.floats(-0.8, 0.8))


def trace(name, source, receiver, *event):
    ends = np.broadcast_arrays(np.reshape(source, (-1, 2)), np.reshape(receiver, (-1, 2)))
    found = jm.two_point(model(name), *(np.resize(one, (RAYS, 2)) for one in ends), *event)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(ends[0])], found)


@pytest.mark.parametrize("name", NAMES)
def test_reference_times(name):
    expected = table(f"{name}.times")
    found = jm.predict(model(name), expected)
    for column in set(expected) - set(TIME_KEYS):
        assert_allclose(found[column], expected[column], atol=1e-8, rtol=0)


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


@pytest.mark.parametrize(
    ("along", "across"),
    [(np.linspace(-1.5, 1.5, 31), [0.0]), [np.linspace(-0.4, 0.4, 7)] * 2],
    ids=["line", "area"],
)
def test_pp_plus_ps_gives_ss_times_and_picks(along, across):
    earth, grid = model("vti_converted"), np.meshgrid(along, across, along, across)
    keys = dict(zip(TIME_KEYS, [*map(np.ravel, grid), 1, "P", [["P"], ["SV"]]], strict=True))
    shear = jm.pp_ps_to_ss(jm.predict(earth, keys).select(columns=[*TIME_KEYS, "time"]))
    sample = shear.select(np.linspace(0, shear.rows - 1, RAYS).astype(int))
    traced = trace(
        "vti_converted",
        np.c_[sample["sx"], sample["sy"]],
        np.c_[sample["rx"], sample["ry"]],
        1,
        "SV",
        "SV",
    )
    assert_allclose(sample["time"], traced.time, atol=1e-4, rtol=0)
    pick, expected = (
        jm.picks_from_times(shear, 0.0, 0.0).row(0),
        table("vti_converted.picks").row(1),
    )
    assert pick["tau0"] == pytest.approx(expected["tau0"], abs=1e-4)
    assert pick.get("p1", pick.get("p_line")) == pytest.approx(expected["p1"], abs=2e-4)
    assert (pick.get("vnmo") or pick["w11"] ** -0.5) == pytest.approx(
        expected["w11"] ** -0.5, rel=0.01
    )
