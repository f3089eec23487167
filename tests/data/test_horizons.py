"""Migrated horizons and unlinked events, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from common import central_differences
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.data.wells import parent_names
from jaxmoveout.earth.packing import pack_model
from jaxmoveout.fitting.blind import well_data_rows
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.parameters.naming import flatten

slow = pytest.mark.slow
HELD = jm.Constraints(fixed=["*.vs0"])


def isotropic(vp0, bottom=None, **more):
    return jm.Layer(jm.Isotropic(vp0, 0.9), bottom, **more)


def horizon(model, x, reflector):
    return jm.predict(model, dict(x=x, y=0.0, reflector=reflector))


def test_an_image_ray_is_vertical_until_a_dip_refracts_it():
    """Under a dip of 20°, Snell's law leaves it 20° − asin(3/2·sin 20°) from the vertical."""
    model = jm.Model([isotropic(2.0, jm.Plane(1.0, 20.0)), isotropic(3.0, jm.Plane(2.5))])
    x, dip = np.array([-0.5, 1.0]), np.radians(20)
    first, angle = 1 + x * np.tan(dip), np.arcsin(1.5 * np.sin(dip)) - dip
    assert_allclose(horizon(model, x, 1)["migrated_t0"], first, rtol=1e-12)
    assert_allclose(
        horizon(model, x, 2)["migrated_t0"], first + (2.5 - first) / np.cos(angle) / 1.5
    )


def test_an_image_ray_skips_an_absent_layer_and_flags_a_hidden_horizon():
    layers = [(2.0, jm.Plane(1.0)), (5.0, jm.Plane(0.9)), (4.0, jm.Plane(2.0))]
    found = horizon(jm.Model([isotropic(*one) for one in layers]), 0.0, [2, 3])
    assert found["status"].tolist() == ["pinched-out", "ok"]
    assert_allclose(found["migrated_t0"], [np.nan, 1.5])


def test_a_migrated_horizon_gives_its_true_depth_and_an_unmigrated_one_says_what_it_assumed():
    x = np.linspace(0, 2, 21)
    time = 2 * (1.5 + x * np.tan(np.radians(20))) / 2.5
    start, known = jm.Model([isotropic(2.5)]), jm.Constraints(fixed=["*.vs0", "*.vp0"])
    keys = dict(x=x, y=0.0, reflector=1)
    result = jm.invert(jm.Problem(start, keys | dict(migrated_t0=time), constraints=known))
    assert_allclose([result.values[f"layer1.bottom.{n}"] for n in ("depth", "dip")], [1.5, 20])
    result = jm.invert(jm.Problem(start, keys | dict(mode="P", tau0=time / 2), constraints=known))
    # The times then give sin(dip) = tan 20°, and depths that are 1/cos(dip) too great.
    shift = 1000 * 2.5 * time[-1] / 2 * (1 / np.sqrt(1 - np.tan(np.radians(20)) ** 2) - 1)
    assert f"up to {shift:.0f} m too great, where the dip is 21°" in str(result)


def test_a_horizon_with_no_picks_levels_off_above_the_next(tmp_path):
    """Its own dip would take it through the lower one at x = 2."""
    x = np.linspace(0, 6, 25)
    upper = dict(well_x=x[:5], well_y=0.0, reflector=1, depth=1 + 0.1 * x[:5], sigma_depth=1e-3)
    lower = dict(well_x=x, well_y=0.0, reflector=2, depth=1.2, sigma_depth=1e-3)
    start = jm.Model([isotropic(v, jm.SplineSpacing(0.5)) for v in (2.0, 3.0)])
    times = dict(x=0.0, y=0.0, reflector=[1, 2], migrated_t0=[1.0, 1.0 + 0.4 / 3])
    result = jm.invert(jm.Problem(start, upper, lower, times, constraints=HELD), progress=False)
    depth, _ = result.depth(1, x, 0.0)
    assert depth.max() < 1.2 and np.ptp(depth[-8:]) < 0.002
    jm.write_model(tmp_path / "fitted.toml", result)
    prior = jm.read_constraints(tmp_path / "fitted.toml").prior
    assert prior["layer2.bottom.relative_slope"] == 0.25


def test_a_prior_on_relative_slope_favours_no_velocity():
    """Over a level interface, times give a thickness that is proportional to the velocity."""
    x, level = np.linspace(0, 6, 25), jm.Spline(np.ones((13, 1)), (0, 6), (0, 1))
    model = jm.Model([isotropic(2.0, level), isotropic(3.0, replace(level, spline=[[2.0]] * 13))])
    times = dict(x=x, y=0.0, reflector=2, migrated_t0=1.5 + 0.1 * x)
    prior = {"layer2.vp0": 0.15, "layer2.bottom.relative_slope": 0.15}
    constraints = jm.Constraints(free=["layer2.vp0", "layer2.bottom"], prior=prior)
    result = jm.invert(jm.Problem(model, times, constraints=constraints), progress=False)
    assert result.values["layer2.vp0"] == pytest.approx(3.0, abs=0.003)
    assert result.std["layer2.vp0"] == pytest.approx(0.15, rel=0.02)


