"""Nonhyperbolic moveout and layer stripping."""

import numpy as np
import pytest
from common import EVENT, TIME_KEYS, equation_12
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping import MODEL_1, MODEL_2, MODEL_3, build

AZIMUTHS = np.arange(0, 180, 15.0)[:, None]
DISTANCES = np.linspace(0.05, 3, 30)
AREA = np.stack([f(np.radians(AZIMUTHS)) * DISTANCES for f in (np.cos, np.sin)], -1).reshape(-1, 2)
LINE = np.c_[np.linspace(0.05, 3, 60), np.zeros(60)]


def cmp_gather(offset, reflector):
    return dict(zip(TIME_KEYS, [*-offset.T / 2, *offset.T / 2, reflector, "P", "P"], strict=True))


@pytest.fixture(scope="module")
def model_1_times():
    return jm.predict(build(MODEL_1), cmp_gather(LINE, [[1], [2], [3]])).select(
        columns=[*TIME_KEYS, "time"]
    )


def test_the_orthorhombic_equation_and_its_fit():
    times = equation_12(EVENT, AREA)
    assert_allclose(np.ravel(jm.moveout_time(EVENT, DISTANCES, AZIMUTHS)), times)
    found = jm.fit_moveout(cmp_gather(AREA, 1) | dict(time=times), "orthorhombic").row(0)
    assert_allclose([found[name] for name in EVENT], list(EVENT.values()), atol=1e-6)


def test_a_fit_says_what_the_geometry_cannot_give(model_1_times):
    with pytest.raises(jm.InputError, match="one azimuth"):
        jm.fit_moveout(model_1_times, "ellipse")
    with pytest.warns(jm.InputWarning, match="too short"):
        jm.fit_moveout(model_1_times.select(model_1_times["rx"] < 0.4), "eta")


def test_effective_parameters_by_equations_8_and_9_and_back():
    _, t0, v, _, eta, *_ = np.array(MODEL_1).T
    square = np.cumsum(v**2 * t0) / np.cumsum(t0)
    expected = (np.cumsum(v**4 * (1 + 8 * eta) * t0) / np.cumsum(t0) / square**2 - 1) / 8
    found = jm.effective_moveout(build(MODEL_1))
    assert_allclose([found["vnmo"] ** 2, found["eta"]], [square, expected], atol=1e-12)
    stripped = jm.strip(found, "eta", "dix")
    assert_allclose([stripped["t0"], stripped["vnmo"], stripped["eta"]], [t0, v, eta], atol=1e-12)


def test_effective_moveout_starts_at_a_level_surface_and_skips_an_absent_layer():
    layers = [
        jm.Layer(jm.Isotropic(speed, 1.0), jm.Plane(depth))
        for speed, depth in ((2.0, 1.2), (4.0, 0.5), (3.0, 2.7))
    ]
    found = jm.effective_moveout(jm.Model(layers, surface=jm.Plane(0.2)))
    assert_allclose([found["t0"], found["vnmo"] ** 2], [[1, 1, 2], [4, 4, (4 + 9) / 2]])
    for surface in jm.Plane(0.2, dip=5.0), jm.Polynomial(np.array([[0.2]])):
        with pytest.raises(jm.InputError, match="level surface"):
            jm.effective_moveout(jm.Model(layers, surface=surface))


def test_dix_gives_an_orthorhombic_target_back():
    row = jm.strip(jm.effective_moveout(build(MODEL_2)), "orthorhombic", "dix").row(2)
    assert_allclose(
        [row[name] for name in ("vfast", "vslow", "azimuth", "eta_azimuth")], [3.18, 2.64, 120, 30]
    )
    assert_allclose([row["eta1"], row["eta2"], row["eta3"]], [0.2, 0.06, 0.13], atol=5e-3)


def along_azimuths(event):
    """V² and η every 5°, by equations 13 and 15."""
    angle = np.radians(np.arange(0, 180, 5.0))
    cos, sin = np.cos(angle), np.sin(angle)
    square = 1 / (event["w11"] * cos**2 + 2 * event["w12"] * cos * sin + event["w22"] * sin**2)
    sin2 = np.sin(angle - np.radians(event["eta_azimuth"])) ** 2
    eta = event["eta1"] * sin2 + event["eta2"] * (1 - sin2) - event["eta3"] * sin2 * (1 - sin2)
    return square, eta


