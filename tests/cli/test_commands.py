import numpy as np
import pytest
from common import PAPERS_NOISE, REFERENCE, at_origin, command, model, table
from numpy.testing import assert_allclose

import jaxmoveout as jm

SINGLE = REFERENCE / "tor_single.toml"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jm.write_table("cmp.csv", at_origin(1))


def test_the_demo_leaves_its_files_and_keeps_edits(tmp_path):
    assert "500 of 500 converged" in command("demo").out
    path = tmp_path / "jaxmoveout-demo" / "model.toml"
    path.write_text(edited := path.read_text().replace("vs0 = 1.25", "vs0 = 1.275"))
    assert "1.275" in command("demo").out
    assert path.read_text() == edited and path.with_name("demo.png").stat().st_size > 10_000


@pytest.mark.quick
def test_one_commands_output_is_the_next_ones_input():
    assert command("model", SINGLE, "--at", "cmp.csv", "-o", "picks.csv").code == 0
    assert_allclose(
        jm.read_table("picks.csv")["w11"], table("tor_single.picks")["w11"][:3], atol=1e-7
    )
    jm.write_model(
        "start.toml", model("tor_single").with_layer(0, vp0=1.1, x1_azimuth=0.0, bottom=None)
    )
    fitted = command("invert", "start.toml", "picks.csv", "-o", "fitted.toml", "--json").json
    assert fitted["converged"] and fitted["chi2"] < 1e-9 and fitted["unresolved"] == []
    found = command(
        "feasibility", "fitted.toml", "--at", "picks.csv", "--json", "--plot", "svd.png"
    ).json
    assert found["free"] == found["rank"] == len(found["singular_values"]) == 12
    assert found["parameters"]["layer1.bottom.dip"] == pytest.approx(
        fitted["parameters"]["layer1.bottom.dip"]
    )
    spread = command(
        "ensemble", "fitted.toml", "--at", "picks.csv", "--noise", PAPERS_NOISE, "-n", 50, "--json"
    ).json
    assert spread["converged"] == 50
    assert spread["parameters"]["layer1.vp0"] == pytest.approx(
        dict(true=1, mean=1, std=0.018, linear_std=0.018), abs=0.007
    )


def test_noise_for_columns_that_a_line_lacks_is_pointed_out():
    line = jm.predict(model("tor_single"), at_origin(1) | dict(line_azimuth=0.0))
    jm.write_table("line.csv", line.select(columns=[*at_origin(1), "line_azimuth", "tau0", "vnmo"]))
    planned = "feasibility", SINGLE, "--at", "line.csv"
    assert "has no p1, p2, w11, w12, w22, but" in command(*planned, "--noise", PAPERS_NOISE).err
    assert command(*planned).err == ""
    assert command(*planned, "--noise", "tau0=1%,vnmo=1%").err == ""
    fitted = command("invert", SINGLE, "line.csv", "--noise", "tau0=1%,w=2%")
    assert "leaves vnmo at the default" in fitted.err


def test_wells_may_have_x_and_y_for_their_position():
    jm.write_table("wells.csv", dict(x=0.5, y=0.0, reflector=1, depth=1.0))
    assert jm.read_table("wells.csv").row(0) == dict(well_x=0.5, well_y=0, reflector=1, depth=1)


def test_trace_writes_to_standard_output():
    header, first, *_ = command(
        "trace", REFERENCE / "vti_converted.toml", "--at", REFERENCE / "vti_converted.times.csv"
    ).out.splitlines()
    row = dict(zip(header.split(","), first.split(","), strict=True))
    assert (float(row["time"]), row["status"]) == (pytest.approx(0.9917897686, abs=1e-9), "ok")


def test_the_physical_models_epsilon():
    found = command(
        "invert", REFERENCE / "thrust_r5.toml", REFERENCE / "thrust_r5.measured.csv", "--json"
    ).json
    assert found["parameters"]["layer2.epsilon"] == pytest.approx(
        dict(value=0.175, std=0.018), abs=5e-4
    )


