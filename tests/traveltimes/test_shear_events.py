"""PP + PS = SS."""

import numpy as np
import pytest
from common import TIME_KEYS, model, table, trace
from numpy.testing import assert_allclose

import jaxmoveout as jm

RAYS = 64


def recorded(along, across=(0.0,), noise=0.0):
    """PP and PS times between all stations of a grid."""
    grid = np.meshgrid(along, across, along, across)
    keys = dict(zip(TIME_KEYS, [*map(np.ravel, grid), 1, "P", [["P"], ["SV"]]], strict=True))
    times = jm.predict(model("vti_converted"), keys).select(columns=[*TIME_KEYS, "time"])
    return jm.Table(times, time=np.random.default_rng(0).normal(times["time"], noise))


def against_rays(shear):
    """Some of the rows, with their errors in s."""
    sample = shear.select(np.linspace(0, shear.rows - 1, RAYS).astype(int))
    ends = np.c_[sample["sx"], sample["sy"]], np.c_[sample["rx"], sample["ry"]]
    return jm.Table(
        sample, error=sample["time"] - trace("vti_converted", *ends, 1, "SV", "SV").time
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("along", "across"),
    [(np.linspace(-1.5, 1.5, 31), [0.0]), [np.linspace(-0.4, 0.4, 7)] * 2],
    ids=["line", "area"],
)
def test_pp_plus_ps_gives_ss_times_and_picks(along, across):
    shear = jm.pp_ps_to_ss(recorded(along, across))
    assert_allclose(against_rays(shear)["error"], 0, atol=1e-4)
    assert (shear["status"] == "ok").all() and np.median(shear["sigma_time"]) < 2e-4
    pick, expected = (
        jm.picks_from_times(shear, 0.0, 0.0).row(0),
        table("vti_converted.picks").row(1),
    )
    assert pick["tau0"] == pytest.approx(expected["tau0"], abs=1e-4)
    assert pick.get("p1", pick.get("p_line")) == pytest.approx(expected["p1"], abs=2e-4)
    assert (pick.get("vnmo") or pick["w11"] ** -0.5) == pytest.approx(
        expected["w11"] ** -0.5, rel=0.01
    )


def test_large_errors_from_coarse_sampling_are_flagged():
    with pytest.warns(jm.InputWarning, match="coarse-sampling.* ms.*closer together"):
        shear = jm.pp_ps_to_ss(recorded(np.linspace(-1.5, 1.5, 8)))
    sample = against_rays(shear)
    error = np.abs(sample["error"])
    assert error.max() > 0.006
    assert (sample["status"][error > 0.005] == "coarse-sampling").all()
    assert np.mean(error < 3 * sample["sigma_time"]) > 0.9
    with pytest.warns(jm.InputWarning, match="picks may be wrong"):
        jm.picks_from_times(shear, 0.0, 0.0)


def test_noise_is_in_the_errors_and_is_not_taken_for_coarse_sampling():
    sample = against_rays(jm.pp_ps_to_ss(recorded(np.linspace(-0.9, 0.9, 31), noise=0.002)))
    assert np.std(sample["error"] / sample["sigma_time"]) == pytest.approx(1, abs=0.3)


def test_picks_from_noisy_times_lie_within_their_errors():
    """A smooth fit that just follows the times is off in the NMO velocity by twenty of them."""
    times = recorded(np.linspace(-0.9, 0.9, 31), noise=0.002)
    expected = table("vti_converted.picks")["w11"][:2] ** -0.5
    for events, velocity in zip((times, jm.pp_ps_to_ss(times)), expected, strict=True):
        pick = jm.picks_from_times(events, 0.0, 0.0).row(0)
        assert abs(pick["vnmo"] - velocity) < 3 * pick["sigma_vnmo"] < 0.15 * velocity
