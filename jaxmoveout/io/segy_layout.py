"""Where the traces lie in a SEG-Y or SU file, and how they are coded."""

import re
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

from jaxmoveout.base.errors import InputError, warn

FILE_HEADER, TEXT_HEADER, TRACE_HEADER = 3600, 3200, 240  # bytes
# For each sample format code, the kind of number that is read and its bytes.
SAMPLE_TYPES = {
    1: "u4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 7: "i3", 8: "i1", 9: "i8",
    10: "u4", 11: "u2", 12: "u8", 15: "u3", 16: "u1",
}  # fmt: skip
IBM, IEEE = 1, 5  # the format codes of four-byte floats
CCP_SORTED = 9  # the sorting code for common conversion points
_FEET = 2  # the code of the measurement system
_MOST_TEXT_HEADERS = 10_000
_CODE_PAGES = ("latin-1", "cp037")  # text is ASCII or EBCDIC


class FileLayout(NamedTuple):
    """One way to read a file as SEG-Y or SU: where its traces lie, and how they are coded."""

    is_su: bool
    order: str  # of bytes: > or <
    code: int  # the sample format
    samples: int
    first: int  # byte at which the traces start
    end: int  # and at which they stop
    headers: int = 1  # of 240 bytes, before each trace's samples
    interval: int = 0  # µs, from the binary header
    exact_interval: float = 0.0  # µs, from revision 2's
    in_feet: bool = False
    sorting: int = 0  # the binary header's code

    @property
    def trace(self) -> int:
        """The bytes in each trace, with its headers."""
        return TRACE_HEADER * self.headers + int(SAMPLE_TYPES[self.code][1]) * self.samples

    @property
    def traces(self) -> int:
        """The number of whole traces."""
        return max(self.end - self.first, 0) // self.trace

    @property
    def is_whole(self) -> bool:
        """Whether one or more whole traces fill the space exactly."""
        return self.traces > 0 and self.first + self.traces * self.trace == self.end


def find_layout(file: BinaryIO, path: Path) -> FileLayout:
    """Work out whether a file is SEG-Y or SU, in which byte order, and where its traces lie.

    Neither format marks itself or its byte order, so the file's size and content decide.
    """
    size = file.seek(0, 2)
    layouts = [
        layout
        for order in "><"
        for layout in _segy_layouts(file, order, size) + _su_layouts(file, order, size)
    ]
    whole = [layout for layout in layouts if layout.is_whole]
    whole.sort(key=lambda layout: (layout.is_su, -_plausibility(file, layout)))
    if not whole or (
        whole[0].is_su and any(not layout.is_su for layout in layouts) and size == whole[0].trace
    ):
        raise InputError(_unreadable_cause(path, file, layouts, size))
    found = whole[0]
    stated = (
        _header_value(file, 3513, found.order, "Q")
        if not found.is_su and _is_revision_2(file)
        else 0
    )
    if stated not in (0, found.traces):
        message = (
            f"{path} holds {found.traces:,} traces, but its binary header says {stated:,} "
            "(bytes 3513-3520); check that it was copied whole"
        )
        warn(message)
    return found