def traced_model_3(offset):
    keys = cmp_gather(offset, [[2], [3]])
    return jm.Table(keys, time=jm.predict(build(MODEL_3), keys)["time"].reshape(2, -1))


def test_dix_gives_a_target_back_under_misaligned_layers():
    """The paper finds errors of up to 0.03 in η."""
    row = jm.strip(traced_model_3(AREA), "orthorhombic", "dix").row(1)
    assert_allclose([row["eta1"], row["eta2"], row["eta3"]], [0.24, 0.12, -0.1], atol=0.035)
    assert row["eta_azimuth"] == pytest.approx(70, abs=1)


def test_effective_eta_of_misaligned_layers_is_near_that_of_rays():
    """The rays' η is their quartic coefficient, from t² at two short offsets."""
    event = jm.Table(jm.effective_moveout(build(MODEL_3))).row(2)
    square, eta = along_azimuths(event)
    angle, x = np.radians(np.arange(0, 180, 5.0)), np.array([[0.1], [0.2]])
    offset = np.stack([x * np.cos(angle), x * np.sin(angle)], -1).reshape(-1, 2)
    time = traced_model_3(np.resize(offset, AREA.shape))["time"][len(AREA) :][: len(offset)]
    near, far = (time.reshape(2, -1) ** 2 - event["t0"] ** 2 - x**2 / square) / x**4
    quartic = (4 * near - far) / 3
    assert np.abs(eta + quartic * event["t0"] ** 2 * square**2 / 2).mean() < 0.02


def test_dix_finds_the_axes_of_eta_where_the_ellipse_is_a_circle():
    target = MODEL_2[2]._replace(v1=2.64)
    events = jm.effective_moveout(build([*MODEL_2[:2], target]))
    row = jm.strip(events, "orthorhombic", "dix").row(2)
    true = row | dict(eta1=0.2, eta2=0.06, eta3=0.13, eta_azimuth=30.0)
    assert_allclose(along_azimuths(row)[1], along_azimuths(true)[1], atol=1e-6)


def test_the_errors_of_dix_match_the_scatter_under_misaligned_layers():
    events = jm.Table(jm.effective_moveout(build(MODEL_3)))
    exact = np.array([equation_12(events.row(k), AREA) for k in (1, 2)])
    keys, rng = cmp_gather(AREA, [[2], [3]]) | dict(sigma_time=5e-4), np.random.default_rng(0)
    noisy = [keys | dict(time=rng.normal(exact, 5e-4)) for _ in range(50)]
    rows = [jm.strip(times, "orthorhombic", "dix").row(1) for times in noisy]
    for name in "eta1", "eta2", "eta3", "eta_azimuth":
        scatter = np.std([row[name] for row in rows])
        assert scatter == pytest.approx(rows[0][f"sigma_{name}"], rel=0.3), name


def model_1_event(distances, reflector):
    keys = cmp_gather(np.c_[distances, 0 * distances], reflector)
    return jm.Table(keys, time=jm.predict(build(MODEL_1), keys)["time"])


def test_vils_refuses_times_from_too_few_traces_of_the_overburden():
    """Five traces in 6 km would give errors of 16 ms. Forty with noise are enough."""
    half = np.resize(LINE, (64, 2)) / 2  # the size that strip compiles for
    ray = jm.two_point(build(MODEL_1), -half, half, 3)
    target = -half, half, ray.time, ray.source_slope, ray.receiver_slope
    with pytest.warns(jm.InputWarning, match=r"too coarsely sampled.*err by about \d.* ms"):
        found = jm.vils_times(*target, model_1_event(np.linspace(1.2, 6, 5), 2))
    assert (found.status == jm.Status.COARSE_SAMPLING).all() and np.isnan(found.time).all()
    dense = model_1_event(np.linspace(0.15, 6, 40), 2)
    noisy = jm.Table(dense, time=np.random.default_rng(0).normal(dense["time"], 0.002))
    assert (jm.vils_times(*target, noisy).status == jm.Status.OK).all()


def test_strip_says_when_vils_has_too_few_traces():
    top, bottom = model_1_event(np.linspace(1.2, 6, 5), 2), model_1_event(LINE[:, 0], 3)
    with pytest.warns(jm.InputWarning, match="coarse-sampling.* ms.*more offsets"):
        row = jm.strip({name: np.r_[top[name], bottom[name]] for name in top}).row(1)
    assert row["status"] == "coarse-sampling"
    assert 0.05 < abs(row["eta"] - 0.2) < row["sigma_eta"]


