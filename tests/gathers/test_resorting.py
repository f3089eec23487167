"""RTM and CCP gathers from traces. Expected values come from Fermat's principle, in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from common import REFERENCE, command, model, trace
from numpy.testing import assert_allclose, assert_array_equal

import jaxmoveout as jm

VP, VS, DT = 2.0, 1.0, 0.004
UTM = np.array([500.0, 6000.0])


def fermat(source, receiver, dip):
    """PS times along the dip line of an isotropic layer that is 1 km deep at 0, by bisection."""
    source, receiver = np.broadcast_arrays(source, receiver)
    slope, low, high = np.tan(np.radians(dip)), 0 * source - 2.0, 0 * source + 2.0

    def time(x):
        return np.hypot(x - source, 1 + slope * x) / VP + np.hypot(x - receiver, 1 + slope * x) / VS

    for _ in range(40):
        middle = (low + high) / 2
        rising = time(middle + 1e-6) > time(middle - 1e-6)
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return time(low)


def exact(source, receiver, dip, step=1e-3):
    """The time, both slopes and the RTM velocity."""
    time = fermat(source, receiver, dip)
    at_source = (fermat(source + step, receiver, dip) - fermat(source - step, receiver, dip)) / 2
    at_receiver = (fermat(source, receiver + step, dip) - fermat(source, receiver - step, dip)) / 2
    share = at_source / (at_source + at_receiver)
    ends = [fermat(source + x * (share - 1), receiver + x * share, dip) for x in (step, -step)]
    velocity = step / np.sqrt(time * (sum(ends) - 2 * time))
    return time, at_source / step, at_receiver / step, velocity


def shots(dip, azimuth=0.0, origin=(0.0, 0.0), amplitude=np.ones_like, noise=0.0, aside=0.0):
    """Shot gathers every 60 m, whose receivers miss every RTM line."""
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    receivers, rng, gathers = np.arange(-1.007, 1, 0.04), np.random.default_rng(1), []
    sources = np.arange(-0.9, 0.91, 0.06)
    for source, times in zip(sources, fermat(sources[:, None], receivers, dip), strict=True):
        phase = (np.pi * 30 * (0.8 + DT * np.arange(400) - times[:, None])) ** 2
        ricker = (1 - 2 * phase) * np.exp(-phase)
        gain = np.asarray(amplitude(receivers - source))[:, None]
        # An imaginary amplitude turns the phase by 90°.
        data = np.fft.irfft(np.fft.rfft(ricker) * gain) + noise * rng.standard_normal(phase.shape)
        offset = np.outer(receivers - source, line)
        midpoints = np.add(origin, source * line + aside * line[::-1] * [-1, 1]) + offset / 2
        gathers.append(jm.Gather(data, offset, DT, 0.8, midpoints=midpoints))
    return gathers


def pairs(offsets, dip, azimuth=0.0, origin=(0.0, 0.0)):
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    half = np.array(offsets) / 2
    (sx, sy), (rx, ry) = ((origin + np.outer(sign * half, line)).T for sign in (-1, 1))
    return jm.Table(sx=sx, sy=sy, rx=rx, ry=ry, time=fermat(-half, half, dip) + 0.05)


def measure(gathers, at, **options):
    return jm.scan(jm.resort_rtm(gathers, at, progress=False, **options), progress=False)


@pytest.mark.parametrize("dip", [8.0, 30.0])
def test_times_slopes_and_velocities_are_those_of_fermat(dip):
    offsets = np.array([-0.4, 0.0, 0.5])
    found = measure(shots(dip), pairs(offsets, dip))
    time, at_source, at_receiver, velocity = exact(-offsets / 2, offsets / 2, dip)
    assert_allclose(found["time"], time, atol=2e-4)
    assert_allclose([found["dt_dsx"], found["dt_drx"]], [at_source, at_receiver], atol=5e-4)
    assert_allclose(found["vrtm"], velocity, rtol=0.005)


def test_an_oblique_line_with_noise_and_a_reversal_survives_segy(tmp_path):
    traces = shots(20.0, 127.0, UTM, lambda offset: np.tanh(offset / 0.2), noise=0.2, aside=0.01)
    offsets = np.array([-0.45, 0.0, 0.45])
    at = jm.Table(pairs(offsets, 20.0, 127.0, UTM), reflector="top, é", up="s1")
    with pytest.warns(jm.InputWarning, match=r"1 of 3 pairs \(2\) have status faint"):
        gathers = jm.resort_rtm(traces, at, progress=False)
    jm.write_gathers(tmp_path / "rtm.sgy", gathers)
    again = jm.read_gathers(tmp_path / "rtm.sgy")
    assert [one.rtm for one in again] == [one.rtm for one in gathers]
    found, half = jm.scan(again, progress=False), offsets[::2] / 2
    assert found["reflector"][0] == "top, é" and found["up"][0] == "S1" and "dt_dsx" not in found
    assert_allclose(np.hypot(found["sx"] - at["sx"][::2], found["sy"] - at["sy"][::2]), 0.01)
    assert (np.abs(found["vrtm"] - exact(-half, half, 20.0)[3]) < 3 * found["sigma_vrtm"]).all()
    assert (found["sigma_vrtm"] < 0.04 * found["vrtm"]).all()
    with pytest.raises(jm.InputError, match="cannot be resorted again"):
        jm.resort_rtm(again, at)
    with pytest.raises(jm.InputError, match="take no `t0`"):
        jm.scan(again, t0=[1.3])


def test_a_phase_that_turns_with_offset_is_not_taken_for_moveout():
    traces = shots(20.0, amplitude=lambda offset: np.exp(3j * (offset - 0.3) ** 2))
    found = measure(traces, pairs([0.3], 20.0))
    assert_allclose(found["vrtm"], exact(-0.15, 0.15, 20.0)[3], rtol=0.02)


def test_an_event_is_followed_past_a_stronger_neighbour():
    traces = [replace(one, data=one.data + 2 * np.roll(one.data, 22, 1)) for one in shots(20.0)]
    half = np.array([0.0, 0.15, 0.3])
    time = fermat(-half, half, 20.0)
    at = jm.Table(pairs(2 * half, 20.0), time=[time[0] - 0.06, np.nan, np.nan])
    assert_allclose(measure(traces, at)["time"], time, atol=1e-3)


def test_flat_layers_have_an_rtm_gather_at_zero_offset_alone():
    with pytest.warns(jm.InputWarning, match=r"pairs \(1\) have status slopes-cancel"):
        found = measure(shots(0.0), pairs([0.4, 0.0], 0.0))
    assert_allclose(found["vrtm"], np.sqrt(VP * VS), rtol=0.005)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (dict(time=1.1), {}, "no-event"),  # steep trials from here cross the event
        (dict(time=2.3), {}, "no-event"),
        (dict(sy=0.2, ry=0.2), {}, "few-traces"),
        (dict(line_azimuth=90.0), {}, "few-traces"),
        (dict(time=1400.0), {}, "row 1: time must be"),
        (dict(time=np.nan), {}, "needs the event's rough time"),
        ({}, dict(spread=500.0), "in km"),
    ],
)
def test_a_pair_with_no_gather_says_why(change, options, message):
    with pytest.raises(jm.InputError, match=message):
        measure(shots(20.0, noise=0.1), jm.Table(pairs([0.3], 20.0), **change), **options)


def test_traces_need_positions():
    with pytest.raises(jm.InputError, match="lacks the positions"):
        jm.resort_rtm(jm.Gather(np.ones((3, 9)), [0.1, 0.2, 0.3], DT), pairs([0.3], 20.0))


def test_the_commands_measure_rtm_velocity_on_synthetic_traces(tmp_path):
    earth, (ps, rtm, out) = "vti_converted", (tmp_path / n for n in ("ps.sgy", "r.sgy", "r.csv"))
    layout = "--x=-0.4:0.4:0.04", "--offsets=-1.24:1.28:0.04", "--dt", DT
    assert command("synth", REFERENCE / f"{earth}.toml", "--up", "SV", *layout, "-o", ps).code == 0
    where = "--x", "0", "--offsets=-0.5,0,0.5", "--time", "1.4"
    assert command("resort", ps, "--to", "rtm", *where, "-o", rtm).code == 0
    assert command("scan", rtm, "-o", out, "--plot", tmp_path / "r.png").code == 0
    found = jm.read_table(out)
    ends = (np.tile(np.c_[found[f"{end}x"], found[f"{end}y"]], (4, 1)) for end in "sr")
    expected = jm.rtm_velocity(model(earth), *ends, np.zeros(12), 1)[:3]
    assert_allclose(found["vrtm"], expected, rtol=0.02, equal_nan=False)
    assert "not used with --to ccp" in command("resort", ps, "--to", "ccp", *where, "-o", rtm).err


def test_ccp_gathers_hold_the_traces_that_convert_in_their_bins(tmp_path):
    offset = np.c_[np.linspace(-1, 1, 32), np.linspace(0, 0.3, 32)]
    numbered = np.arange(1.0, 65).reshape(2, 32, 1) * np.ones(8)
    # The reflector crops out at x = −3.7 km.
    gathers = [jm.Gather(numbered[k], offset, DT, x=x, y=0.0) for k, x in enumerate([0.0, -3.5])]
    with pytest.warns(jm.InputWarning, match=r"(\d+) of 64 traces have no ray") as caught:
        ccp = jm.resort_ccp(gathers, model("vti_converted"), 1, 0.1)
    jm.write_gathers(tmp_path / "ccp.sgy", ccp)
    again = jm.read_gathers(tmp_path / "ccp.sgy")
    centre = np.repeat([[0.0, 0.0], [-3.5, 0.0]], 32, 0)
    half = np.tile(offset, (2, 1)) / 2
    point = trace("vti_converted", centre - half, centre + half, 1, "P", "SV").point[:, :2]
    rows = [one.data[:, 0].astype(int) - 1 for one in again]
    assert_array_equal(np.sort(np.concatenate(rows)), np.flatnonzero(np.isfinite(point[:, 0])))
    assert str(caught[0].message).startswith(f"{np.isnan(point[:, 0]).sum()} of")
    for one, own in zip(again, rows, strict=True):
        assert one.ccp and np.abs(point[own] - [one.x, one.y]).max() <= 0.05
        assert_allclose(one.midpoints, centre[own], atol=1e-5)


def test_time_surfaces_leave_holes_in_the_data_blank():
    x, y = np.mgrid[-10:11, -10:11].reshape(2, -1) / 10
    kept = np.hypot(x, y) > 0.45
    table = jm.Table(sx=0, sy=0, rx=x, ry=y, reflector=1, down="P", up="SV", time=1 + x**2 + y)
    figure = jm.plot.time_surface(table.select(kept))
    bands = figure.axes[0].collections[0].get_paths()
    filled = [any(one.contains_point(at) for one in bands) for at in [(0.03, 0.02), (0.73, 0.12)]]
    assert filled == [False, True]