def test_the_error_beyond_a_horizons_picks_does_not_shrink_with_its_spacing():
    """A thickness whose slope is 0 ± 0.25 over each km has wandered by 0.5 km after four."""
    x, errors = np.linspace(0, 6, 25), []
    upper = dict(x=x, y=0.0, reflector=1, migrated_t0=1.0)
    lower = dict(x=x[:9], y=0.0, reflector=2, migrated_t0=2.0)
    for spacing in 1.0, 0.25:
        start = jm.Model([isotropic(2.0, jm.SplineSpacing(spacing))] * 2)
        problem = jm.Problem(start, upper, lower, constraints=jm.Constraints(free=["*.bottom"]))
        errors.append(jm.invert(problem, progress=False).depth(2, 6.0, 0.0)[1])
    assert_allclose(errors, 0.5, rtol=0.25)


def test_events_that_may_lie_under_an_unpicked_part_of_the_last_horizon_are_left_out():
    x = np.linspace(4, 6, 9)
    horizon = dict(x=x, y=0.0, reflector=1, migrated_t0=1.0 + 0.15 * x)
    events = dict(x=[0.0, 4.0, 4.0], y=0.0, t0=[1.4, 1.4, 1.8], mode="P", vnmo=2.0)
    problem = jm.Problem(jm.Model([isotropic(2.0)]), events, horizon, constraints=HELD)
    assert np.isfinite(setup_of(problem).datasets[0].observed).tolist() == [[False, True, False]]


def test_exchanged_horizons_are_pointed_out():
    times = dict(x=[0.0, 1.0], y=0.0, reflector=[[1], [2]], migrated_t0=[[1.5], [1.0]])
    with pytest.warns(jm.InputWarning, match="horizon 2 is mostly earlier"):
        jm.Problem(jm.Model([isotropic(2.0), isotropic(3.0)]), times, constraints=HELD)


def test_sidetracks_take_their_parents_name():
    names = ["Auk-1", "Auk-1 ST-2", "AUK-1_A", "Auk-1 (ST5)", "Tern ST1", "Auk-12", "Block S-1"]
    assert parent_names(np.array(names)).tolist() == ["Auk-1"] * 4 + ["Tern", *names[-2:]]


def test_check_shots_go_with_the_nearest_well_unless_they_name_one():
    tops = dict(well=["A-1", "A-2"], well_x=[0.3, 0.34], well_y=0.0, reflector=1, depth=1.0)
    shots = dict(sx=0.0, sy=0.0, rx=0.0, ry=0.0, rz=0.5, mode="P", time=0.25)
    tables = tops, shots, shots | dict(well="a-2"), shots | dict(sx=9.0, rx=9.0, well="B")
    rows = well_data_rows(jm.Problem(jm.Model([isotropic(2.0, jm.Plane(1.0))]), *tables))
    assert rows["well"][np.argsort(rows["place"])].tolist() == ["A-1", "A-2", "A-1", "A-2", ""]


def test_unlinked_events_over_flat_layers_follow_dix():
    shale = jm.Layer(jm.TI(3.0, 1.5, 0.2, 0.1), jm.Plane(2.2))
    model, t0 = jm.Model([isotropic(2.0, jm.Plane(1.0)), shale]), np.array([0.4, 1.0, 1.4, 2.5])
    found = jm.predict(model, dict(x=0.0, y=0.0, t0=t0, mode="P"))["vnmo"]
    assert_allclose(found**2 * t0, 4 * np.minimum(t0, 1) + 9 * 1.2 * np.maximum(t0 - 1, 0))


def test_a_dipping_event_has_levins_velocity():
    """It is v/cos(dip) along the dip, v along the strike, and between those with no azimuth."""
    model, dip = jm.Model([isotropic(2.0, jm.Plane(3.0))]), np.radians(30)
    keys = dict(x=0.0, y=0.0, t0=1.0, mode="P", p1=np.sin(dip) / 2, line_azimuth=[0, 90, np.nan])
    expected = 2 / np.sqrt([np.cos(dip) ** 2, 1, (1 + np.cos(dip) ** 2) / 2])
    assert_allclose(jm.predict(model, keys)["vnmo"], expected)


def test_stacking_velocities_beside_a_dipping_horizon_give_the_velocity():
    """They are picked on the horizon, and state no dip. With none they would give 2.31 km/s."""
    x, dip = np.linspace(0, 2, 11), np.radians(30)
    depth = 1.0 + x * np.tan(dip)
    migrated = dict(x=x, y=0.0, reflector=1, migrated_t0=depth)
    events = jm.unlinked_events(dict(x=x, y=0.0, t0=depth * np.cos(dip), vnmo=2 / np.cos(dip)))
    result = jm.invert(jm.Problem(jm.Model([isotropic(2.4)]), migrated, events, constraints=HELD))
    assert result.converged and "taken to lie along the layering" in str(result)
    assert_allclose(result.values["layer1.vp0"], 2.0, rtol=2e-3)


