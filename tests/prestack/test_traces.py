"""From gathers to a model: wavelets at ray-traced times, and the wave equation itself."""

from dataclasses import replace

import numpy as np
import pytest
from common import command
from numpy.testing import assert_allclose
from traces import AREA, DISTANCES, TIMES

import jaxmoveout as jm
from jaxmoveout.parameters.naming import by_name, flatten
from jaxmoveout.prestack.recording import recording_of

TOP, SHALE = jm.Isotropic(2.2, 1.1), jm.TI(2.8, 1.4, 0.2, 0.06)
EARTH = jm.Model(
    [jm.Layer(TOP, jm.Plane(0.55, 3.0, 0.0)), jm.Layer(SHALE, jm.Plane(1.2, -6.0, 0.0))]
)
START = jm.Model([jm.Layer(jm.Isotropic(2.5, 1.1)), jm.Layer(jm.TI(2.8, 1.4, 0.0, 0.0))])
KNOWN = jm.Constraints(fixed=["*.vs0"], prior={"layer2.vp0": 0.02})
LINE = np.c_[np.linspace(0.03, 2.9, 96), np.zeros(96)]
PLACES = [(x, 0.0) for x in (-0.4, -0.2, 0.0, 0.2, 0.4)]


def survey(earth, places=PLACES, offset=LINE, up="P", heights=None, extra=(), noise=0.25):
    """``heights(x)`` gives each reflector's complex amplitudes. ``extra`` are other events."""
    middle, reflectors = np.array(places)[:, None], 1 + np.arange(len(earth.layers))[:, None, None]
    times = np.asarray(
        jm.two_point(earth, middle - offset / 2, middle + offset / 2, reflectors, "P", up).time
    )
    hertz = np.fft.rfftfreq(2 * len(TIMES), 0.002)
    ricker = (hertz / 30) ** 2 * np.exp(-((hertz / 30) ** 2))
    gathers, rng = [], np.random.default_rng(0)
    for cdp, (x, y) in enumerate(places):
        events = [*zip(heights(x) if heights else [1, 1], times[:, cdp], strict=False), *extra]
        spectrum = sum(
            np.reshape(a, (-1, 1)) * np.exp(-2j * np.pi * hertz * t[:, None]) for a, t in events
        )
        data = np.fft.irfft(spectrum * ricker)[:, : len(TIMES)] / np.fft.irfft(ricker)[0]
        gathers.append(
            jm.Gather(data + rng.normal(0, noise, data.shape), offset, 0.002, 0, cdp + 1, x, y)
        )
    return gathers


def fit(start, gathers, *data, **options):
    return jm.invert_gathers(
        start, gathers, *data, **{"constraints": KNOWN, "progress": False} | options
    )


def assert_recovered(result, earth, x=(-0.4, 0.4)):
    """ε and δ to 0.03, depths to 15 m, and all within three standard deviations."""
    layout, numbers = flatten(earth)
    true = by_name(layout.names, numbers)
    assert result.converged
    for name in [name for name in result.values if "bottom" not in name]:
        miss = abs(result.values[name] - true[name])
        assert miss < 3 * result.std[name] and miss < (2 if "azimuth" in name else 0.03), name
    for number, layer in enumerate(earth.layers, 1):
        depth, std = result.depth(number, x, 0.0)
        miss = np.abs(depth - jm.interface_depth(layer.bottom, np.array(x), 0.0))
        assert (miss < np.minimum(3 * std, 0.015)).all()


@pytest.mark.slow
def test_polarity_phase_gaps_and_a_crossing_event():
    distance = LINE[:, 0]
    turning = -np.exp(1j * np.clip(distance - 0.8, 0, 1.5) * 2)  # as past a critical angle
    reversing = 1 - distance / 1.6
    gathers = survey(
        EARTH,
        heights=lambda x: [turning, reversing * (x != 0.2)],
        extra=[(0.8, np.hypot(0.75, distance / 1.9))],
    )
    result = fit(START, gathers, t0=[0.5, 0.97])
    assert_recovered(result, EARTH)
    times, said = result.times, " ".join(result.cautions)
    assert "at 4 of 5 CMPs" in said and "also show events at 0.75" in said
    deep = times.select(times["reflector"] == 2)
    assert (
        not np.isclose(deep["sx"] + deep["rx"], 0.4).any() and (deep["rx"] - deep["sx"]).max() > 2.7
    )
    misses = (times["time"] - jm.predict(EARTH, times)["time"]) / np.hypot(
        times["sigma_time"], times["shared_error"]
    )
    assert np.abs(misses).max() < 4


