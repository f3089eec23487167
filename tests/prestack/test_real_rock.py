"""Fits to gathers with no horizons, over hills, and with a causal wavelet."""

from dataclasses import replace

import numpy as np
import pytest
from common import command
from numpy.testing import assert_allclose

import jaxmoveout as jm

pytestmark = pytest.mark.slow
OFFSETS, TIMES = np.linspace(0.08, 2.4, 30), 0.004 * np.arange(500)


def gathers_of(times_at, places, elevation=None):
    """``times_at(sources, receivers)`` gives the events' times, from their x."""
    gathers, rng = [], np.random.default_rng(0)
    for cdp, x in enumerate(places, 1):
        ends = np.array([x - OFFSETS / 2, x + OFFSETS / 2])
        phase = (np.pi * 22 * (TIMES - np.array(times_at(*ends))[..., None])) ** 2
        data = ((1 - 2 * phase) * np.exp(-phase)).sum(0) + rng.normal(0, 0.2, phase.shape[1:])
        heights = elevation and elevation(ends).T
        offset = np.c_[OFFSETS, 0 * OFFSETS]
        gathers.append(jm.Gather(data, offset, 0.004, 0, cdp, x, 0.0, elevations=heights))
    return gathers


def hills(x):
    return 0.3 + 0.06 * np.sin(2.5 * x) + 0.004 * np.sin(90 * x)


def mirror_times(depth, dip, elevation):
    """From the source's image in a plane, in rock of 2 km/s."""

    def times(source, receiver):
        normal = np.array([[-np.sin(np.radians(dip))], [np.cos(np.radians(dip))]])
        start, end = (np.array([x, -elevation(x) - depth]) for x in (source, receiver))
        return np.hypot(*(start - 2 * normal * (normal * start).sum(0) - end)) / 2

    return times


def test_sources_and_receivers_stand_on_the_hills():
    times = mirror_times(0.7, 6.0, hills)
    gathers = gathers_of(lambda *ends: [times(*ends)], np.linspace(-0.6, 0.6, 9), hills)
    gathers = [replace(one, x=one.x + 500, y=6000.0) for one in gathers]
    start, held = jm.Model([jm.Layer(jm.Isotropic(2.2, 1.0))]), jm.Constraints(fixed=["*.vs0"])
    with pytest.warns(jm.InputWarning, match="depths are given at origin"):
        result = jm.invert_gathers(start, gathers, constraints=held, progress=False)
    assert result.values["layer1.vp0"] == pytest.approx(2.0, rel=0.005)
    depths = 0.7 + np.tan(np.radians(6)) * np.array([-0.4, 0.4])
    assert_allclose(result.depth(1, [499.6, 500.4], 6000.0)[0], depths, atol=0.006)
    assert "stand at their elevations" in " ".join(result.cautions)


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_dipping_events_with_no_horizons_give_the_velocity(tmp_path, monkeypatch):
    """Their stacking velocities reach 2/cos 25°, which is 10 % too high."""
    monkeypatch.chdir(tmp_path)
    planes = [mirror_times(z, dip, np.zeros_like) for z, dip in ((0.6, 10), (1.0, 20), (1.5, 25))]
    gathers = gathers_of(lambda *ends: [one(*ends) for one in planes], 0.04 * np.arange(-10, 11))
    moved = [replace(one, cdp=one.cdp + 1000, x=one.x + 500, y=6000.0) for one in gathers]
    jm.write_gathers("line.sgy", moved)
    # The guide suits these CDP numbers, and no lower ones.
    jm.write_table("guide.csv", dict(cdp=[500, 1000], t0=1.0, vnmo=[5.0, 2.1]))
    layer = jm.Layer(jm.Isotropic(2.4, 1.0), kz=0.2, field={"vp0": jm.FieldSpacing(0.8)})
    jm.write_model("start.toml", jm.Model([layer]), jm.Constraints(fixed=["*.vs0"]))
    words = "start.toml", "line.sgy", "-o", "fit.toml", "--times", "t.csv", "--plot", "flat.png"
    assert command("invert", *words, "--guide", "guide.csv", "--corridor", 0.3).code == 0
    assert command("invert", "fit.toml", "t.csv", "-o", "again.toml").code == 0
    for name in "fit.toml", "again.toml":
        found = jm.grid(jm.read_model(name), [499.7, 500], [6000], np.linspace(0, 1.2, 13))["vp0"]
        assert_allclose(found.mean(2), 2.0, rtol=0.01)
    assert (tmp_path / "flat.png").exists()


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_a_minimum_phase_wavelet_gives_the_true_depths(waves):
    true = jm.read_model(waves / "plain.toml").layers[:3]
    gathers = jm.read_gathers(waves.parent / "faults/minimum_phase.sgy", wavelet="minimum-phase")
    start = jm.Model([replace(one, bottom=None) for one in true])
    known = jm.Constraints(fixed=["*.vs0"], prior={"*.vp0": 0.02})
    result, x = jm.invert_gathers(start, gathers, constraints=known, progress=False), [-1.0, 1.0]
    for number, layer in enumerate(true, 1):
        expected = jm.interface_depth(layer.bottom, np.array(x), 0.0)
        assert_allclose(result.depth(number, x, 0.0)[0], expected, atol=0.015)
