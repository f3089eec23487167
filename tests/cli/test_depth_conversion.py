"""From an interpreter's files to depths, blind wells and map grids."""

from pathlib import Path

import numpy as np
import pytest
from common import command
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.io.problems import EventUse, as_data

FAULTS = Path(__file__).parents[3] / "shared" / "faults"
START = '[[layer]]\nvp0 = 2.4\nvs0 = 1.0\nbottom = { name = "Top Marl" }\nfixed = ["vs0"]\n'
DEEP_LAYER = '[[layer]]\nvp0 = 2.4\nvs0 = 1.0\nbottom = { depth = 3.0 }\nfree = ["vp0"]\n'
ORIGIN = 435_000 + 6_470_000j  # m


@pytest.fixture
def faults(monkeypatch):
    if not FAULTS.is_dir():
        pytest.skip("the small faulty inputs are not at ../shared/faults")
    monkeypatch.chdir(FAULTS)


def test_a_turned_survey_in_map_coordinates_gives_grids_and_misties(tmp_path, monkeypatch):
    """The rock has 2 km/s, over the plane z = 1500 m + 0.1·x."""
    monkeypatch.chdir(tmp_path)
    nodes = np.add.outer(np.arange(21), 1j * np.arange(11)).ravel() * 100 * np.exp(0.5j)
    np.savetxt(
        "top.dat", np.c_[(nodes + ORIGIN).real, (nodes + ORIGIN).imag, 1500 + 0.1 * nodes.real]
    )
    wells = [
        (f"W{k}", "TOP_MARL", nodes[k] + ORIGIN, 1500 + 0.1 * nodes[k].real) for k in (9, 99, 200)
    ]
    rows = "".join(f"{well},{top},{at.real},{at.imag},{-z}\n" for well, top, at, z in wells)
    Path("tops.csv").write_text(f"Well,Surface,X,Y,TVDSS\n{rows}W9,Seabed,435000,6470000,-90\n")
    Path("start.toml").write_text(START)
    run = command(
        *("invert", "start.toml", "tops.csv", "--horizon", "top marl=top.dat", "-o", "fit.toml"),
        *("--blind-wells", "--misties", "misties.csv", "--plot", "blind.png"),
        *("--depth-grids", "map.zmap"),
    )
    assert run.code == 0 and "no bottom named Seabed" in run.out and "3 tops in 3 well" in run.out
    assert jm.read_model("fit.toml").layers[0].bottom_name == "Top Marl"
    assert_allclose(np.genfromtxt("misties.csv", delimiter=",", names=True)["mistie"], 0, atol=1e-6)
    header, values = Path("map.1.depth.zmap").read_text().split("\n@")[1:]
    count, columns, west, east = map(float, header.split("\n")[2].split(",")[:4])
    grid = np.array(values.split(), float).reshape(int(columns), int(count))
    exact = 1500 + 0.1 * (np.linspace(west, east, len(grid))[:, None] - ORIGIN.real) + 0 * grid
    assert_allclose(grid[grid > 0], exact[grid > 0], atol=0.01)
    assert (grid > 0).sum() * ((east - west) / (columns - 1)) ** 2 == pytest.approx(2e6, rel=0.1)
    assert Path("map.1.std.zmap").exists() and Path("blind.png").exists()


def test_a_blind_well_is_the_mean_of_the_others_under_a_level_horizon(tmp_path):
    depth, sigma = np.array([1.0, 1.02, 0.99, 1.01]), 0.02
    tops = dict(well_x=[0, 1, 2, 2.5], well_y=0.0, reflector=1, depth=depth, sigma_depth=sigma)
    start = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.1))])
    held = jm.Constraints(free=["layer1.bottom"])

    def fit(**more):
        return jm.invert(jm.Problem(start, tops | more, constraints=held))

    alone = jm.blind_wells(result := fit())
    assert_allclose(alone["mistie"], (depth.sum() - depth) / 3 - depth, atol=1e-7)
    assert_allclose(alone["sigma_mistie"], sigma * np.sqrt(1 + 1 / 3))
    named = jm.blind_wells(fit(well=["A-1", "A-2", "A-3", "A-3 ST1"]))
    assert_allclose(named["predicted"][2:], depth[:2].mean())
    assert set(jm.blind_wells(fit(well="A-1"))["status"]) == {"unresolved"}
    _, errors = jm.write_depth_grids(tmp_path / "map.xyz", result, grid_step=0.5, unit="ft")
    assert_allclose(np.loadtxt(errors)[:, 2], 10 / 0.3048, rtol=1e-6)


def test_a_well_with_no_position_is_not_left_far_from_the_survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("start.toml").write_text(START)
    Path("td.txt").write_text("TVDSS (m),TWT (ms)\n600,600\n900,900\n")
    Path("top.dat").write_text("".join(f"{435000 + 500 * k} 6470000 1500\n" for k in range(3)))
    words = "invert", "start.toml", "td.txt", "--horizon", "1=top.dat", "--json"
    assert (run := command(*words)).code == 2 and "--well-head" in run.err
    found = command(*words, "--well-head", "td.txt=435500m,6470").json["parameters"]
    assert found["layer1.bottom.depth"]["value"] == pytest.approx(1.5)


