"""Revision 2, trace codes, coordinates and statics, in files written byte by byte."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_segy import DATA, OFFSET, check, scaled, write

import jaxmoveout as jm

pytestmark = pytest.mark.quick
DISTANCE = np.hypot(*OFFSET.T)


def revised(path, endian, binary, text=b"", extension=None, trailer=b"", samples=None, **changes):
    """A revision 2 file. ``binary`` and ``extension(row)`` map a byte to a format and a value."""
    old = write(path, endian, **changes).read_bytes()
    content = bytearray(old[:3600])
    content[3500] = 2
    for byte, (kind, value) in binary.items():
        struct.pack_into(endian + kind, content, byte - 1, value)
    content += text
    for row in range(12):
        trace, further = old[3600 + 440 * row :][:440], bytearray(232) + b"SEG00001"
        for byte, (kind, value) in extension(row).items() if extension else ():
            struct.pack_into(endian + kind, further, byte - 1, value)
        content += trace[:240] + further * bool(extension)
        content += samples(row) if samples else trace[240:]
    path.write_bytes(content + trailer)
    return path


def record(text, page="ascii"):
    return text.ljust(3200).encode(page)


def geometry_in_extension(row):
    ends = [float(one[row]) for one in scaled(1).values()]
    return {25: ("q", 7 + row // 6)} | {97 + 8 * k: ("d", end) for k, end in enumerate(ends)}


@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize(
    "options",
    [
        dict(binary={3221: ("h", 0), 3269: ("i", 50)}),
        dict(binary={3221: ("h", 17), 3269: ("i", 50)}),
        dict(binary={3217: ("h", 0), 3273: ("d", 4000.0)}, b117=0),
        dict(binary={3507: ("h", 1)}, extension=lambda row: {}),
        dict(binary={3507: ("i", 1)}, extension=lambda row: {}),
        dict(binary={3507: ("h", 1)}, extension=geometry_in_extension, b21=0, b71=-10, **scaled(0)),
        dict(binary={3505: ("h", -1)}, text=record("a") + record("((SEG: EndText))", "cp037")),
        dict(binary={3521: ("Q", 3700)}, text=bytes(100)),
        dict(binary={3529: ("i", 11)}, trailer=11 * record("((a))")),  # as long as 80 traces
        dict(binary={3529: ("i", -1), 3513: ("Q", 12)}, trailer=record("a")),
        dict(binary={3529: ("i", -1)}, trailer=record("((a))") + record("b")),
    ],
)
def test_revision_2(tmp_path, endian, options):
    check(jm.read_gathers(revised(tmp_path / "a", endian, **options)))


@pytest.mark.parametrize(("endian", "order"), [("<", "little"), (">", "big")])
def test_three_byte_samples(tmp_path, endian, order):
    def samples(row):
        return b"".join(int(value).to_bytes(3, order, signed=True) for value in DATA[row])

    check(jm.read_gathers(revised(tmp_path / "a", endian, {3225: ("h", 7)}, samples=samples)))


def test_the_extended_interval_counts(tmp_path):
    binary = {3217: ("h", 62), 3273: ("d", 62.5)}
    assert jm.read_gathers(revised(tmp_path / "a", ">", binary, b117=62))[0].dt == 62.5e-6
    with pytest.warns(jm.InputWarning, match="62.5 µs.*4000 µs"):
        assert jm.read_gathers(revised(tmp_path / "a", ">", binary))[0].dt == 62.5e-6


def test_older_files_may_hold_anything_in_the_bytes_of_revision_2(tmp_path):
    check(jm.read_gathers(write(tmp_path / "a", binary={3271: 9, 3273: 16500, 3507: 3, 3531: 1})))


def test_missing_traces_are_noticed(tmp_path):
    with pytest.warns(jm.InputWarning, match="holds 12 traces.*says 20"):
        jm.read_gathers(revised(tmp_path / "a", ">", {3513: ("Q", 20)}))


def test_public_revision_2_files(public_data):
    shapes = {
        "rotated-small-rev2": (25, 50),
        "stanzas-unknown-count": (6, 4),
        "trace-header-extension1": (6, 4),
        "trace-header-extensions": (2, 4),
    }
    for name, shape in shapes.items():
        gathers = jm.read_gathers(public_data / "formats" / "segyio" / f"{name}.sgy")
        assert np.vstack([one.data for one in gathers]).shape == shape


def traces(path, **options):
    return np.vstack([one.data for one in jm.read_gathers(path, **options)])


def test_a_vibrators_signals_are_not_seismic_traces(tmp_path):
    path = write(tmp_path / "a", b29=[18, 19, 20, 21, 16_384 + 1] + [1] * 7)
    assert_allclose(traces(path), DATA[4:])
    with pytest.warns(jm.InputWarning, match='1 trace.*code 22.*"trid": 0'):
        assert_allclose(traces(write(path, b29=[22] + [1] * 11)), DATA[1:])
    assert_allclose(traces(path, headers={"trid": 0}), DATA)
    with pytest.warns(jm.InputWarning, match="only dead traces, from CMP 7"):
        traces(write(path, b29=np.repeat([2, 1], 6)))


@pytest.mark.parametrize(
    ("codes", "names"),
    [
        ([15, 16, 17], ["vertical", "transverse", "radial"]),
        ([12, 13, 14], ["vertical", "crossline", "inline"]),
        ([12, 11, 1], ["vertical", "pressure", "unmarked"]),
        ([11, 16, 17], ["pressure", "transverse", "radial"]),
        ([1, 13, 14], ["unmarked", "crossline", "inline"]),
    ],
)
def test_components_never_mix(tmp_path, codes, names):
    path = write(tmp_path / "a", b29=np.tile(codes, 4))
    with pytest.warns(jm.InputWarning, match=f"{names[0]} one is used.*`component=.*{names[2]}"):
        assert_allclose(traces(path), DATA[::3])
    for start, name in enumerate(names):
        assert_allclose(traces(path, component=name), DATA[start::3])


@pytest.mark.parametrize(
    ("codes", "component", "cause"),
    [
        (1, "radial", "marks no components"),
        (12, "radial", "no radial traces; it has vertical"),
        (17, "radail", "did you mean 'radial'"),
        ([16, 17] * 6, None, '`component="radial"` or `component="transverse"`'),
    ],
)
def test_a_component_that_cannot_be_chosen(tmp_path, codes, component, cause):
    with pytest.raises(jm.InputError, match=cause):
        jm.read_gathers(write(tmp_path / "a", b29=codes), component=component)


def packed(seconds):
    """As DDDMMSS."""
    return seconds // 3600 * 10_000 + seconds % 3600 // 60 * 100 + seconds % 60


@pytest.mark.parametrize("units", [None, "ft"])
@pytest.mark.parametrize(
    ("code", "scalar", "coded"),
    [(2, -1000, lambda s: s), (3, -10_000, lambda s: s / 3600), (4, -1000, packed)],
)
def test_angles_give_true_azimuths(tmp_path, code, scalar, coded, units):
    """At 60°, a degree is 55.800 km to the east and 111.412 km to the north."""
    half = OFFSET / 2 / [55_800, 111_412] * 3600
    centre = np.array([5, 60]) * 3600
    ends = coded(np.c_[centre - half, centre + half].T) * -scalar
    headers = dict(zip(scaled(1), ends, strict=True), b37=DISTANCE / (0.3048 if units else 1))
    path = write(tmp_path / "a", b71=scalar, b89=code, **headers)
    with pytest.warns(jm.InputWarning, match="east and north of longitude 5°, latitude 60°"):
        gathers = jm.read_gathers(path, units=units)
    found = np.vstack([one.offset for one in gathers])
    assert_allclose(found, OFFSET / 1000, atol=0.008 if code == 3 else 1e-4)


def test_lengths_that_are_marked_as_angles(tmp_path):
    path = write(tmp_path / "a", b89=3)
    with pytest.warns(jm.InputWarning, match='only as lengths; `headers={"counit": 0}`'):
        check(jm.read_gathers(path))
    check(jm.read_gathers(path, headers={"counit": 0}))
    check(jm.read_gathers(path, units="m"))
    with pytest.warns(jm.InputWarning, match="only offsets are used"):
        check(jm.read_gathers(write(path, b89=2, b71=-10)), offset=DISTANCE / 1000)


HILL = np.linspace(400, 630, 12)


@pytest.mark.parametrize(
    ("headers", "size", "ignored"),
    [
        (dict(b41=HILL, b45=HILL[::-1]), "230 m", ["selev", "gelev"]),
        (dict(b41=HILL * 10, b69=-10), "230 m", ["selev", "gelev"]),
        (dict(b41=-900), "900 m", ["selev", "gelev"]),
        (dict(b99=np.arange(12), b101=-30), "-30 to -19 ms", ["sstat", "gstat"]),
    ],
)
def test_relief_and_statics_are_reported_unless_applied(tmp_path, headers, size, ignored):
    path = write(tmp_path / "a", **headers)
    remedy = f'`headers={{"{ignored[0]}": 0, "{ignored[1]}": 0}}`'
    with pytest.warns(jm.InputWarning, match=f"{size}.*{remedy}"):
        jm.read_gathers(path)
    check(jm.read_gathers(path, headers=dict.fromkeys(ignored, 0)))
    check(jm.read_gathers(write(path, b103=-20, **headers)))


@pytest.mark.parametrize(
    "headers", [dict(b41=850 + np.arange(12), b45=855), dict(b41=850), dict(b41=-10, b45=-6, b99=2)]
)
def test_flat_data_are_read_quietly(tmp_path, headers):
    check(jm.read_gathers(write(tmp_path / "a", **headers)))


def test_written_headers_count_one_ensemble(tmp_path):
    midpoints = np.c_[np.linspace(0.99, 1.01, 5), np.full(5, 2.0)]
    gathers = [
        jm.Gather(DATA[:3], OFFSET[:3] / 1000, 0.004, 0, 1, 0.0, 2.0),
        jm.Gather(DATA[:5], OFFSET[:5] / 1000, 0.004, 0, 2, 1.0, 2.0, midpoints),
    ]
    jm.write_gathers(tmp_path / "a", gathers)
    content = (tmp_path / "a").read_bytes()
    found = [struct.unpack_from(">h", content, byte - 1)[0] for byte in (3213, 3215, 3227, 3689)]
    assert found == [5, 0, 5, 1]
    assert_allclose(jm.read_gathers(tmp_path / "a")[1].midpoints, midpoints)