def _bytes(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _header_value(file: BinaryIO, byte: int, order: str, kind: str = "H") -> int:
    """Read one number of the `struct` type ``kind``, or 0 beyond the file's end.

    Bytes count from 1, as in the standard.
    """
    size = struct.calcsize(order + kind)
    raw = _bytes(file, byte - 1, size)
    return struct.unpack(order + kind, raw)[0] if len(raw) == size else 0


def _is_revision_2(file: BinaryIO) -> bool:
    """Whether the binary header states SEG-Y revision 2.0 or 2.1.

    Some little-endian writers swap the major and minor numbers.
    """
    return sorted(_bytes(file, 3500, 2)) in ([0, 2], [1, 2])


def _has_text(file: BinaryIO, start: int, count: int, pattern: str) -> bool:
    """Whether ``count`` bytes from ``start`` match a pattern, as ASCII or as EBCDIC."""
    raw = _bytes(file, start, count)
    return any(re.search(pattern, raw.decode(page), re.IGNORECASE) for page in _CODE_PAGES)


def _segy_layouts(file: BinaryIO, order: str, size: int) -> list[FileLayout]:
    """The possible layouts of a file as SEG-Y in one byte order, the likeliest first.

    Older files may hold anything in the bytes of revision 2, so they may also be read without
    those.
    """
    if (code := _header_value(file, 3225, order)) not in SAMPLE_TYPES:
        return []
    samples, extended = (
        _header_value(file, 3221, order),
        max(_header_value(file, 3269, order, "i"), 0),
    )
    interval, exact = _header_value(file, 3217, order), _header_value(file, 3273, order, "d")
    is_revision_2 = _is_revision_2(file)
    revision_1 = FileLayout(
        is_su=False,
        order=order,
        code=code,
        samples=samples or extended,
        first=_after_text(file, order, size),
        end=size,
        headers=1,
        interval=interval,
        exact_interval=exact if 0.01 < exact < 1e6 and (is_revision_2 or not interval) else 0.0,
        in_feet=_header_value(file, 3255, order) == _FEET,
        sorting=_header_value(file, 3229, order),
    )
    if not revision_1.samples:
        return []
    if not is_revision_2:
        return [revision_1]
    # The count of further headers has four bytes in revision 2.0, and two in 2.1, where the
    # other two hold the survey type.
    is_2_1 = sorted(_bytes(file, 3500, 2)) == [1, 2]
    further = _header_value(file, 3507, order) or (
        0 if is_2_1 else _header_value(file, 3507, order, "I")
    )
    start = _header_value(file, 3521, order, "Q")
    first = start if FILE_HEADER <= start < size else revision_1.first
    revision_2 = revision_1._replace(samples=extended or samples, first=first, headers=1 + further)
    revision_2 = revision_2._replace(end=_before_trailer(file, revision_2))
    is_sure = _has_text(file, first + 2 * TRACE_HEADER - 8, 8, "SEG00001")
    return [revision_2] if revision_2.is_whole or is_sure else [revision_2, revision_1]


def _after_text(file: BinaryIO, order: str, size: int) -> int:
    """The offset in bytes at which the extended text headers end, and the traces begin."""
    count = _header_value(file, 3505, order, "h")
    if count == -1:  # as many as it takes to reach the closing stanza
        for start in range(FILE_HEADER, size, TEXT_HEADER)[:_MOST_TEXT_HEADERS]:
            if _has_text(file, start, TEXT_HEADER, r"\(\(\s*SEG\s*:\s*End\s*Text\s*\)\)"):
                return start + TEXT_HEADER
    return FILE_HEADER + TEXT_HEADER * max(count, 0)


def _before_trailer(file: BinaryIO, layout: FileLayout) -> int:
    """The offset in bytes at which the traces end, and any trailer of revision 2 begins."""
    records = _header_value(file, 3529, layout.order, "i")
    if records >= 0:
        return layout.end - TEXT_HEADER * records
    # Their number is not known: the trace count tells, or else the first stanza after a trace.
    if count := _header_value(file, 3513, layout.order, "Q"):
        return min(layout.first + count * layout.trace, layout.end)
    starts = range(layout.end - TEXT_HEADER, layout.first, -TEXT_HEADER)[:_MOST_TEXT_HEADERS]
    ends = [position for position in starts if layout._replace(end=position).is_whole]
    stanzas = [position for position in ends if _has_text(file, position, 80, r"^\(\([ -~]+\)\)")]
    return min(stanzas, default=layout.end)


def _su_layouts(file: BinaryIO, order: str, size: int) -> list[FileLayout]:
    """The layout of a file of ``size`` bytes as SU in one byte order, as a list of one or none.

    The first trace must state its number of samples, and any second trace the same.
    """
    layout = FileLayout(
        is_su=True,
        order=order,
        code=IEEE,
        samples=_header_value(file, 115, order),
        first=0,
        end=size,
    )
    repeats = (
        size < layout.trace + 116
        or _header_value(file, layout.trace + 115, order) == layout.samples
    )
    return [layout] if layout.samples and repeats else []


def _plausibility(file: BinaryIO, layout: FileLayout) -> int:
    """Score a byte order by how many of the first trace's samples are floats of a sane size.

    A round sample interval adds to the score. It is needed since a sample count such as 1028 reads
    the same both ways.
    """
    headers = TRACE_HEADER * layout.headers
    raw = _bytes(file, layout.first + headers, min(layout.trace - headers, 1 << 18))
    values = struct.unpack(f"{layout.order}{len(raw) // 4}f", raw[: len(raw) // 4 * 4])
    round_interval = _header_value(file, layout.first + 117, layout.order) % 50 == 0
    return sum(1e-12 < abs(value) < 1e12 for value in values) + 5 * round_interval


def _unreadable_cause(path: Path, file: BinaryIO, layouts: list[FileLayout], size: int) -> str:
    """The message that says why no layout fits a file."""
    if size == 0:
        return f"{path} is empty"
    likely = [candidate for candidate in layouts if not candidate.is_su] or sorted(
        (
            candidate
            for candidate in layouts
            if size >= candidate.trace + 116 or path.suffix.lower() == ".su"
        ),
        key=lambda candidate: candidate.trace,
    )
    for layout in likely[:1]:
        count, rest = divmod(max(layout.end - layout.first, 0), layout.trace)
        return (
            f"{path} is truncated, or its traces differ in length: after {count} whole trace(s) of "
            f"{layout.trace} bytes, {rest} bytes are left"
        )
    if any(_header_value(file, 3225, order) in SAMPLE_TYPES for order in "><"):
        return f"{path}: its binary header gives no number of samples (bytes 3221-3222)"
    if size < FILE_HEADER:
        return f"{path} is truncated or is not SEG-Y or SU: it has only {size} bytes"
    codes = " or ".join(str(_header_value(file, 3225, order)) for order in "><")
    return (
        f"{path} is neither SU nor SEG-Y with a known sample format (bytes 3225-3226 hold {codes})"
    )
