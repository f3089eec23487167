"""Opening SEG-Y and SU files through segyio, which has to be told the format and byte order."""

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import segyio

from jaxmoveout.base.errors import InputError

FILE_HEADER, TEXT_HEADER, TRACE_HEADER = 3600, 3200, 240
SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}
IBM = 1
_ORDERS = {"big": ">", "little": "<"}


class Layout(NamedTuple):
    is_su: bool
    endian: str
    first: int  # byte at which the traces start
    trace: int  # bytes in each, with its header


def open_traces(path: Path) -> tuple[segyio.SegyFile, Layout]:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            layouts = [one for endian in _ORDERS for one in _layouts(file, endian, size)]
            whole = [
                one for one in layouts if size > one.first and (size - one.first) % one.trace == 0
            ]
            whole.sort(key=lambda one: (one.is_su, -_plausibility(file, one, size)))
            if not whole or (
                whole[0].is_su and any(not one.is_su for one in layouts) and size == whole[0].trace
            ):
                raise InputError(_fault(path, file, layouts, size))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    opener = segyio.su.open if whole[0].is_su else segyio.open
    try:
        return opener(path, ignore_geometry=True, endian=whole[0].endian), whole[0]
    except (RuntimeError, OSError, ValueError, IndexError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def read_samples(
    file: segyio.SegyFile, path: Path, layout: Layout, traces: np.ndarray
) -> np.ndarray:
    """(traces, samples)."""
    if layout.is_su or int(file.format) != IBM:
        return np.array([file.trace[int(index)] for index in traces], np.float32)
    # segyio takes IBM floats to be normalized, and misreads those of recorders that are not.
    words = np.empty((len(traces), len(file.samples)), f"{_ORDERS[layout.endian]}u4")
    with path.open("rb") as raw:
        for index, row in zip(traces.tolist(), words, strict=True):
            raw.seek(layout.first + index * layout.trace + TRACE_HEADER)
            raw.readinto(row.data)
    fraction, exponent = (
        (words & 0xFFFFFF).astype(np.float32),
        (words >> 24 & 0x7F).astype(np.int32),
    )
    with np.errstate(over="ignore"):
        return np.ldexp(np.where(words >> 31, -fraction, fraction), 4 * exponent - 280)


def _word(file: BinaryIO, position: int, endian: str, kind: str = "H") -> int:
    file.seek(position)
    raw = file.read(struct.calcsize(kind))
    return struct.unpack(_ORDERS[endian] + kind, raw)[0] if len(raw) == struct.calcsize(kind) else 0


def _layouts(file: BinaryIO, endian: str, size: int) -> list[Layout]:
    found = []
    if (code := _word(file, 3224, endian)) in SAMPLE_BYTES:
        first = FILE_HEADER + TEXT_HEADER * max(_word(file, 3504, endian, "h"), 0)
        samples = _word(file, 3220, endian)
        found += [Layout(False, endian, first, TRACE_HEADER + SAMPLE_BYTES[code] * samples)] * bool(
            samples
        )
    if samples := _word(file, 114, endian):
        trace = TRACE_HEADER + 4 * samples
        if size < trace + 116 or _word(file, trace + 114, endian) == samples:
            found.append(Layout(True, endian, 0, trace))
    return found


def _plausibility(file: BinaryIO, layout: Layout, size: int) -> int:
    """A sample count such as 1028 reads the same both ways; other numbers then decide."""
    start, endian = layout.first, layout.endian
    file.seek(start + TRACE_HEADER)
    raw = file.read(layout.trace - TRACE_HEADER)
    values = struct.unpack(f"{_ORDERS[endian]}{len(raw) // 4}f", raw[: len(raw) // 4 * 4])
    round_interval = _word(file, start + 116, endian) % 50 == 0
    return sum(1e-12 < abs(value) < 1e12 for value in values) + 5 * round_interval


def _fault(path: Path, file: BinaryIO, layouts: list[Layout], size: int) -> str:
    if size == 0:
        return f"{path} is empty"
    likely = [
        one
        for one in layouts
        if not one.is_su or size >= one.trace + 116 or path.suffix.lower() == ".su"
    ]
    for layout in sorted(likely, key=lambda one: (one.is_su, one.trace))[:1]:
        count, rest = divmod(max(size - layout.first, 0), layout.trace)
        return (
            f"{path} is truncated, or its traces differ in length: after {count} whole trace(s) of "
            f"{layout.trace} bytes, {rest} bytes are left"
        )
    if any(_word(file, 3224, endian) in SAMPLE_BYTES for endian in _ORDERS):
        return f"{path}: its binary header gives no number of samples (bytes 3221-3222)"
    if size < FILE_HEADER:
        return f"{path} is truncated or is not SEG-Y or SU: it has only {size} bytes"
    codes = " or ".join(str(_word(file, 3224, endian)) for endian in _ORDERS)
    return (
        f"{path} is neither SU nor SEG-Y with a known sample format (bytes 3225-3226 hold {codes})"
    )