@pytest.mark.slow
def test_a_wide_azimuth_survey_gives_orthorhombic_rock():
    rock = jm.Orthorhombic(2.8, 1.4, 0.25, 0.12, 0.1, -0.04, 0.08, x1_azimuth=35.0)
    earth = jm.Model(
        [jm.Layer(TOP, jm.Plane(0.55, 3.0, 40.0)), jm.Layer(rock, jm.Plane(1.3, 6.0, 120.0))]
    )
    plain = jm.Orthorhombic(2.8, 1.4, 0.0, 0.0, 0.0, 0.0, 0.0, x1_azimuth=0.0)
    gathers = survey(earth, [(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)], AREA)
    assert_recovered(fit(START.with_layer(1, medium=plain), gathers), earth)
    with pytest.warns(jm.InputWarning, match="does not flatten.*orthorhombic"):
        fit(START, gathers[:2])


@pytest.mark.slow
def test_converted_waves_give_the_shear_velocities():
    offset, places = LINE * np.resize([0.8, -0.8], 96)[:, None], PLACES[::2]
    radial = np.tanh(offset[:, 0] / 0.4)
    converted = survey(EARTH, places, offset, "SV", lambda x: [radial, -radial])
    start = START.with_layer(0, vs0=0.85).with_layer(1, vs0=1.65)
    gathers, free = survey(EARTH, places, offset), replace(KNOWN, fixed=())
    result = fit(start, gathers, converted=converted, constraints=free)
    assert_recovered(result, EARTH)
    assert [ax.get_title() for ax in jm.plot.flattened(result, gathers, converted).axes][
        3
    ] == "CMP 1, P-SV"


@pytest.mark.slow
def test_a_model_that_cannot_fit_says_so():
    with pytest.warns(jm.InputWarning, match="does not explain|does not flatten"):
        fit(
            START.with_layer(1, epsilon=-0.05),
            survey(EARTH, PLACES[::2]),
            constraints=jm.Constraints(fixed=["*.vs0", "*.epsilon", "*.delta"]),
        )


def test_reflectors_that_are_not_there_are_refused():
    gathers = survey(EARTH, PLACES[:1])
    with pytest.raises(jm.InputError, match=r"3 layer\(s\), and the gathers show 2"):
        fit(jm.Model([*START.layers, START.layers[0]]), gathers)
    with pytest.raises(jm.InputError, match="no reflector was found near t0 = 1.5"):
        fit(START, gathers, t0=[0.5, 1.5])
    with pytest.raises(jm.InputError, match="each of the 2"):
        fit(START, gathers, t0=[0.5])


def test_a_huge_survey_is_sampled_evenly_and_read_once():
    class Survey:
        read = 0

        def __len__(self):
            return 1_000_000

        def __getitem__(self, index):
            Survey.read += 1
            return jm.Gather(
                np.sin(190 * TIMES) + DISTANCES[:, None], DISTANCES, 0.002, 0, index, index / 1e4, 0
            )

    recording = recording_of(Survey(), "P", 1200)
    assert len(recording.cmp) <= 1200 and Survey.read < 50 and not recording.whole
    assert np.histogram(recording.places[:, 0], 4, (0, 100))[0].tolist() == [5] * 4


def test_the_command_saves_times_that_give_the_same_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jm.write_gathers("line.sgy", survey(EARTH, PLACES[::2]))
    jm.write_model("start.toml", START, KNOWN)
    jm.write_table(
        "well.csv", dict(well_x=0.0, well_y=0.0, reflector=2, depth=1.2, sigma_depth=0.002)
    )
    extras = ["--times", "times.csv", "--plot", "flat.png", "-o", "fitted.toml", "--json"]
    first = command("invert", "start.toml", "line.sgy", "well.csv", *extras).json["parameters"]
    again = command("invert", "start.toml", "times.csv", "well.csv", "--json").json["parameters"]
    assert first["layer2.bottom.depth"]["std"] < 0.002 and (tmp_path / "flat.png").exists()
    for name, one in first.items():
        assert abs(again[name]["value"] - one["value"]) < 0.3 * one["std"]
        assert_allclose(again[name]["std"], one["std"], rtol=0.05)
    assert "reflectors taken" in (tmp_path / "fitted.toml").read_text("utf-8")
    for words, cause in (
        (["times.csv", "--t0", "0.5,1"], "--t0 needs a file of gathers"),
        (["line.sgy", "--optimizer", "adam"], "--times"),
        (["line.sgy", "--ps", "line.sgy"], "no radial component"),
    ):
        run = command("invert", "start.toml", *words)
        assert run.code == 2 and cause in run.err


def test_gathers_from_the_wave_equation(waves):
    true, gathers = jm.read_model(waves / "plain.toml"), jm.read_gathers(waves / "plain.sgy")
    media = [one.medium for one in true.layers[:3]]
    start = [media[0], *(jm.TI(one.vp0, one.vs0, 0.0, 0.0) for one in media[1:])]
    known = jm.Constraints(fixed=["*.vs0"], prior={"*.vp0": 0.02})
    result = fit(jm.Model([jm.Layer(one) for one in start]), gathers, constraints=known)
    assert_recovered(result, jm.Model(true.layers[:3]), x=(-1.0, 1.0))
    events = jm.scan(gathers, progress=False)
    assert np.histogram(events["t0"][events["status"] == "ok"], [0.5, 0.8, 1.4, 1.8])[0].min() >= 19
