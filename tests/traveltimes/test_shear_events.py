"""PP + PS = SS."""

import numpy as np
import pytest
from common import TIME_KEYS, model, table, trace
from numpy.testing import assert_allclose

import jaxmoveout as jm

RAYS = 64


@pytest.mark.parametrize(
    ("along", "across"),
    [(np.linspace(-1.5, 1.5, 31), [0.0]), [np.linspace(-0.4, 0.4, 7)] * 2],
    ids=["line", "area"],
)
def test_pp_plus_ps_gives_ss_times_and_picks(along, across):
    earth, grid = model("vti_converted"), np.meshgrid(along, across, along, across)
    keys = dict(zip(TIME_KEYS, [*map(np.ravel, grid), 1, "P", [["P"], ["SV"]]], strict=True))
    shear = jm.pp_ps_to_ss(jm.predict(earth, keys).select(columns=[*TIME_KEYS, "time"]))
    sample = shear.select(np.linspace(0, shear.rows - 1, RAYS).astype(int))
    traced = trace(
        "vti_converted",
        np.c_[sample["sx"], sample["sy"]],
        np.c_[sample["rx"], sample["ry"]],
        1,
        "SV",
        "SV",
    )
    assert_allclose(sample["time"], traced.time, atol=1e-4, rtol=0)
    pick, expected = (
        jm.picks_from_times(shear, 0.0, 0.0).row(0),
        table("vti_converted.picks").row(1),
    )
    assert pick["tau0"] == pytest.approx(expected["tau0"], abs=1e-4)
    assert pick.get("p1", pick.get("p_line")) == pytest.approx(expected["p1"], abs=2e-4)
    assert (pick.get("vnmo") or pick["w11"] ** -0.5) == pytest.approx(
        expected["w11"] ** -0.5, rel=0.01
    )