def test_picks_at_zero_time_and_padding_are_left_out():
    times = [[0, 0.8, 1.5, 4], [0, 0.9, 1.7, 4], [0, 0.7, 1.4, 4]]
    picks = dict(cdp=[[10], [20], [30]], t0=times, vnmo=[1.5, 2.0, 2.4, 3.5])
    found = jm.unlinked_events(picks, coordinates=dict(cdp=[0, 40], x=[1, 5], y=[2, 6]))
    assert_allclose([found["x"], found["line_azimuth"]], [[2, 2, 3, 3, 4, 4], [45] * 6])
    assert "3 that lie at t0 = 0, and 3 that only pad" in found.notes[0]
    repeated = jm.unlinked_events(dict(t0=[0.5, 1.0, 2.0, 6.0], vnmo=[1.8, 2.0, 2.5, 2.5]))
    assert repeated["t0"].tolist() == [0.5, 1.0, 2.0]
    with pytest.raises(jm.InputError, match="several functions but no positions"):
        jm.unlinked_events(picks)


def test_each_function_alone_gives_its_gradient():
    """For v = v0 + k·z, vnmo² = v0²·(exp(k·t0) − 1)/(k·t0)."""
    t0, k = np.linspace(0.3, 2.4, 8), np.array([[0.4], [0.7]])
    picks = dict(cdp=[[7], [9]], t0=t0, vnmo=1.8 * np.sqrt(np.expm1(k * t0) / (k * t0)))
    start = jm.Model([isotropic(2.0, jm.Plane(9.0), kz=0.2)])
    known = jm.Constraints(free=["*.vp0", "*.kz"])
    results = jm.invert_functions(start, picks, constraints=known, progress=False)
    found = [list(results[cdp].values.values()) for cdp in (7, 9)]
    assert_allclose(found, [[1.8, 0.4], [1.8, 0.7]], rtol=1e-5)
    assert "as a flat earth" in str(results[7])


@slow
@pytest.mark.parametrize("kind", ["horizons", "events"])
def test_the_jacobian_over_fields_and_splines_is_that_of_differences(kind):
    rng = np.random.default_rng(0)

    def layer(vp0, depth):
        field = jm.Field(0.05 * rng.normal(size=(3, 1, 2)), (-1.0, 1.0), z_range=(depth - 1, depth))
        bottom = jm.Spline(depth + 0.1 * rng.normal(size=(4, 1)), (-2.0, 2.0))
        return isotropic(vp0, bottom, kz=0.2, field={"vp0": field})

    keys = dict(x=[-0.4, 0.1, 0.5], y=0.0)
    if kind == "horizons":
        keys |= dict(reflector=[1, 2, 2])
    else:
        keys |= dict(t0=[0.6, 1.2, 1.5], mode="P", p1=[0.1, -0.05, 0.0], line_azimuth=0.0)
    model = jm.Model([layer(2.0, 1.0), layer(2.8, 2.0)], tolerance=1e-6)
    problem = jm.Problem(model, keys, constraints=HELD)
    system, x, data = setup_of(problem).system, problem.start, problem.observed[None]
    found = replace(system, sparse=True).linearize(x[None], data).dense()[0]
    expected = central_differences(lambda x: system.linearize(x[None], data).values[0], x, 1e-4)
    assert_allclose(found, expected, atol=3e-5)


@slow
def test_an_unlinked_event_on_a_curved_reflector_is_its_pick():
    """An NMO ellipse does not feel the curvature of its own reflector."""
    top = jm.Layer(
        jm.TI(2.0, 1.0, 0.2, 0.1), jm.Polynomial([[1.0, 0.1], [0.2, 0], [0.1, 0]]), kx=0.1
    )
    model = jm.Model([top, isotropic(3.0, jm.Polynomial([[2.0], [-0.2], [0.05]]), kz=0.4)])
    keys = dict(x=[-0.5, 0.6], y=0.2, mode="P", line_azimuth=30.0)
    picks = jm.predict(model, keys | dict(reflector=2))
    events = keys | dict(t0=2 * picks["tau0"], p1=picks["p1"], p2=picks["p2"])
    assert_allclose(jm.predict(model, events)["vnmo"], picks["vnmo"], rtol=1e-7)


@pytest.mark.parametrize("nodes", [4, 1100])
def test_an_open_last_layer_goes_on_downwards_in_a_fit(nodes):
    field = jm.Field(np.zeros((1, 1, nodes)), z_range=(0.0, 2.0))
    model = jm.Model([isotropic(2.0, field={"vp0": field})])
    shots = dict(sx=0.0, sy=0.0, rx=0.0, ry=0.0, rz=1.5, mode="P", time=0.7)
    setup = setup_of(jm.Problem(model, shots, constraints=jm.Constraints(free=["layer1.vp0"])))
    packed = setup.system.slots.filled(np.asarray(flatten(model)[1])[None])
    assert_allclose(packed.interfaces.numbers, pack_model(model).interfaces.numbers)
