"""Files are written here byte by byte, so that the reader is not tested against its own writer."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmoveout as jm

pytestmark = pytest.mark.quick
DATA = np.random.default_rng(0).integers(-100, 100, (12, 50)).astype(float)
OFFSET = np.c_[np.tile(np.arange(1, 7) * 120, 2), np.tile(np.arange(1, 7) * 160, 2)]  # m
MIDPOINT = np.array([512_000, 6_123_000]) + np.repeat([[0, 0], [25, 0]], 6, axis=0)
SHORT = {29, 69, 71, 89, 99, 101, 103, 109, 115, 117, 215}


def ibm(value):
    """Not normalized, as some recorders write them."""
    return (value < 0) << 31 | (64 + 4) << 24 | int(abs(value)) << 8


def write(path, endian=">", code=5, su=False, data=DATA, order=range(12), binary=(), **changes):
    """``changes`` are trace headers, as b73=[...] for byte 73."""
    source, receiver = (MIDPOINT - OFFSET // 2).T, (MIDPOINT + OFFSET // 2).T
    fields = {
        21: np.repeat([7, 8], 6),
        37: np.hypot(*OFFSET.T),
        73: source[0],
        77: source[1],
        81: receiver[0],
    }
    fields |= {85: receiver[1], 115: 50, 117: 4000} | {
        int(name[1:]): v for name, v in changes.items()
    }
    content = bytearray(0 if su else 3600)
    for byte, value in ({} if su else {3217: 4000, 3221: 50, 3225: code} | dict(binary)).items():
        struct.pack_into(endian + "h", content, byte - 1, value)
    for row in order:
        header = bytearray(240)
        for byte, values in fields.items():
            struct.pack_into(
                endian + "ih"[byte in SHORT],
                header,
                byte - 1,
                round(np.broadcast_to(values, 12)[row]),
            )
        samples = [ibm(value) for value in data[row].tolist()] if code == 1 else data[row]
        content += (
            header
            + np.array(
                samples, endian + {1: "u4", 2: "i4", 3: "i2", 5: "f4", 8: "i1"}[code]
            ).tobytes()
        )
    path.write_bytes(content)
    return path


def check(gathers, data=DATA, offset=OFFSET / 1000):
    assert [(one.cdp, one.dt) for one in gathers] == [(7, 0.004), (8, 0.004)]
    assert_allclose(np.vstack([one.data for one in gathers]), data)
    assert_allclose(np.concatenate([one.offset for one in gathers]), offset, atol=1e-9)


def scaled(factor):
    ends = np.c_[MIDPOINT - OFFSET // 2, MIDPOINT + OFFSET // 2].T * factor
    return dict(zip(("b73", "b77", "b81", "b85"), ends, strict=True))


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize(
    "options",
    [
        *(dict(code=code) for code in (1, 2, 3, 5, 8)),
        dict(su=True),
        dict(b71=-100) | scaled(100),
        dict(b71=np.tile([-10, 1, 0], 4)) | scaled(np.tile([10, 1, 1], 4)),
        dict(b117=0),
        dict(binary={3217: 0}),
        dict(b37=0),
        dict(b37=-np.hypot(*OFFSET.T)),
        dict(order=np.arange(12).reshape(2, 6).T.ravel()),
    ],
)
def test_ordinary_files(tmp_path, endian, options):
    gathers = jm.read_gathers(write(tmp_path / "a", endian, **options))
    check(gathers)
    assert (gathers[1].x, gathers[1].y) == (512.025, 6123.0)


def test_feet_delays_and_offsets_alone(tmp_path):
    check(jm.read_gathers(write(tmp_path / "a", binary={3255: 2})), offset=OFFSET * 0.3048e-3)
    check(jm.read_gathers(write(tmp_path / "a"), units="ft"), offset=OFFSET * 0.3048e-3)
    check(jm.read_gathers(write(tmp_path / "a", **scaled(0))), offset=np.hypot(*OFFSET.T) / 1000)
    assert jm.read_gathers(write(tmp_path / "a", b109=5000, b215=-10))[0].delay == 0.5
    uneven = jm.read_gathers(write(tmp_path / "a", b109=np.tile([100, 108], 6)))[0]
    assert_allclose([uneven.data[0, :50], uneven.data[1, 2:52]], DATA[:2], atol=1e-4)


def test_moved_headers_bins_and_supergathers(tmp_path):
    path = write(tmp_path / "a", b21=0, b189=np.repeat([7, 8], 6))
    check(jm.read_gathers(path, headers={"cdp": 189}))
    assert [len(one.data) for one in jm.read_gathers(path)] == [6, 6]
    assert [len(one.data) for one in jm.read_gathers(path, bin_size=0.2)] == [12]
    assert [one.x for one in jm.read_gathers(path, supergather=2)] == [512.0125]


def test_supergathers_tile_an_area(tmp_path):
    places = [(0.025 * i, 0.05 * j) for j in range(6) for i in range(6)]
    jm.write_gathers(
        tmp_path / "a",
        [jm.Gather(DATA[:2], OFFSET[:2] / 1000, 0.004, 0, k, *xy) for k, xy in enumerate(places)],
    )
    found = [
        (len(one.data), one.x, one.y) for one in jm.read_gathers(tmp_path / "a", supergather=3)
    ]
    assert_allclose(found, [(18, x, y) for y in (0.05, 0.2) for x in (0.025, 0.1)])


def test_dead_traces_and_nan_samples(tmp_path):
    data = DATA.copy()
    data[3, 5] = np.nan
    gathers = jm.read_gathers(write(tmp_path / "a", data=data, b29=[2] + [1] * 11))
    with pytest.warns(jm.InputWarning, match="trace 4"):
        check(gathers, np.nan_to_num(data)[1:], OFFSET[1:] / 1000)


@pytest.mark.parametrize("su", [False, True])
def test_damaged_files_are_refused_with_the_cause(tmp_path, su):
    path = write(tmp_path / "a", su=su, b117=0, binary={3217: 0})
    with pytest.raises(jm.InputError, match="sample interval.*`dt`"):
        jm.read_gathers(path)
    check(jm.read_gathers(path, dt=0.004))
    path.write_bytes(path.read_bytes()[:-77])
    with pytest.raises(jm.InputError, match="truncated.*11 whole"):
        jm.read_gathers(path)


def test_a_binary_header_without_a_sample_count_is_refused(tmp_path):
    with pytest.raises(jm.InputError, match="number of samples"):
        jm.read_gathers(write(tmp_path / "a", binary={3221: 0}))


def test_a_wrong_scalar_is_noticed(tmp_path):
    with pytest.warns(jm.InputWarning, match="disagree"):
        check(jm.read_gathers(write(tmp_path / "a", b71=-10)))


def test_written_gathers_come_back(tmp_path):
    jm.write_gathers(tmp_path / "b", jm.read_gathers(write(tmp_path / "a", b109=1005, b215=-10)))
    gathers = jm.read_gathers(tmp_path / "b")
    check(gathers)
    assert (gathers[0].delay, gathers[0].y) == (pytest.approx(0.1005), 6123.0)


@pytest.mark.filterwarnings("ignore::jaxmoveout.InputWarning")
def test_public_formats(public_data):
    folder = public_data / "formats"
    for path in [*folder.glob("segyio/Format*"), *folder.glob("segyio/f3*")]:
        data = np.vstack([one.data for one in jm.read_gathers(path)])
        assert (data.shape, data.sum(dtype=float)) == (
            (414, 75),
            -19749 if "8" in path.name else 780251,
        )
    for path in folder.glob("obspy/*_trace"):
        expected = np.load(f"{path}.npy".replace(".su_", ".sgy_"))
        assert_allclose(jm.read_gathers(path)[0].data.ravel(), expected.ravel(), rtol=1e-6)
    assert jm.read_gathers(folder / "segyio/delay-scalar.sgy")[0].delay == 1.0
    assert jm.read_gathers(folder / "segyio/small-lsb.sgy")[0].dt == 0.004
    with pytest.raises(jm.InputError, match="`dt`"):
        jm.read_gathers(folder / "segyio/small.su")
    with pytest.raises(jm.InputError, match="every offset is zero"):
        jm.scan(jm.read_gathers(folder / "ozdata.16"), progress=False)
