"""Tables and models as people save and type them."""

import errno
import os
import re

import numpy as np
import pytest
from common import REFERENCE, STORED, assert_same_numbers, model, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmoveout as jm

pytestmark = pytest.mark.quick
PICKS = "x,y,reflector,mode,tau0,w11,w12,w22\n0,0,1,P,0.5,0.2,0.01,0.25\n"
LAYER = "[[layer]]\nvp0 = 2.0\nvs0 = 1.0\nbottom = { depth = 1.0 }\n"


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


ANY_TEXT = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# géologie\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "upper case": str.upper,
    "title": lambda text: "North field, line 12\n\n" + text,
    "stray spaces": each_line(lambda line: f"  {line} "),
    "comments and empty rows": each_line(lambda line: f"{line}\n\n# checked"),
}
TABLES = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "aligned": each_line(lambda line: "".join(f"{cell:>16}" for cell in line.split(","))),
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "extra column": each_line(lambda line: f"remark,{line}"),
    "empty cells": each_line(lambda line: f"{line},,\n,,,"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", ["tor_three.picks", "vti_converted.times"])
@pytest.mark.parametrize("form", ANY_TEXT | TABLES)
def test_a_resaved_table_reads_the_same(saved, name, form):
    text = (REFERENCE / f"{name}.csv").read_text()
    header, *rows = (line.split(",") for line in text.splitlines())
    found = jm.read_table(saved((ANY_TEXT | TABLES)[form](text)))
    for column, cells in zip(header, zip(*rows, strict=True), strict=True):
        assert found[column].tolist() == [
            cell if cell[0].isalpha() else float(cell) for cell in cells
        ]


@pytest.mark.parametrize("form", [*ANY_TEXT, "decimal commas"])
def test_a_resaved_model_reads_the_same(saved, form):
    change = ANY_TEXT.get(form, lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text))
    found = jm.read_model(saved(change((REFERENCE / "tor_three.toml").read_text())))
    assert_same_numbers(found, model("tor_three"), 0)


