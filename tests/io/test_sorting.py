"""Which traces form a CMP, and the numbers and units by which ``sunmo`` finds its velocities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_segy import scaled, write

import jaxmoveout as jm
from jaxmoveout.io.su_parameters import write_su_parameters

pytestmark = pytest.mark.quick


def line(path, midpoints, offsets, cdps=None, rounded=None, stray=0.0):
    """In metres."""
    rng, gathers = np.random.default_rng(0), []
    for k, x in enumerate(midpoints):
        ends = x + np.outer([-0.5, 0.5], offsets) + rng.uniform(-stray, stray, (2, len(offsets)))
        source, receiver = (np.round(ends, rounded) if rounded is not None else ends) / 1000
        vectors, places = (np.c_[v, 0 * v] for v in (receiver - source, (receiver + source) / 2))
        cdp = cdps[k] if cdps else 0
        gathers.append(jm.Gather(np.ones((len(offsets), 2)), vectors, 0.001, 0, cdp, 0, 0, places))
    jm.write_gathers(path, gathers)
    return path


@pytest.mark.parametrize(
    ("midpoints", "offsets", "options"),
    [
        ([100, 101], np.arange(1, 25), {}),
        ([100, 100.25, 100.5], np.arange(1, 25), {}),
        ([100, 101, 102], np.arange(2, 50, 2), {}),  # whole metres
        ([100, 101, 102], np.arange(1, 25), dict(rounded=2, stray=0.1)),
        ([100.2, 112.7], np.arange(1, 49) * 12.3, dict(rounded=0)),
        ([100, 125], np.arange(1, 49) * 25, dict(rounded=0, stray=2)),
        ([100, 125], np.arange(1, 49) * 25, dict(rounded=2, stray=1)),
    ],
)
def test_midpoints_neither_merge_nor_split(tmp_path, midpoints, offsets, options):
    gathers = jm.read_gathers(line(tmp_path / "a", midpoints, offsets, **options))
    assert [len(one.data) for one in gathers] == [len(offsets)] * len(midpoints)
    assert_allclose([1000 * one.x for one in gathers], midpoints, atol=0.3)


@pytest.mark.parametrize("first", [1000, 1025])
def test_bins_keep_the_numbers_of_the_headers(tmp_path, first):
    midpoints = first + np.array([0, 50, 100])
    path = line(tmp_path / "a", midpoints, np.arange(1, 9) * 80, [501, 502, 503], stray=3)
    gathers = jm.read_gathers(path, bin_size=0.05)
    assert [(one.cdp, len(one.data)) for one in gathers] == [(501, 8), (502, 8), (503, 8)]


def test_bins_that_split_a_cdp_are_numbered_afresh(tmp_path):
    path = line(tmp_path / "a", [0, 25, 50], [100, 200], [501, 501, 502])
    with pytest.warns(jm.InputWarning, match="CDP 501 of the headers fills 2 bins"):
        assert [one.cdp for one in jm.read_gathers(path, bin_size=0.025)] == [1, 2, 3]


def parameters(path, status="ok", **options):
    gathers = jm.read_gathers(path, **options)
    cdps = [[one.cdp] for one in gathers]
    events = jm.Table(cdp=cdps, t0=[1.2, 0.6], vnmo=[3.048, 2.4384], status=status)
    write_su_parameters(path.with_suffix(".par"), events, gathers)
    return path.with_suffix(".par").read_text().splitlines()[1:4]


def test_sunmo_gets_the_unit_of_the_offsets(tmp_path):
    feet = ["cdp=7,8", "tnmo=0.6,1.2", "vnmo=8000,10000"]
    assert parameters(write(tmp_path / "a"))[2] == "vnmo=2438.4,3048"
    assert parameters(write(tmp_path / "a"), units="ft") == feet
    assert parameters(write(tmp_path / "a", binary={3255: 2})) == feet
    assert_allclose(jm.read_table(tmp_path / "a.par")["vnmo"][:2], [2.4384, 3.048])


def test_sunmo_gets_only_sound_events(tmp_path):
    path = write(tmp_path / "a")
    assert parameters(path, ["multiple", "short-spread"])[1] == "tnmo=0.6"
    with pytest.warns(jm.InputWarning, match="1 CMP.*from 7"):
        assert parameters(path, [["no-event"], ["few-azimuths"]])[0] == "cdp=8"
    with pytest.raises(jm.InputError, match="no event has a sound velocity"):
        parameters(path, "weak")


def test_headers_that_would_mislead_sunmo_are_reported(tmp_path):
    path = tmp_path / "a"
    with pytest.warns(jm.InputWarning, match="not their cdp header"):
        parameters(write(path, b21=0))
    with pytest.warns(jm.InputWarning, match="byte 37"):
        parameters(write(path, b37=0))
    parameters(write(path, **scaled(0)), supergather=2)
    with pytest.warns(jm.InputWarning, match="50 % of the traces"):
        parameters(line(path, [0, 25, 100, 125], [100, 200], [1, 2, 5, 6]), bin_size=0.1)
