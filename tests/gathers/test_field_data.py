"""Statics, causal wavelets, ground radar, and advice on gathers that cannot be what they seem."""

from dataclasses import replace

import numpy as np
import pytest
import segyio
from common import command
from numpy.testing import assert_allclose
from traces import AREA, TIMES, gather, hyperbola, scan

import jaxmoveout as jm
from jaxmoveout.io.gather_reader import converted_wave_component


def with_headers(path, gathers, **fields):
    jm.write_gathers(path, gathers)
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        for row in range(file.tracecount):
            own = {int(byte[1:]): int(np.resize(one, row + 1)[row]) for byte, one in fields.items()}
            file.header[row].update(own)
    return path


@pytest.mark.parametrize(("statics", "sign"), [("add", 1), ("subtract", -1)])
def test_statics_are_applied_with_their_sign(tmp_path, statics, sign):
    source, receiver = np.random.default_rng(0).integers(-20, 20, (2, 96))
    traces = gather(hyperbola(1.0, 2.5) - sign * (source + receiver) / 1000)
    path = with_headers(tmp_path / "a.sgy", traces, b99=source, b101=receiver, b41=50, b53=70)
    (found,) = jm.read_gathers(path, statics=statics)
    assert_allclose(found.data, gather(hyperbola(1.0, 2.5)).data, atol=1e-3)
    assert_allclose(found.elevations, [[np.nan, 0.07]] * 96)


@pytest.mark.parametrize("first", [143, 43])
def test_the_components_of_seismic_unix(tmp_path, first):
    path = with_headers(tmp_path / "a.sgy", gather(hyperbola(1.0, 2.5)), b29=first + np.arange(5))
    for index, name in enumerate(["vertical", "inline", "crossline", "radial", "transverse"]):
        assert_allclose(jm.read_gathers(path, component=name)[0].offset, AREA[index::5], atol=1e-5)
    with pytest.raises(jm.InputError, match="such as depths"):
        jm.read_gathers(with_headers(path, gather(hyperbola(1.0, 2.5)), b29=130))


@pytest.mark.parametrize(("byte", "component"), [(29, "inline"), (35, "radial"), (0, None)])
def test_converted_waves_take_their_component_from_a_moved_header(tmp_path, byte, component):
    traces = gather(hyperbola(1.0, 2.5))
    path = with_headers(tmp_path / "a.sgy", traces, b29=[12, 14], b35=[12, 14, 17])
    assert converted_wave_component(path, {"trid": byte}) == component


def test_the_survey_type_of_revision_2_1_counts_no_headers(tmp_path):
    jm.write_gathers(path := tmp_path / "a.sgy", traces := gather(hyperbola(1.0, 2.5)))
    content = bytearray(path.read_bytes())
    content[3500:3502], content[3508:3510] = b"\2\1", b"\0\31"
    path.write_bytes(content)
    assert_allclose(jm.read_gathers(path)[0].data, traces.data)


@pytest.mark.filterwarnings("ignore:the wavelets rise")
def test_a_causal_wavelet_is_pointed_out_and_corrected(tmp_path):
    """Its poles and zeros lie in the left half of the s plane, so it has minimum phase."""
    s = 2j * np.pi * np.fft.rfftfreq(len(TIMES), 0.002)
    wavelet, gathers = s**2 / (s**2 + 190 * s + 190**2) ** 2, []
    for k in range(6):
        times = np.array([hyperbola(0.7, 2.0), hyperbola(1.2, 2.8)])
        data = np.fft.irfft((wavelet * np.exp(-s * times[..., None])).sum(0))
        noise = gather(hyperbola(9.0, 2.0), noise=0.01, seed=k, cdp=k + 1)
        gathers.append(replace(noise, data=noise.data + data / np.abs(data).max()))
    jm.write_gathers(tmp_path / "a.sgy", gathers)
    with pytest.warns(jm.InputWarning, match='`wavelet="minimum-phase"`'):
        assert scan(gathers)["t0"][1] > 1.21
    events = scan(jm.read_gathers(tmp_path / "a.sgy", wavelet="minimum-phase"))
    assert_allclose(events["t0"], [0.7, 1.2] * 6, atol=0.004)


