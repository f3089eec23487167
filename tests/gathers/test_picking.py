"""What field data do to a scan, and what it must say of them."""

from dataclasses import replace

import numpy as np
import pytest
from common import equation_12
from numpy.testing import assert_allclose
from traces import AREA, DISTANCES, TIMES, gather, hyperbola, scan

import jaxmoveout as jm


def picked(events, status="ok"):
    return np.c_[events["t0"], events["vnmo"]][events["status"] == status]


def assert_picks(events, expected, status="ok"):
    assert picked(events, status).shape == np.shape(expected)
    assert_allclose(picked(events, status), expected, rtol=0.005)


def of_events(*events, **options):
    return gather(*(hyperbola(*one) for one in events), **{"noise": 0.02} | options)


def test_a_gather_that_is_already_corrected_is_called_so():
    traces = of_events((0.4, 1e6), (0.7, 1e6), (1.0, 1e6), (1.3, 4.0), heights=[1, 1, 1, 0.5])
    with pytest.warns(jm.InputWarning, match="NMO-corrected"):
        assert set(scan(traces)["status"]) == {"nmo-corrected"}


def test_four_traces_are_enough_and_an_empty_cmp_is_reported(tmp_path):
    live = np.isin(np.arange(96), [0, 2, 4, 6])[:, None]
    gathers = [of_events((1.0, 2.0), noise=0.1, seed=k, cdp=k) for k in range(3)]
    gathers = [replace(one, data=one.data * live) for one in gathers]
    empty = of_events((9.0, 2.0), cdp=3)
    with pytest.warns(jm.InputWarning, match=r"1 CMP\(s\) have no event: 3"):
        events = scan([*gathers, empty])
    assert events["status"].tolist() == ["ok", "ok", "ok", "no-event"]
    assert_picks(events, [(1.0, 2.0)] * 3)
    jm.write_table(tmp_path / "events.csv", events)
    assert jm.read_table(tmp_path / "events.csv")["status"][3] == "no-event"
    figure = jm.plot.gather(empty, events)
    assert "no event" in figure.axes[0].get_title() and not figure.axes[1].lines


def test_events_beyond_the_range_are_reported():
    with pytest.warns(jm.InputWarning, match="8.* km/s needs a higher `vmax`"):
        events = scan(of_events((0.6, 5.0), (1.2, 8.0)))
    assert_picks(events, [(0.6, 5.0)])
    assert_picks(events, [(1.2, 8.0)], "out-of-range")
    with pytest.warns(jm.InputWarning, match="0.4 km/s needs a lower `vmin`"):
        assert_picks(scan(of_events((0.8, 2.0), offset=AREA / 5)), [(0.8, 0.4)], "out-of-range")


@pytest.mark.parametrize("noise", [0.0, 1e-4])
def test_ungained_events_are_all_found(noise):
    events = (0.5, 2.0), (0.61, 2.05), (1.2, 2.5), (1.5, 2.9)
    assert_picks(
        scan(of_events(*events, heights=[1, 1 / 10, 1 / 40, 1 / 300], noise=noise)), events
    )


@pytest.mark.parametrize(
    "bias", [0.5, 128.0, 3 * TIMES, 4 * np.sin(13 * TIMES + DISTANCES[:, None])], ids=range(4)
)
def test_bias_drift_and_swell_make_no_events(bias):
    traces = of_events((0.6, 2.0))
    assert_picks(scan(replace(traces, data=traces.data + bias)), [(0.6, 2.0)])


def test_one_velocity_for_all_azimuths_is_doubted():
    w11, w22 = 3.5**-2, 2.4**-2
    event = dict(t0=0.7, w11=w11, w12=0, w22=w22, eta1=0, eta2=0, eta3=0, eta_azimuth=0)
    with pytest.warns(jm.InputWarning, match='`moveout="ellipse"`'):
        found = scan(gather(equation_12(event, AREA / 3), offset=AREA / 3, noise=0.05))
    assert_picks(found, [(0.7, ((w11 + w22) / 2) ** -0.5)], "azimuthal")
    assert found["sigma_vnmo"] > 0.3


