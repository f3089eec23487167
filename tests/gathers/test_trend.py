"""Lines of CMPs: panels side by side, weak events on the trend, and velocity functions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from traces import DISTANCES, TIMES, gather, hyperbola, scan

import jaxmoveout as jm
from jaxmoveout.gathers.timing import project_on_wavelet
from jaxmoveout.gathers.traces import Traces

T0 = np.arange(0.7, 1.45, 0.1)
SPARSE = np.arange(96) % 6 == 0


def rms_velocity(t0):
    return 1.8 + 0.6 * t0


def line(heights, noise, extra=(), count=11):
    """Of 16 live traces. Each event dips by 0.1 s/km."""
    gathers = []
    for k in range(count):
        events = [hyperbola(t0 + 0.0025 * k, rms_velocity(t0)) for t0 in T0]
        one = gather(*events, *extra, heights=heights, noise=noise, seed=k, cdp=k, x=0.025 * k, y=0)
        gathers.append(replace(one, data=one.data * SPARSE[:, None]))
    return gathers


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(2, 17))
def test_the_sampler_is_exact_for_a_parabola_and_silent_outside(a, b, place):
    traces = Traces(np.polyval([a, b, 1], np.arange(20.0))[None], 0.5, 0.1)
    found = traces.at(0.5 + 0.1 * np.array([[place, -3, 25, np.nan]]))
    assert_allclose(found[0], [np.polyval([a, b, 1], place), 0, 0, 0], atol=1e-9)


def test_the_timer_gives_delays_and_errors_that_match_their_scatter():
    lags, rng = np.linspace(-0.6, 0.6, 49), np.random.default_rng(0)

    def ricker(delay):
        return (1 - 2 * (phase := (np.pi * (lags - delay)) ** 2)) * np.exp(-phase)

    found = project_on_wavelet(
        2 * ricker(0.03) + rng.normal(0, 0.2, (4000, 49)), ricker(0), lags[1] - lags[0]
    )
    gain = 2 * np.linalg.norm(ricker(0))
    assert found.delay(gain, 0.2).mean() == pytest.approx(0.03, rel=0.03)
    assert found.delay(gain, 0.2).std() == pytest.approx(found.error(gain, 0.2), rel=0.05)


def test_panels_side_by_side_are_those_of_each_gather():
    gathers = line(1.0, 0.3, count=4)
    gathers[1] = replace(gathers[1], data=gathers[1].data * (DISTANCES < 2)[:, None])
    gathers[2] = replace(gathers[2], offset=1.1 * gathers[2].offset)
    found = jm.semblance(gathers, [2.2, 2.5], window=0.016)
    assert_allclose(
        found, [jm.semblance(one, [2.2, 2.5], window=0.016) for one in gathers], atol=1e-4
    )


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_neighbours_confirm_events_that_no_gather_shows_alone():
    gathers = line([0.25] * 7 + [1.5], 0.45)
    together, apart = scan(gathers), scan([replace(one, x=np.nan) for one in gathers])
    events = together.select(together["status"] == "ok")
    assert events.rows > 0.5 * 11 * len(T0) > 2 * apart.rows
    t0 = events["t0"] - 0.0025 * events["cdp"]
    assert np.quantile(np.abs(t0 - t0.round(1)), 0.9) < 0.02
    assert np.median(np.abs(events["vnmo"] / rms_velocity(t0) - 1)) < 0.01
    assert set(jm.picks_from_events(events)["reflector"]) == {1}


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_a_strong_event_off_the_trend_is_flagged():
    gathers = line([1.0] * 8 + [3.0], 0.1, extra=[hyperbola(1.06, 3.3)])
    events = scan([replace(one, offset=DISTANCES) for one in gathers])
    fast = events["status"][events["vnmo"] > 3].tolist()
    assert len(fast) == 11 and "ok" not in fast and fast.count("off-trend") > 5
    assert (events["status"] == "ok").sum() > 0.9 * 11 * len(T0)


def test_neighbours_do_not_confirm_the_side_lobes_of_a_wavelet():
    hertz = np.fft.rfftfreq(len(TIMES), 0.002)
    wavelet = hertz**2 / np.sqrt((hertz**4 + 10**4) * (1 + (hertz / 50) ** 4))  # Butterworth's
    times = np.array([hyperbola(0.7, 2.0), hyperbola(1.2, 2.8)])[..., None]
    data = np.fft.irfft((wavelet * np.exp(-2j * np.pi * hertz * times)).sum(0))
    gathers = [replace(one, data=one.data + data / data.max()) for one in line(0.0, 0.01, count=8)]
    gathers = [replace(one, data=one.data * SPARSE[:, None]) for one in gathers]
    assert_allclose(scan(gathers)["t0"], [0.7, 1.2] * 8, atol=0.002)


@pytest.mark.parametrize("every", [0.25, 0.5])
def test_velocity_functions_pass_through_exact_events_whatever_their_step(every):
    x, speeds = 0.025 * np.arange(21)[:, None], np.array([1.5, 1.9, 2.6])
    events = dict(cdp=x / 0.025, x=x, y=0.0, t0=[0.5, 1.0, 1.5], vnmo=speeds * (1 + 0.2 * x))
    found = jm.velocity_functions(events | dict(sigma_vnmo=0.002, max_offset=3.0), every)
    found = found.select(found["t0"] % 0.5 == 0)
    assert_allclose(found["vnmo"], events["vnmo"].ravel(), rtol=0.004)


def test_velocity_functions_have_errors_that_match_their_scatter():
    t0, rng = np.arange(0.5, 2.05, 0.07), np.random.default_rng(0)
    picked = rms_velocity(t0) * rng.normal(1, 0.01, (200, len(t0)))
    events = dict(cdp=np.arange(200)[:, None], t0=t0, vnmo=picked, sigma_vnmo=0.01 * picked)
    found = jm.velocity_functions(events, every=0.1)
    assert_allclose(found["t0"][:16], np.arange(0.5, 2.05, 0.1))
    misses = (found["vnmo"] - rms_velocity(found["t0"])) / found["sigma_vnmo"]
    assert 0.6 < misses.std() < 1.2 and np.median(found["sigma_vnmo"]) < 0.02


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_the_trend_of_marmousi(waves):
    events = scan(jm.read_gathers(waves / "marmousi2.sgy"))
    events = events.select(events["status"] == "ok")
    floor = events.select(np.abs(events["t0"] - 2 * 0.43 / 1.5) < 0.03)
    assert floor.rows >= 58 and np.median(floor["vnmo"]) == pytest.approx(1.5, rel=0.03)
    true = np.fromfile(waves.parent / "data/models/marmousi_II_marine.vp", "<f4") / 1000
    misses = []
    for (x,), own in events.select((events["x"] <= 2.2) & (events["t0"] < 2)).groups("x"):
        nodes = true.reshape(500, 174)[round(x / 0.02)]
        speeds = np.interp(np.arange(0.05, 173, 0.1), np.arange(174), nodes)  # every 2 m
        times = np.cumsum(0.004 / speeds)
        rms = np.sqrt(np.cumsum(0.004 * speeds) / times)
        misses += list(own["vnmo"] / np.interp(own["t0"], times, rms) - 1)
    assert len(misses) > 200 and np.sqrt(np.mean(np.square(misses))) < 0.025
