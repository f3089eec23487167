"""`--at` honours a table's errors and its empty cells, and needs none of its values."""

from pathlib import Path

import numpy as np
import pytest
from common import command

import jaxmoveout as jm

MODEL = '[[layer]]\nvp0 = 2.0\nvs0 = 1.0\nbottom = { depth = 1.0 }\nfixed = ["vs0"]\n'
KEYS = "x,y,reflector,mode,line_azimuth"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)


def errors_of(*words):
    run = command(*words, "--json")
    assert run.code == 0, run.err
    found = run.json["parameters"]
    return [one.get("linear_std", one["std"]) for one in found.values()], run.err


def planned(text, *options):
    Path("table.csv").write_text(text)
    return errors_of("feasibility", "model.toml", "--at", "table.csv", *options)


def closed_form(sigma_tau0, sigma_vnmo, correlation=0.0):
    """vp0 = vnmo and depth = τ0·vnmo, at τ0 = 0.5 s and vnmo = 2 km/s."""
    a, b = 2.0 * sigma_tau0, 0.5 * sigma_vnmo
    return pytest.approx([sigma_vnmo, np.sqrt(a**2 + b**2 + 2 * correlation * a * b)], rel=1e-6)


@pytest.mark.parametrize("values", ["1.0,2.0", "late,2000", "-1,NaN"])
def test_a_tables_errors_count_whatever_its_values(values):
    text = f"{KEYS},t0,vnmo,sigma_t0,sigma_vnmo\n0,0,1,P,0,{values},0.008,0.03\n"
    assert planned(text) == (closed_form(0.004, 0.03), "")


def test_noise_wins_over_the_columns_that_it_names():
    text = f"{KEYS},sigma_tau0,sigma_vnmo\n0,0,1,P,0,0.004,{{}}\n"
    for sigma in "0.03", "0", "unknown":
        assert planned(text.format(sigma), "--noise", "vnmo=0.05") == (closed_form(0.004, 0.05), "")
    Path("table.csv").write_text(text.format(0))
    run = command("feasibility", "model.toml", "--at", "table.csv")
    assert run.code == 2 and "line 2: sigma_vnmo = 0 must be positive" in run.err


def test_empty_cells_are_not_measured_unless_the_noise_names_them():
    text = f"{KEYS},tau0,vnmo,p_line\n0,0,1,P,0,0.5,2.0,\n1,0,1,P,0,0.5,,\n"
    assert planned(text) == (closed_form(0.005 / 2**0.5, 0.02), "")
    errors, warning = planned(text, "--noise", "tau0=1%,vnmo=1%")
    assert errors == closed_form(0.005 / 2**0.5, 0.02 / 2**0.5)
    assert "has empty cells in vnmo" in warning


def test_a_faulty_ellipse_is_still_measured():
    text = "x,y,reflector,mode,tau0,vfast,vslow,azimuth\n0,0,1,P,0.5,{},2.0,10\n"
    # Each of w11 and w22 has 2 %, so their mean gives the velocity to 1 %/√2.
    for vfast in "2.0", "1.0", "fast":
        assert planned(text.format(vfast)) == (closed_form(0.005, 0.02 / 2**0.5), "")


def test_correlations_count_with_and_without_noise():
    text = f"{KEYS},tau0,vnmo,sigma_tau0,corr_vnmo_tau0\n0,0,1,P,0,0.5,2.0,0.004,-0.8\n"
    assert planned(text)[0] == closed_form(0.004, 0.02, -0.8)
    assert planned(text, "--noise", "tau0=0.002,vnmo=0.05")[0] == closed_form(0.002, 0.05, -0.8)


def test_the_three_commands_agree_on_a_shared_error():
    offset = np.linspace(0.1, 2.5, 25)
    keys = dict(sx=-offset / 2, sy=0.0, rx=offset / 2, ry=0.0, reflector=1, down="P", up="P")
    time = np.hypot(offset, 2.0) / 2.0
    jm.write_table("times.csv", keys | dict(time=time, sigma_time=5e-4, shared_error=0.002))
    fitted = pytest.approx(errors_of("invert", "model.toml", "times.csv")[0], rel=1e-3)
    assert errors_of("feasibility", "model.toml", "--at", "times.csv")[0] == fitted
    assert errors_of("ensemble", "model.toml", "--at", "times.csv", "-n", 4)[0] == fitted


def test_scanned_events_are_planned_as_they_are_fitted():
    Path("model.toml").write_text(MODEL.replace("vs0 = 1.0", "vs0 = 1.0\nepsilon = 0.0"))
    errors = dict(sigma_t0=0.002, sigma_vnmo=0.03, sigma_eta=0.02, corr_vnmo_eta=-0.9)
    event = dict(cdp=1, x=0.0, y=0.0, t0=1.0, vnmo=2.0, eta=0.0, max_offset=2.5)
    jm.write_table("events.csv", event | errors)
    fitted = pytest.approx(errors_of("invert", "model.toml", "events.csv")[0], rel=1e-3)
    assert errors_of("feasibility", "model.toml", "--at", "events.csv")[0] == fitted