def test_offsets_in_feet_get_that_advice():
    traces = gather(hyperbola(0.7, 2.3), hyperbola(1.2, 2.7), offset=AREA / 0.3048, noise=0.02)
    for options in {}, dict(vmax=20):
        with pytest.warns(jm.InputWarning) as said:
            scan(traces, **options)
        said = " ".join(str(one.message) for one in said)
        assert '`units="ft"`' in said and "vmax" not in said


def test_a_little_residual_moveout_still_looks_corrected():
    traces = gather(hyperbola(0.6, 20), hyperbola(1.0, 18), hyperbola(1.4, 6), noise=0.02)
    with pytest.warns(jm.InputWarning, match="NMO-corrected"):
        assert set(scan(traces)["status"]) == {"nmo-corrected"}


def test_ground_radar_has_the_same_moveout_in_nanoseconds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seismic = gather(hyperbola(0.6, 2.0), hyperbola(1.1, 2.0), noise=0.05)
    layout = np.dtype([("head", "<f4", 32), ("data", "<i2", len(TIMES) + 10)])
    order, traces = np.argsort(seismic.distance), np.zeros(96, layout)
    traces["head"][:, [2, 5]], traces["data"][:, 10:] = (910, 2), 9000 * seismic.data[order]
    traces["head"][:, 1] = 5 * (seismic.distance[order] - 0.05)
    traces.tofile("A.DT1")
    entries = "NUMBER OF PTS/TRC = 910", "TIMEZERO AT POINT = 10", "TOTAL TIME WINDOW = 182"
    entries += "STARTING POSITION = 0.25", "POSITION UNITS = m"
    (tmp_path / "A.HD").write_bytes("\r\r\n".join(entries).encode())
    assert command("scan", "A.DT1", "-o", "e.csv", "--functions", "f.csv").code == 0
    events = jm.read_table("e.csv")
    assert_allclose([events["t0"], events["vnmo"]], [[60e-9, 110e-9], [1e5, 1e5]], rtol=0.003)
    assert_allclose(jm.strip(events)["vnmo"], 1e5, rtol=0.01)
    assert_allclose(jm.read_table("f.csv")["vnmo"], 1e5, rtol=0.005)
    (tmp_path / "A.DT1").write_bytes(traces.tobytes()[:-9])
    assert "truncated" in command("scan", "A.DT1").err


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
@pytest.mark.parametrize(
    ("file", "reading", "expected"),
    [
        ("components.su", {}, [(0.6, 2.0)]),
        ("components.su", dict(component="radial"), [(0.9, 1.41)]),
        ("feet.su", dict(units="ft"), [(0.7, 2.32), (1.2, 2.74)]),
        ("revision_2_1.sgy", {}, [(0.6, 2.0)]),
        ("statics.sgy", dict(statics="add"), [(0.6, 2.0), (1.1, 2.5)]),
        ("radar.npz", {}, [(60e-9, 1e5), (110e-9, 1e5)]),
    ],
)
def test_delivered_gathers(waves, file, reading, expected):
    events = scan(jm.read_gathers(waves.parent / "faults" / file, **reading))
    assert_allclose(np.c_[events["t0"], events["vnmo"]], expected, rtol=0.003)


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_a_radar_sounding(public_data):
    events = scan(jm.read_gathers(public_data / "gathers" / "XLINE00.DT1"))
    best = events.row(events["significance"].argmax())
    assert best["t0"] == pytest.approx(77e-9, abs=2e-9) and best["status"] == "ok"
    assert abs(best["vnmo"] - 1.08e5) < best["sigma_vnmo"] < 0.06e5
