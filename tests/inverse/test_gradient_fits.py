"""Telling a gradient from anisotropy. The data come from closed forms."""

import numpy as np
import pytest
from common import STORED, command
from numpy.testing import assert_allclose

import jaxmoveout as jm

NOISE = "time=0.002,depth=0.002"
SAME_ROCK = {"layer2.material": "layer1.material"}
WELL = dict(well_x=0.0, well_y=0.0, depth=1.5)


def times(*depths):
    """Over flat reflectors in isotropic rock with v = 1.8 + 0.7·z."""
    depth = np.array(depths)[:, None]
    half = depth * np.linspace(0.05, 1.0, 12)
    chord = np.hypot(half, depth) / np.sqrt(1.8 * (1.8 + 0.7 * depth))
    cmp = np.array([-0.5, 0.0, 0.5])[:, None, None]  # at one alone, a dip could pass for it
    ends = dict(sx=cmp - half, sy=0.0, rx=cmp + half, ry=0.0, down="P", up="P")
    reflector = 1 + np.arange(len(depths))[:, None]
    return jm.Table(ends, reflector=reflector, time=4 / 0.7 * np.arcsinh(0.35 * chord))


def start(layers):
    return jm.Model([jm.Layer(jm.TI(2.3, 1.0, 0.1, 0.05), kz=0.0)] * layers)


def fit(layers, *data):
    held = jm.Constraints(fixed=["*.vs0"], ties=SAME_ROCK if layers > 1 else {})
    well = WELL | dict(reflector=layers)
    return jm.invert(jm.Problem(start(layers), *data, well, constraints=held, noise=NOISE))


def assert_true_rock(result):
    found = [result.values[f"layer1.{name}"] for name in ("vp0", "kz", "epsilon", "delta")]
    assert result.converged and result.feasibility.trade_offs == []
    assert_allclose(found, [1.8, 0.7, 0.0, 0.0], atol=1e-3)


@pytest.mark.slow
def test_a_second_reflector_in_the_same_rock_gives_the_gradient_from_a_start_with_no_bottoms():
    result = fit(2, times(0.75, 1.5))
    assert_true_rock(result)
    assert result.model.layers[1].kz == pytest.approx(0.7, abs=1e-3)


@pytest.mark.slow
def test_so_do_check_shots():
    depth = np.linspace(0.15, 1.5, 10)
    ends = dict(sx=0.0, sy=0.0, rx=0.0, ry=0.0, rz=depth, mode="P")
    assert_true_rock(fit(1, times(1.5), jm.Table(ends, time=np.log1p(0.7 * depth / 1.8) / 0.7)))


@pytest.mark.slow
def test_with_one_reflector_feasibility_names_the_trade_off(tmp_path):
    truth = jm.Model([jm.Layer(jm.TI(1.8, 0.9, 0.0, 0.0), jm.Plane(1.5), kz=0.7)])
    jm.write_model(tmp_path / "m.toml", truth, jm.Constraints(fixed=["*.vs0"]))
    jm.write_table(tmp_path / "t.csv", times(1.5))
    jm.write_table(tmp_path / "w.csv", WELL | dict(reflector=1))
    words = ["feasibility", tmp_path / "m.toml", *(f"--at={tmp_path}/{n}.csv" for n in "tw")]
    found = command(*words, "--json").json
    assert found["weakest"][0].startswith("trade-off between kz and eta")
    # More gradient bends the moveout as more η does, so the two must move against each other.
    assert "layer1.kz trades off against η: eta changes by -" in found["trade_offs"][0]
    assert found["trade_offs"][0] in command(*words).out


@pytest.mark.slow
def test_an_ensemble_confirms_the_gradients_error():
    truth = jm.Model([jm.Layer(jm.TI(1.8, 0.9, 0.1), jm.Plane(z), kz=0.7) for z in (0.75, 1.5)])
    held = jm.Constraints(fixed=["*.vs0"], ties=SAME_ROCK)
    keys = times(0.75, 1.5).select(columns=["sx", "sy", "rx", "ry", "reflector", "down", "up"])
    found = jm.ensemble(jm.Problem(truth, keys, constraints=held), 100, progress=False)
    assert found["converged"].all() and "layer1.kz" in found["parameter"]
    assert_allclose(found["std"], found["linear_std"], rtol=0.25)


@pytest.mark.quick
def test_a_shared_material_shares_a_gradient_but_invents_none():
    plain = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(z)) for z in (1.0, 2.0, 3.0)])
    ties = jm.Constraints(ties=SAME_ROCK | {"layer3.material": "layer2.material"})

    def last_layer(earth):
        return jm.Problem(earth, WELL | dict(reflector=1), constraints=ties).model.layers[2]

    graded = last_layer(plain.with_layer(0, kz=0.5, datum=0.2))
    assert (graded.kx, graded.kz, graded.datum) == (None, 0.5, 0.2)
    assert last_layer(plain).kz is None


@pytest.mark.quick
def test_only_the_new_keys_make_a_file_version_2(tmp_path):
    for name, version in ("model.toml", 1), ("model-2.toml", 2):
        earth, held = jm.read_model(STORED / name), jm.read_constraints(STORED / name)
        jm.write_model(tmp_path / name, earth, held)
        assert f"format_version = {version}" in (tmp_path / name).read_text()
        assert str(jm.read_model(tmp_path / name)) == str(earth)
    top, deep = earth.layers
    assert (top.kx, top.ky, top.kz, top.datum) == (0.05, -0.02, 0.6, 0.1)
    assert deep.bottom == jm.SplineSpacing((0.5, 0.25)) and earth.blocks["salt"].kz == 0.1
    assert jm.read_constraints(tmp_path / name).prior["layer2.bottom.curvature"] == 0.2


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kz = 600\nbottom = { depth = 1.0 }", "line 4.*kz = 600 looks like the wrong unit"),
        ("datum = 700\nkz = 0.5", "line 4.*datum = 700 looks like the wrong unit"),
        ("kz = -3\nbottom = { depth = 1.0 }", "line 4.*velocity to zero at z = 0.6667"),
        ("bottom = { spacing = 250 }", "line 4.*spacing must be in km"),
        ("bottom = { spacing = 0.2, depth = 1.0 }", "line 4.*spacing stands alone"),
        ('prior = { "bottom.curvature" = 0.2 }', "line 4.*smooths a spline"),
    ],
)
def test_bad_new_keys_are_refused_with_their_line(tmp_path, line, message):
    (path := tmp_path / "m.toml").write_text(f"[[layer]]\nvp0 = 2.0\nvs0 = 1.0\n{line}\n")
    with pytest.raises(jm.InputError, match=message):
        jm.read_constraints(path)