def test_picks_as_the_industry_writes_them(saved):
    text = "X (m),Y (m),Horizon,Mode,t0 (ms),vfast [ft/s],vslow [ft/s],Azimuth\n"
    text += "512000.01,6123000,1,p,1500,10000,5000,90\n"
    row = jm.read_table(saved(text), from_north=True).row(0)
    assert (row["x"], row["y"], row["tau0"], row["mode"]) == (
        pytest.approx(512.00001, abs=1e-12),
        6123,
        0.75,
        "P",
    )
    assert_allclose([row["w11"], row["w12"], row["w22"]], [3.048**-2, 0, 1.524**-2], atol=1e-15)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,0,1,P,0.5,0.2,0.01,0.25", "duplicate of line 2"),
        ("0,0,2,P,nan,0.2,0.01,0.25", "not a finite number"),
        ("0,0,2,P,0.7,0.2,0.5,0.25", "no ellipse"),
        ("0,0,2,S3,0.7,0.2,0.01,0.25", "unknown mode"),
        ("0,0,2,P,700,0.2,0.01,0.25", r"\(ms\)"),
        ("0,0,2,P,0,7,0,2,0,01,0,25", "decimal commas"),
        ("#DIV/0!,0,2,P,0.7,0.2,0.01,0.25", "not a finite number"),
        (",0,2,P,0.7,0.2,0.01,0.25", "x is empty"),
    ],
)
def test_a_bad_row_is_reported_with_its_line(saved, row, cause):
    with pytest.raises(jm.InputError, match=f"file.txt, line 3: .*{cause}"):
        jm.read_table(saved(PICKS + row))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("vp0 = 2.0", "vp0 = 2500", "line 6.*wrong unit"),
        ("vs0 = 1.0", "vs0 = 1.0\nepsilom = 0.1", "line 8.*did you mean 'epsilon'"),
        ("vs0 = 1.0", "vs0 = 1.9", "layer2.*positive definite"),
        ("depth = 1.0", "depth = 1500", "line 8.*wrong unit"),
        ("vs0 = 1.0", 'vs0 = 1.0\nfixed = ["vp1"]', "line 8.*did you mean"),
        ("vs0 = 1.0", "vs0 = ", "line 7.*not TOML"),
        ("depth = 1.0", f"polynomial = [{[0] * 20}]", "limit"),
        (LAYER, LAYER * 300, "limit"),
    ],
)
def test_a_bad_model_is_reported_with_its_line(saved, old, new, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_constraints(saved(LAYER + LAYER.replace(old, new)))


@given(
    st.lists(st.floats(-100, 100), min_size=1, max_size=5, unique=True),
    st.sampled_from(["=1+1", "@a", "a,b", 'a"b']),
)
def test_tables_keep_every_digit_and_text_stays_text(tmp_path_factory, x, name):
    path = tmp_path_factory.getbasetemp() / "table.csv"
    jm.write_table(path, dict(x=x, y=0.0, reflector=name, mode="P"))
    found = jm.read_table(path)
    assert found["x"].tolist() == x and set(found["reflector"]) == {name}
    assert not re.search(",[=@]", path.read_text())


def test_everything_in_a_model_file_survives_rewriting(tmp_path):
    earth, constraints = (
        jm.read_model(STORED / "model.toml"),
        jm.read_constraints(STORED / "model.toml"),
    )
    jm.write_model(tmp_path / "again.toml", earth, constraints)
    assert_same_numbers(jm.read_model(tmp_path / "again.toml"), earth, 0)
    assert jm.read_constraints(tmp_path / "again.toml") == constraints


def test_files_of_format_1_open():
    earth, constraints = (
        jm.read_model(STORED / "model.toml"),
        jm.read_constraints(STORED / "model.toml"),
    )
    assert (earth.layers[0].name, earth.layers[0].medium.delta, earth.paths[0].modes) == (
        'the "top" $',
        0.1,
        ("*", "SV"),
    )
    assert constraints.bounds == {"layer1.epsilon": (0.0, 0.5)}
    assert_allclose(
        jm.read_table(STORED / "picks.csv")["w12"], table("tor_single.picks")["w12"], atol=1e-7
    )
    ensemble = jm.read_ensemble(STORED / "ensemble.nc")
    assert (ensemble.attrs["format_version"], ensemble.attrs["seed"], ensemble["value"].shape) == (
        1,
        7,
        (20, 12),
    )
    assert ensemble["true"].sel(parameter="layer1.bottom.dip") == 30
    assert "20 of 20" in str(jm.summarize(ensemble))


def test_a_full_disk_leaves_the_earlier_file(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = saved("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jm.InputError, match="No space left"):
        jm.write_table(path, dict(x=[1.0]))
    assert [one.read_text() for one in path.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("cdp=10\ntnmo=0.5,1.0\nvnmo=2000,2500\n", "s,m/s"),
        ("HANDVEL 10\n500 2000 1000 2500\n", "ms,m/s"),
        ("CDP=10\nTIME=500 VEL=2000\nTIME=1000 VEL=2500\n", "ms,m/s"),
    ],
)
def test_velocity_functions(saved, text, units):
    found = jm.read_table(saved(text), units=units)
    assert_allclose([found["cdp"], found["t0"], found["vnmo"]], [[10, 10], [0.5, 1], [2, 2.5]])
    with pytest.warns(jm.InputWarning, match="states no units"):
        jm.read_table(saved(text))


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
@pytest.mark.parametrize(
    ("name", "cdps", "picks", "unit"),
    [
        ("npr3_dmo.vel", 51, 473, "ft/s"),
        ("alaska_31-81_vpickorig.txt", 9, 90, "ft/s"),
        ("cant12_handvels.txt", 97, 745, "m/s"),
        ("su_demo_stkvel.p", 4, 19, "ft/s"),
    ],
)
def test_public_velocity_functions(public_data, name, cdps, picks, unit):
    with pytest.warns(jm.InputWarning, match=f"and {unit}"):
        found = jm.read_table(public_data / "picks" / name)
    assert (len(set(found["cdp"])), found.rows) == (cdps, picks)
    own = found.select(found["cdp"] == found["cdp"].min())
    dix = np.sqrt(np.diff(own["vnmo"] ** 2 * own["t0"]) / np.diff(own["t0"]))
    assert_allclose(jm.strip(found)["vnmo"][1 : own.rows], dix)
