"""The two recipes of docs/architecture.md, followed to the letter in a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmoveout as jm

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
START = """
[[layer]]
vp0 = 2.0
vs0 = 1.0
ellipticity = 0.0
bottom = { depth = 0.8 }
fixed = ["vp0", "vs0"]

[[layer]]
vp0 = 3.0
vs0 = 1.5
bottom = { depth = 2.0, dip = 5.0 }
free = ["bottom.dip"]
"""
WITH_FIELD = """
[[layer]]
vp0 = 2.0
vs0 = 1.0
ellipticity = 0.05
bottom = { depth = 1.0 }
free = ["vp0"]

[layer.field.ellipticity]
spline = [[[0.1, 0.1]], [[0.1, 0.1]]]
x_range = [-1.0, 1.0]
z_range = [0.0, 1.0]

[[layer]]
vp0 = 3.0
vs0 = 1.5
bottom = { depth = 2.0, dip = 5.0 }
free = ["bottom.dip"]
"""


@pytest.fixture
def invert(tmp_path):
    """The command in an extended copy of the package. It gives the fitted parameters."""
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmoveout")
    blocks = re.findall(r"^```py\n# (jaxmoveout/\S+)\n(.*?)^```", PAGE, re.M | re.S)
    assert [(tmp_path / name).exists() for name, _ in blocks] == [False, True, False, True]
    for name, code in blocks:
        with (tmp_path / name).open("a", encoding="utf-8") as file:
            file.write(code)
    (tmp_path / "dips.csv").write_text(f"log_x,log_y,reflector,dip (rad)\n0,0,2,{np.radians(12)}\n")

    def fitted(start, data):
        (tmp_path / "start.toml").write_text(start)
        (tmp_path / "data.csv").write_text(data)
        words = "invert", "start.toml", "data.csv", "dips.csv", "--json", "-o", "fitted.toml"
        output = subprocess.check_output([sys.executable, "-m", "jaxmoveout", *words], cwd=tmp_path)
        return json.loads(output)["parameters"]

    return fitted


@pytest.mark.slow
def test_the_new_medium_and_kind_of_datum_work_with_fields(invert):
    """The field raises the ellipticity to 0.15, and elliptical rock has hyperbolic moveout."""
    time = np.hypot(2, 1.6 / np.sqrt(1.3)) / 2.2
    found = invert(WITH_FIELD, f"sx,sy,rx,ry,reflector,down,up,time\n-0.8,0,0.8,0,1,P,P,{time}\n")
    expected = {"layer1.vp0": 2.2, "layer2.bottom.dip": 12.0}
    assert {name: one["value"] for name, one in found.items()} == pytest.approx(expected, abs=1e-4)


def test_a_medium_and_a_kind_of_datum_each_take_one_file_and_one_registration(invert, tmp_path):
    # Flat elliptical rock has W = 1/(vp0²·(1 + 2·ellipticity)), and only the dipmeter sees the dip.
    found = invert(START, f"x,y,reflector,mode,tau0,w11\n0,0,1,P,0.5,{1 / 5.2}\n")
    expected = {"layer1.ellipticity": 0.15, "layer1.bottom.depth": 1.0, "layer2.bottom.dip": 12.0}
    assert {name: one["value"] for name, one in found.items()} == pytest.approx(expected, abs=1e-5)
    assert found["layer2.bottom.dip"]["std"] == pytest.approx(0.05 * 12)
    assert "ellipticity = 0.1" in (tmp_path / "fitted.toml").read_text("utf-8")