@pytest.mark.slow
def test_from_a_model_through_noisy_segy_and_back(tmp_path):
    (tmp_path / "true.toml").write_text(
        "[[layer]]\nvp0 = 2.2\nvs0 = 1.1\nbottom = { depth = 1.0, dip = 12.0, azimuth = 30.0 }\n"
    )
    (tmp_path / "start.toml").write_text('[[layer]]\nvp0 = 1.8\nvs0 = 1.0\nfixed = ["vs0"]\n')
    geometry = [
        "--offsets",
        "0.1:1.6:0.1",
        "--azimuths",
        "0:150:30",
        "--x",
        "-0.2,0,0.2",
        "--y",
        "-0.2,0,0.2",
    ]
    assert (
        command(
            "synth", "true.toml", *geometry, "--noise", 0.4, "--duration", 1.798, "-o", "cmps.sgy"
        ).code
        == 0
    )
    extras = ["--su", "nmo.par", "--stack", "stack.sgy", "--plot", "scan.png"]
    assert (
        command("scan", "cmps.sgy", "--moveout", "ellipse", "-o", "events.csv", *extras).code == 0
    )
    assert command("picks", "events.csv", "-o", "picks.csv").code == 0
    found = command("invert", "start.toml", "picks.csv", "--json").json
    for true, fitted in zip([2.2, 1.0, 12.0, 30.0], found["parameters"].values(), strict=True):
        assert abs(fitted["value"] - true) < 3 * fitted["std"] < 0.03 * true
    assert command("invert", "start.toml", "events.csv", "--json").json["chi2"] == pytest.approx(
        found["chi2"]
    )
    assert_allclose(jm.read_table("nmo.par")["vnmo"], jm.read_table("events.csv")["vnmo"])
    assert np.abs(jm.read_gathers("stack.sgy")[4].data).argmax() * 0.002 == pytest.approx(
        2 * np.cos(np.radians(12)) / 2.2, abs=0.002
    )
    assert (
        command("strip", "events.csv", "--moveout", "ellipse", "--method", "dix").out.count(",ok")
        == 9
    )


def test_a_fit_that_fails_exits_1():
    picks = table("tor_single.picks").select(slice(3))
    jm.write_table("picks.csv", jm.Table(picks, w11=picks["w11"] * 1.2))
    run = command("invert", SINGLE, "picks.csv", "--max-steps", 1, "--json")
    assert (run.code, run.json["converged"]) == (1, False) and "did not converge" in run.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["model", "none.toml", "--at", "cmp.csv"], "cannot read none.toml"),
        (["model", SINGLE, "--at", "cmp.csv", "-o", "cmp.csv"], "also an input"),
        (["model", SINGLE, "--at", "cmp.csv", "-o", "no/out.csv"], "no folder"),
        (
            ["model", SINGLE, "--at", REFERENCE / "tor_three.picks.csv"],
            "line 5: there is no reflector 2",
        ),
        (["ensemble", SINGLE, "--at", "cmp.csv", "--noise", "tau=1%"], "did you mean 'tau0'"),
        (["ensemble", SINGLE, "--at", "cmp.csv", "-n", 10**12], "realizations must be"),
        (["scan", "cmp.csv"], "not SEG-Y"),
        (["scan", "cmp.csv", "--moveout", "circle"], "circle"),
        (["strip", "cmp.csv"], "no column 't0'"),
        (["reproduce", "tor-singel"], "did you mean 'tor-single'"),
    ],
)
@pytest.mark.quick
def test_bad_input_exits_2_with_its_cause(words, cause):
    run = command(*words)
    assert (run.code, run.out) == (2, "") and cause in run.err


@pytest.mark.slow
def test_reproduce_lists_the_studies_and_runs_one(tmp_path):
    assert "layer-stripping" in command("reproduce").out
    assert "40 of 40 converged" in command("reproduce", "tor-single", "-n", 40).out
    assert len(list((tmp_path / "jaxmoveout-figures").glob("*.png"))) == 4


def test_version():
    assert jm.__version__ in command("--version").out