def values(*words):
    run = command("invert", *words, "--json")
    assert run.code == 0, run.err
    return {name: one["value"] for name, one in run.json["parameters"].items()}


@pytest.mark.parametrize("file", ["rig_floor.csv", "td_twt.txt", "td.las", "td_block_header.txt"])
def test_delivered_time_depth_tables(faults, file):
    assert values("one_layer.toml", file) == pytest.approx(
        {"layer1.vp0": 2, "layer1.kz": 0}, abs=1e-4
    )


@pytest.mark.parametrize(
    "file",
    [
        "knots_regular",
        "knots_irregular",
        "tops_negative",
        "tops_null",
        "tops_sidetrack",
        "tops_export",
    ],
)
def test_delivered_velocities_and_tops(faults, file):
    start = "named.toml" if file == "tops_export" else "two_layers.toml"
    found = values(
        start, f"{file}.csv", "--horizon", "1=horizon1.dat", "--horizon", "2=horizon2.dat"
    )
    assert_allclose([found[f"layer{n}.bottom.depth"] for n in (1, 2)], [1, 2.2], rtol=0.005)


def test_a_delivered_dipping_horizon(faults):
    found = values("dipping.toml", "dipping_shots.csv", "--horizon", "1=dipping.dat")
    assert_allclose([found[f"layer1.bottom.{n}"] for n in ("depth", "dip")], [1.5, 20], rtol=1e-4)
    assert "--horizon" in command("invert", "dipping.toml", "dipping_shots.csv", "dipping.csv").out


@pytest.mark.quick
@pytest.mark.parametrize("mark", ["    ", "\t", ",", ";"])
def test_vfunc_cards(tmp_path, mark):
    text = "Line 35\n\n" + "vfunc 120 35\n1000 2000 1800 2494\n".replace(" ", mark)
    (path := tmp_path / "cards.txt").write_text(text)
    table = jm.read_table(path, units="ms,m/s")
    assert_allclose([table[n] for n in ("cdp", "t0", "vnmo")], [[120] * 2, [1, 1.8], [2, 2.494]])


def test_the_advice_on_the_units_of_functions_can_be_followed(faults):
    words = "invert", "two_layers.toml", "vfunc.txt", "--unlinked", "--cdp-spacing", 0.01
    words += "--horizon", "1=horizon1.dat", "--horizon", "2=horizon2.dat", "--horizon-units", "m,ms"
    assert "--function-units ms,m/s" in command(*words).err
    run = command(*words, "--function-units", "ms,m/s", "--json")
    assert "states no units" not in run.err
    assert run.json["parameters"]["layer2.vp0"]["value"] == pytest.approx(3, rel=0.005)


def test_a_planned_survey_takes_the_units_of_its_functions(tmp_path):
    """Its data are the model's own, at the events' times: in homogeneous rock, its velocity."""
    (start := tmp_path / "start.toml").write_text(DEEP_LAYER)
    (cards := tmp_path / "cards.txt").write_text("VFUNC 1\n1000 6000\nVFUNC 2\n1000 6000\n")
    options = dict(keys_only=True, unlinked=True, cdp_spacing=0.5)
    with pytest.warns(jm.InputWarning, match="states no units"):
        jm.read_problem(start, cards, **options)
    assert_allclose(
        jm.read_problem(start, cards, function_units="ms,ft/s", **options).observed, 2.4
    )


def test_events_over_a_field_keep_their_spread():
    """Only a homogeneous isotropic layer has the hyperbolic moveout that a pick stands for."""
    events = jm.Table(cdp=[1, 2, 3], x=[0.0, 0.1, 0.2], y=0.0, t0=1.0, vnmo=2.0, max_offset=2.0)
    for field, column in (None, "tau0"), ({"vp0": jm.FieldSpacing(1.0)}, "time"):
        model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0), field=field)])
        assert column in as_data(model, [events], EventUse(False, False, None, None))[0]


def test_functions_with_no_positions_give_profiles_and_warn_of_unused_options(tmp_path):
    (start := tmp_path / "start.toml").write_text(DEEP_LAYER)
    (functions := tmp_path / "functions.csv").write_text("cdp,t0,vnmo\n1,1.0,2.0\n2,1.0,2.1\n")
    outputs = "-o", tmp_path / "fit.toml", "--plot", tmp_path / "profiles.png"
    run = command("invert", start, functions, "--unlinked", "--max-steps", 5, *outputs)
    assert run.code == 0 and "--max-steps is not used" in run.err
    profiles = np.genfromtxt(tmp_path / "fit.profiles.csv", delimiter=",", names=True)
    assert_allclose(profiles["vp0"], np.where(profiles["cdp"] == 1, 2.0, 2.1), rtol=1e-6)
    assert jm.read_model(tmp_path / "fit.cdp2.toml").layers[0].medium.vp0 == pytest.approx(2.1)
    assert (tmp_path / "profiles.png").exists()
