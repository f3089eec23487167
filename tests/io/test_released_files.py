"""Files that release 3ae9803 wrote still open, and hold what was put into them."""

import numpy as np
import pytest
import segyio
import xarray
from common import STORED
from numpy.testing import assert_allclose

import jaxmoveout as jm

FILES = STORED / "3ae9803"
DEPTHS = 0.025 * np.arange(41)
VP0 = np.where(DEPTHS < 0.5, 2.0 + 0.5 * DEPTHS, 3.0)
HELD = jm.Constraints(fixed=["layer1.vs0"])


@pytest.mark.quick
def test_a_model_of_version_2():
    top, deep = jm.read_model(FILES / "model.toml").layers
    assert (top.kz, top.medium.epsilon, deep.bottom.x_azimuth) == (0.5, 0.2, 30.0)
    assert_allclose(deep.bottom.spline, np.full((4, 4), 1.2))
    assert jm.read_constraints(FILES / "model.toml").prior == {"layer2.bottom.curvature": 0.2}


@pytest.mark.quick
def test_grids_of_version_1_are_still_written_alike(tmp_path):
    earth = jm.read_model(FILES / "model.toml")
    for name in "grid.nc", "grid.sgy":
        jm.write_grid(tmp_path / name, earth, [0, 0.1, 0.2], [0, 0.1], DEPTHS)
    for folder in FILES, tmp_path:
        grid = xarray.load_dataset(folder / "grid.nc", engine="h5netcdf")
        assert grid.attrs["format_version"] == 1 and grid["vp0"].dims == ("x", "y", "z")
        assert_allclose(grid["vp0"][1, 1], VP0)
        assert_allclose(segyio.tools.cube(folder / "grid.vp0.sgy")[2, 0], VP0, rtol=1e-6)


def test_rtm_gathers_of_version_1():
    """P to S under 1 km of rock with vp0 = 2 and vs0 = 1 km/s, over a dip of 20°."""
    found = jm.scan(jm.read_gathers(FILES / "rtm.sgy"), progress=False)
    x = np.linspace(-1, 1, 20001)
    depth = 1 + np.tan(np.radians(20)) * x
    fermat = (np.hypot(x + 0.15, depth) / 2 + np.hypot(x - 0.15, depth)).min()
    assert_allclose([found["sx"], found["rx"], found["time"]], [[-0.15], [0.15], [fermat]], 5e-4)


@pytest.mark.slow
def test_times_with_a_shared_error_and_scanned_events_are_fitted(tmp_path):
    """Both are of a reflector 1 km deep, under rock whose NMO velocity is 2 km/s."""
    start = jm.Model([jm.Layer(jm.Isotropic(2.2, 1.0), jm.Plane(0.9))])
    result = jm.invert(jm.Problem(start, jm.read_table(FILES / "times.csv"), constraints=HELD))
    assert_allclose(list(result.values.values()), [2.0, 1.0], atol=1e-4)
    jm.write_model(tmp_path / "start.toml", start.with_layer(0, medium=jm.TI(2.2, 1.0, 0.0)), HELD)
    result = jm.invert(jm.read_problem(tmp_path / "start.toml", FILES / "events.csv"))
    assert_allclose(list(result.values.values()), [2.0, 0.1, 1.0], atol=0.02)
