"""What the data leave open, and what they still give."""

import warnings

import numpy as np
import pytest
from common import command
from numpy.testing import assert_allclose

import jaxmoveout as jm

GENTLE = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.2, 0.1), jm.Plane(1.0, 2.0, 0.0))])
ONE_PICK = dict(x=0.0, y=0.0, reflector=1, mode="P")


def errors(problem):
    found = jm.feasibility(problem)
    return dict(zip(found.names, np.asarray(found.std), strict=True))


def test_a_gentle_dip_leaves_the_depth_known_to_the_error_of_its_time():
    problem = jm.Problem(GENTLE, ONE_PICK, constraints=jm.Constraints(fixed=["*.vp0"]))
    std = errors(problem)
    assert std["layer1.vs0"] == np.inf and std["layer1.epsilon"] > 1
    assert std["layer1.bottom.depth"] == pytest.approx(0.01, rel=0.01)
    spread = jm.ensemble(problem, 100, progress=False)["std"]
    assert spread.sel(parameter="layer1.bottom.depth") == pytest.approx(0.01, rel=0.3)
    result = jm.invert(
        jm.Problem(GENTLE, jm.predict(GENTLE, ONE_PICK), constraints=problem.constraints)
    )
    assert result.depth(1, 0.0, 0.0)[1] == pytest.approx(0.01, rel=0.01)
    assert result.derived(lambda m: 2 * m.layers[0].bottom.depth)[1] == pytest.approx(
        0.02, rel=0.01
    )
    assert result.derived(lambda m: 2 * m.layers[0].medium.vs0)[1] == np.inf


@pytest.mark.quick
def test_with_vp0_free_the_vertical_stretch_still_hides_it():
    problem = jm.Problem(GENTLE, ONE_PICK, constraints=jm.Constraints(fixed=["*.vs0"]))
    found = jm.feasibility(problem)
    assert {"layer1.vp0", "layer1.delta", "layer1.bottom.depth"} <= set(found.unresolved)
    assert found.weakest(1)[0].startswith("vertical stretch")


def line_picks(azimuth):
    """Over a plane in isotropic rock that rises by 6° along the line, by Levin's formula."""
    along, dip = np.linspace(-1, 1, 5), np.radians(-6.0)
    x, y = along * np.cos(np.radians(azimuth)), along * np.sin(np.radians(azimuth))
    tau0 = (1.5 * np.cos(dip) + along * np.sin(dip)) / 2
    values = dict(tau0=tau0, p_line=np.sin(dip) / 2, vnmo=2 / np.cos(dip))
    return jm.Table(x=x, y=y, reflector=1, mode="P", line_azimuth=azimuth, **values)


def fit(*data):
    start = jm.Model([jm.Layer(jm.Isotropic(2.3, 1.0))])
    return jm.invert(jm.Problem(start, *data, constraints=jm.Constraints(fixed=["*.vs0"])))


@pytest.mark.parametrize("azimuth", [0.0, 35.0, 90.0])
def test_a_line_holds_the_dip_across_it_and_says_so(azimuth):
    result = fit(line_picks(azimuth))
    assert_allclose(list(result.values.values()), [2.0, 1.5, -6.0], atol=1e-5)
    assert result.model.layers[0].bottom.azimuth == azimuth and result.unresolved == []
    assert f"line of azimuth {azimuth:g}°, so no dip across it is assumed" in result.cautions[0]


def test_an_ensemble_of_the_fitted_file_confirms_a_lines_depth(tmp_path):
    result = fit(line_picks(35.0))
    jm.write_model(tmp_path / "fit.toml", result)
    jm.write_table(tmp_path / "at.csv", line_picks(35.0))
    words = "ensemble", tmp_path / "fit.toml", "--at", tmp_path / "at.csv", "-n", 100, "--json"
    found = command(*words, "--noise", "tau0=1%,p_line=1%,vnmo=1%").json["parameters"]
    name = "layer1.bottom.depth"
    assert found[name]["std"] == pytest.approx(result.std[name], rel=0.3)


def test_data_off_the_line_or_across_it_leave_the_azimuth_free():
    picks, well = line_picks(0.0), dict(well_x=0.0, well_y=0.5, reflector=1, depth=1.5)
    for data in [jm.Table(picks, p2=0.0)], [picks, well]:
        result = fit(*data)
        assert result.values["layer1.bottom.azimuth"] % 360 == pytest.approx(180, abs=0.1)
        assert not any("assumed" in text for text in result.cautions)


def test_off_its_line_a_plane_is_unresolved_and_a_written_one_gets_a_caution():
    assert np.isinf(fit(line_picks(0.0)).depth(1, 0.5, [0.0, 1.0])[1]).tolist() == [False, True]
    written = jm.Model([jm.Layer(jm.Isotropic(2.3, 1.0), jm.Plane(1.0, 0.0, 0.0))])
    assert (
        "does not show the dip across it"
        in jm.invert(jm.Problem(written, line_picks(0.0))).cautions[-1]
    )


def test_a_well_beside_a_line_leaves_two_cross_dips():
    """The line gives the distance h to the plane, so the well's depth is h/cos φ + y·tan φ."""
    line = dict(x=[-1, 0, 1], y=0.0, reflector=1, mode="P", line_azimuth=0.0, tau0=0.5, vnmo=2.0)
    depth = 1 / np.cos(np.radians(20)) + 0.15 * np.tan(np.radians(20))
    result = fit(line, dict(well_x=0.0, well_y=0.15, reflector=1, depth=depth, sigma_depth=0.002))
    planes = [one.model.layers[0].bottom for one in (result, *result.alternatives)]
    dips = np.radians([one.dip * np.sin(np.radians(one.azimuth)) for one in planes])
    assert len(dips) == 2 and dips.prod() < 0
    assert_allclose(1 / np.cos(dips) + 0.15 * np.tan(dips), depth, atol=1e-4)


def test_errors_still_cover_the_truth_when_noise_leads_a_fit_to_absurd_rock():
    truth = jm.Model([jm.Layer(jm.TI(2.0, 1.0, 0.2, 0.1, 0.1), jm.Plane(1.0, 3.0, 30.0))])
    exact, strayed = jm.predict(truth, ONE_PICK | dict(mode=["P", "SV", "SH"])), 0
    start = jm.Model([jm.Layer(jm.TI(2.4, 1.2, 0.0, 0.0, 0.0))])
    sigma = jm.Problem(truth, exact).sigma.reshape(6, 3)
    for seed in range(8):
        noise = np.random.default_rng(seed).normal(0, sigma)
        names = ["tau0", "p1", "p2", "w11", "w12", "w22"]
        picks = jm.Table(exact, **{n: exact[n] + e for n, e in zip(names, noise, strict=True)})
        with warnings.catch_warnings(action="ignore", category=jm.InputWarning):
            result = jm.invert(jm.Problem(start, picks))
        depth, std = result.depth(1, 0.0, 0.0)
        assert abs(depth - 1) < 4 * std
        strayed += any("run far along a valley" in text for text in result.cautions)
    assert strayed