@pytest.mark.parametrize("top", [1.5, 1.7])
def test_multiples_are_told_from_primaries(top):
    primaries, multiples = (
        [(0.4, top), (1.0, top + 0.4), (1.4, top + 0.7)],
        [(0.8, top), (1.2, top)],
    )
    traces = of_events(*primaries, *multiples, heights=[1, 0.4, 0.4, -0.7, 0.5])
    with pytest.warns(jm.InputWarning, match="2 of 5 events have status multiple"):
        events = scan(traces)
    assert_picks(events, primaries)
    assert_picks(events, multiples, "multiple")
    assert_picks(scan(traces, t0=[0.4, 0.8]), [(0.4, top), (0.8, top)])
    assert jm.stack(jm.nmo_correct(traces, events))[500] == pytest.approx(0.4, abs=0.06)


def test_a_multiple_does_not_pass_for_a_sea_floor_that_was_not_picked():
    rough = np.random.default_rng(0).uniform(0, 0.5, (12, 96))  # a loud coda that stacks to nothing
    arrivals = *(hyperbola(0.45, 1.49) + rough), hyperbola(0.45, 1.49), hyperbola(1.35, 1.49)
    traces = gather(*arrivals, heights=[0.5] * 12 + [1, 0.5], noise=0.003)
    with pytest.warns(jm.InputWarning, match="multiple"):
        events = scan(traces, guide=dict(t0=[0.8, 1.2], vnmo=[3.0, 1.49]), corridor=0.03)
    assert_picks(events, [(1.35, 1.49)], "multiple")


def test_a_pick_with_no_interval_velocity_is_marked():
    with pytest.warns(jm.InputWarning, match="no-interval-velocity"):
        events = scan(of_events((0.6, 2.5), (0.8, 1.9), (1.2, 2.8)))
    assert_picks(events, [(0.6, 2.5), (1.2, 2.8)])
    assert_picks(events, [(0.8, 1.9)], "no-interval-velocity")


def test_a_head_wave_is_no_reflection():
    far = 0.6 + DISTANCES / 2.5
    traces = gather(
        0.5 + far / 2.6, np.hypot(1.4, far / 2.2), offset=far, heights=[3, 1], noise=0.05
    )
    with pytest.warns(jm.InputWarning, match="first-break"):
        assert_picks(scan(traces), [(1.4, 2.2)])


def test_a_guide_finds_a_primary_under_a_stronger_event():
    traces = of_events((1.0, 1.6), (1.0, 2.4), heights=[4, 1], cdp=15)
    guide = dict(cdp=[10, 10, 20, 20], t0=[0, 2, 0, 2], vnmo=[1.5, 2.5, 2.3, 3.3])
    assert_picks(scan(traces, guide=guide, corridor=0.05), [(1.0, 2.4)])
    with pytest.raises(jm.InputError, match="km/s"):
        scan(traces, guide=dict(t0=1.0, vnmo=2400.0))


def test_errors_match_the_scatter_of_a_slow_wavelet_in_white_noise():
    gathers = [of_events((1.0, 2.5), hertz=10, noise=1.4, seed=k, cdp=k) for k in range(50)]
    events = scan(gathers)
    assert events.rows == 50
    assert np.std((events["vnmo"] - 2.5) / events["sigma_vnmo"]) == pytest.approx(1, abs=0.25)


def test_nmo_correction_shows_no_event_twice():
    traces = gather(np.full(96, np.hypot(0.7, 1 / 1.5)), offset=np.ones(96))
    trace = jm.nmo_correct(traces, dict(t0=[0.7, 0.8], vnmo=[1.5, 2.2])).data[0]
    assert trace[350] == pytest.approx(1, abs=0.01)
    assert not trace[(TIMES > 0.703) & (TIMES < 0.852)].any()


def test_one_or_two_traces_have_no_semblance():
    found = np.asarray(jm.semblance(of_events((9.0, 2.0), noise=1.0), [2.2, 2.5], window=0.016))
    fold = (np.hypot(TIMES, DISTANCES[:, None] / 2.2) <= 1.5 * TIMES).sum(0)
    assert (fold == 1).any() and not found[0, fold < 3].any() and found[0, fold == 4].all()


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_the_sea_floor_and_its_multiples(public_data):
    events = scan(jm.read_gathers(public_data / "gathers" / "viking_small.sgy", supergather=1000))
    t0, vnmo = picked(events).T
    assert t0[0] == pytest.approx(0.48, abs=0.03) and 1.44 < vnmo[0] < 1.52
    assert not ((t0 > 0.9) & (vnmo < 1.75)).any() and len(picked(events, "multiple")) > 4
