"""Semblance analysis, on gathers whose moveout is known in closed form."""

import numpy as np
import pytest
from common import EVENT, equation_12
from numpy.testing import assert_allclose
from traces import AREA, DISTANCES, TIMES, gather, hyperbola, scan

import jaxmoveout as jm


def test_the_panel_is_that_of_a_plain_loop():
    traces, velocities = gather(hyperbola(1.0, 2.5), noise=0.3), np.array([2.2, 2.5])
    for velocity, found in zip(
        velocities, jm.semblance(traces, velocities, window=0.016, stretch=100), strict=True
    ):
        moved = np.array(
            [
                np.interp(np.hypot(TIMES, x / velocity), TIMES, t)
                for x, t in zip(DISTANCES, traces.data, strict=True)
            ]
        )
        top, bottom = (
            np.convolve(a, np.ones(9), "same") for a in (moved.sum(0) ** 2, 96 * (moved**2).sum(0))
        )
        assert_allclose(found[100:550], (top / bottom)[100:550], atol=1e-3)


def test_events_are_found_unaided_and_flattened():
    traces = gather(hyperbola(0.7, 2.0), hyperbola(1.2, 2.8), noise=0.2)
    events = scan(traces)
    assert_allclose(events["t0"], [0.7, 1.2], atol=1e-3)
    assert_allclose(events["vnmo"], [2.0, 2.8], rtol=2e-3)
    assert_allclose(jm.stack(jm.nmo_correct(traces, events))[[350, 600]], 1, atol=0.1)
    assert scan(traces, t0=[1.19])["t0"] == [1.19]
    assert scan(traces, t0=[1.16], follow=0.06)["t0"] == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize(
    ("moveout", "changes"),
    [
        ("ellipse", dict(eta1=0, eta2=0, eta3=0)),
        ("eta", dict(w12=0, w22=0.14, eta2=0.2, eta3=0)),
        ("orthorhombic", {}),
    ],
)
def test_anisotropic_moveout(moveout, changes):
    event = EVENT | changes
    found = scan(gather(equation_12(event, AREA), noise=0.1), moveout)
    expected = event | (dict(vnmo=0.14**-0.5, eta=0.2) if moveout == "eta" else {})
    assert found.rows == 1
    for name in set(expected) & set(found):
        assert (
            abs(found[name] - expected[name])
            < 4 * found[f"sigma_{name}"]
            < 0.1 * abs(expected[name]) + 0.01
        ), name


def test_standard_deviations_match_the_scatter():
    events = scan([gather(hyperbola(1.0, 2.5), noise=0.5, seed=k, cdp=k) for k in range(100)])
    assert events.rows == 100
    for name, true in ("t0", 1.0), ("vnmo", 2.5):
        assert np.std((events[name] - true) / events[f"sigma_{name}"]) == pytest.approx(1, abs=0.25)


def test_noise_alone_gives_no_pick():
    noise = gather(hyperbola(9.0, 2.0), noise=1.0)
    with pytest.raises(jm.InputError, match="no coherent event"):
        scan(noise)
    with pytest.warns(jm.InputWarning, match="weak"):
        assert scan(noise, t0=[1.0])["status"] == ["weak"]


def test_the_scan_says_what_the_geometry_cannot_give():
    arrival = hyperbola(1.0, 2.5)
    with pytest.raises(jm.InputError, match="one azimuth"):
        scan(gather(arrival, offset=np.c_[DISTANCES, DISTANCES] / 2**0.5), "ellipse")
    with pytest.raises(jm.InputError, match="every offset is zero"):
        scan(gather(arrival, offset=0 * DISTANCES))
    with pytest.warns(jm.InputWarning, match="short-spread"):
        assert np.isnan(
            scan(gather(np.hypot(1, DISTANCES / 7.5), offset=DISTANCES / 3), "eta")["eta"]
        ).all()
    with pytest.raises(jm.InputError, match="outside the record"):
        scan(gather(arrival), t0=[1000])


def test_a_synthetic_gather_has_its_wavelet_on_the_hyperbola():
    earth = jm.Model([jm.Layer(jm.Isotropic(2.5, 1.2), jm.Plane(1.25))])
    found = jm.synthetic_gather(earth, AREA, duration=TIMES[-1])
    assert_allclose(found.data, gather(hyperbola(1.0, 2.5)).data, atol=1e-6)
    noisy = jm.synthetic_gather(earth, AREA, duration=TIMES[-1], noise=0.3)
    assert (noisy.data - found.data).std() == pytest.approx(0.3)


def test_events_become_picks_with_slopes_though_one_is_missing():
    x, y = (one.ravel() for one in np.meshgrid(np.arange(4) * 0.2, np.arange(3) * 0.2))
    t0 = np.array([[1.0], [1.5]]) + 0.2 * x - 0.1 * y + 0.05 * x**2
    events = jm.Table(x=x, y=y, t0=t0, w11=0.2, w12=0.0, w22=0.2)
    picks = jm.picks_from_events(events.select(np.arange(24) != 5))
    assert np.bincount(picks["reflector"]).tolist() == [0, 11, 12]
    assert_allclose([picks["p1"] - 0.05 * picks["x"], -2 * picks["p2"]], 0.1)
    line = jm.picks_from_events(dict(x=0.0, y=[0, 0.1, 0.2], t0=[1.0, 1.02, 1.04], vnmo=2.0))
    assert_allclose([line["p_line"], line["line_azimuth"]], [[0.1] * 3, [90] * 3])


@pytest.mark.parametrize(
    ("name", "picks"),
    [
        ("cdp700.su", {0.82: 3.13, 0.918: 3.19, 1.094: 3.47}),
        ("syn_cmp.su", {0.5: 1.99, 1.224: 2.33, 1.656: 2.51}),
        ("synthetic_cmp.npz", {0.22: 3.8, 0.46: 4.5}),
    ],
)
def test_public_gathers(public_data, name, picks):
    found = scan(jm.read_gathers(public_data / "gathers" / name), t0=list(picks))
    assert_allclose(found["vnmo"], list(picks.values()), rtol=0.02)


def test_the_published_ellipse(public_data):
    found = scan(
        jm.read_gathers(public_data / "gathers" / "azimuthal_cmp.sgy"), "ellipse", [0.55]
    ).row(0)
    assert_allclose(
        [found["w11"], found["w12"], found["w22"]], [0.15148, 0.04088, 0.10437], rtol=0.01
    )
    assert found["azimuth"] == pytest.approx(120, abs=0.2)
    with pytest.raises(jm.InputError, match="one azimuth"):
        scan(jm.read_gathers(public_data / "gathers" / "cdp700.su"), "ellipse")