@pytest.mark.parametrize("dip", [0.0, 10.0])
@pytest.mark.parametrize("given_as", ["table", "function"])
def test_vils_gives_exact_interval_times(dip, given_as):
    """Isotropic layers, in which every time follows from a mirror image or from Snell's law."""
    top, target = jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0)), jm.Isotropic(3.0, 1.5)
    found = jm.two_point(
        jm.Model([top, jm.Layer(target, jm.Plane(1.6, dip, 30.0))]), -AREA / 2, AREA / 2, 2
    )

    def overburden(offset):
        return (1 + (offset**2).sum(-1) / 4) ** 0.5

    known = (
        overburden if given_as == "function" else cmp_gather(AREA, 1) | dict(time=overburden(AREA))
    )
    interval = jm.vils_times(
        -AREA / 2, AREA / 2, found.time, found.source_slope, found.receiver_slope, known
    )
    source, receiver = (np.c_[ends, np.zeros(len(AREA))] for ends in interval[:2])
    lean, azimuth = np.radians([dip, 30])
    normal = np.array(
        [-np.sin(lean) * np.cos(azimuth), -np.sin(lean) * np.sin(azimuth), np.cos(lean)]
    )
    image = source + 2 * (0.6 * normal[2] - source @ normal)[:, None] * normal
    assert_allclose(
        interval.time,
        np.linalg.norm(image - receiver, axis=1) / 3,
        atol=1e-8,
        rtol=0,
        equal_nan=False,
    )


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 0.005), ("vils", 0.04), ("dix", 0.06)])
def test_interval_eta_of_model_1(model_1_times, method, tolerance):
    target = jm.strip(model_1_times, "eta", method).row(2)
    assert target["eta"] == pytest.approx(0.2, abs=tolerance)
    assert target["t0"] == pytest.approx(0.39, abs=1e-3)


@pytest.mark.parametrize("method", ["dix", "vils"])
def test_stated_errors_match_the_scatter(model_1_times, method):
    rng, rows = np.random.default_rng(0), []
    for _ in range(60):
        noisy = jm.Table(
            model_1_times, time=rng.normal(model_1_times["time"], 0.001), sigma_time=0.001
        )
        rows.append(jm.strip(noisy, "eta", method, slopes="moveout").row(2))
    assert np.std([row["eta"] for row in rows]) == pytest.approx(rows[0]["sigma_eta"], rel=0.3)


@pytest.mark.quick
def test_a_velocity_that_drops_too_fast_has_a_status():
    with pytest.warns(jm.InputWarning, match="no-real-velocity"):
        found = jm.strip(dict(cdp=[1, 1, 2], t0=[1.0, 1.1, 0.0], vnmo=[3.0, 2.0, 1.5]))
    assert found["status"].tolist() == ["ok", "no-real-velocity", "ok"]
    assert_allclose(found["vnmo"], [3.0, np.nan, 1.5])


@pytest.mark.quick
def test_an_interval_faster_than_any_rock_has_a_status():
    with pytest.warns(jm.InputWarning, match="too-fast.*Check the units"):
        found = jm.strip(dict(t0=[1.134, 1.431], vnmo=[6.457, 7.507]))
    assert found["status"].tolist() == ["ok", "too-fast"]
    assert found["vnmo"][1] == pytest.approx(10.6, abs=0.01)


@pytest.mark.quick
def test_lines_that_share_cdp_numbers_are_stripped_apart():
    events = dict(cdp=5, inline=[[1], [2]], t0=[[0.5, 1], [0.52, 1.04]])
    found = jm.strip(events | dict(vnmo=[[1.8, 2], [2.4, 2.6]]))
    assert found["inline"].tolist() == [1, 1, 2, 2]
    assert_allclose(found["vnmo"], [1.8, 2.18, 2.4, 2.79], atol=0.005)


@pytest.mark.quick
def test_two_functions_under_one_key_are_noticed():
    with pytest.warns(jm.InputWarning, match="row 3: the times start again"):
        jm.strip(dict(cdp=5, t0=[0.5, 1, 0.7, 1.2], vnmo=2.0))
