"""Header fields and samples of an open SEG-Y or SU file.

segyio knows neither the further trace headers of revision 2 nor IBM floats that are not normalized.
"""

import threading
import weakref
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import segyio

from jaxmoveout.base.errors import InputError
from jaxmoveout.io.segy_layout import FILE_HEADER, IBM, SAMPLE_TYPES, TRACE_HEADER, find_layout

_STARTS = sorted(set(segyio.tracefield.keys.values()))
# The length of each trace header field, by its first byte.
FIELD_BYTES = dict(zip(_STARTS, np.diff([*_STARTS, TRACE_HEADER + 1]).tolist(), strict=True))
# A standard field's byte, and that of its wider form in revision 2's first header extension.
_EXTENDED_FIELDS = {21: 25, 37: 129, 41: 33, 45: 49, 73: 97, 77: 105, 81: 113, 85: 121, 117: 145}
_EXTENDED_FIELDS |= {181: 161, 185: 169}
_EXTENSION_NAMES = [b"SEG00001", "SEG00001".encode("cp037"), bytes(8)]
_TRACES_AT_ONCE = 16_384

HeaderValues = dict[int, np.ndarray]  # by standard byte, a value for each trace


class TraceFile:
    """An open SEG-Y or SU file, from which any thread may read header fields and samples."""

    def __init__(self, path: Path) -> None:
        self.source, self._lock = str(path), threading.Lock()
        try:
            self._file = path.open("rb", buffering=0)
            weakref.finalize(self, self._file.close)
            self.layout = find_layout(self._file, path)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None

    def fields(self, positions: Iterable[int]) -> tuple[HeaderValues, HeaderValues]:
        """Read the header fields that start at these bytes, for all traces in one pass.

        Returns the standard fields, and their wider forms of revision 2 where those hold anything.
        """
        layout, order = self.layout, self.layout.order
        standard = {
            position: np.empty(layout.traces, f"i{FIELD_BYTES[position]}") for position in positions
        }
        extended: HeaderValues = {}
        for start in range(0, layout.traces, _TRACES_AT_ONCE):
            traces = np.arange(start, min(start + _TRACES_AT_ONCE, layout.traces))
            raw = self._read(traces, 0, TRACE_HEADER * min(layout.headers, 2))
            for byte, values in standard.items():
                values[traces] = _column(raw, byte, f"{order}i{values.itemsize}")
            if layout.headers == 1 or raw[0, -8:].tobytes() not in _EXTENSION_NAMES:
                continue
            for byte in standard.keys() & _EXTENDED_FIELDS.keys():
                kind = order + ("i8" if byte == 21 else "f8")
                values = _column(raw, TRACE_HEADER + _EXTENDED_FIELDS[byte], kind)
                if values.any() and byte not in extended:
                    extended[byte] = np.zeros(layout.traces)
                if byte in extended:
                    extended[byte][traces] = np.where(np.isfinite(values), values, 0)
        return standard, extended

    def samples(self, traces: np.ndarray) -> np.ndarray:
        """Read the traces with these indices, as 32-bit floats (traces, samples)."""
        layout = self.layout
        start = TRACE_HEADER * layout.headers
        raw = self._read(traces, start, layout.trace - start)
        kind = SAMPLE_TYPES[layout.code]
        if kind[1] == "3":  # NumPy has no three-byte integers, so pad to four and shift back
            triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if layout.order == ">" else -1]
            words = np.pad(triples, [(0, 0), (0, 0), (0, 1)]).view(f">{kind[0]}4")[..., 0] >> 8
        else:
            words = raw.view(layout.order + kind)
        with np.errstate(over="ignore", invalid="ignore"):
            return _from_ibm(words) if layout.code == IBM else words.astype(np.float32)

    def extended_text(self) -> bytes:
        """Read the extended text headers, between the binary header and the first trace."""
        try:
            with self._lock:
                self._file.seek(FILE_HEADER)
                return self._file.read(max(self.layout.first - FILE_HEADER, 0))
        except OSError as error:
            raise InputError(f"cannot read {self.source}: {error.strerror}") from None

    def _read(self, traces: np.ndarray, start: int, count: int) -> np.ndarray:
        """Read ``count`` bytes of each of these traces, from ``start`` bytes into its header."""
        raw = np.empty((len(traces), count), np.uint8)
        first, size = self.layout.first + start, self.layout.trace
        try:
            with self._lock:
                for index, row in zip(traces.tolist(), raw, strict=True):
                    self._file.seek(first + index * size)
                    if self._file.readinto(row.data) < count:
                        raise InputError(f"{self.source} now ends within trace {index + 1}")
        except OSError as error:
            raise InputError(f"cannot read {self.source}: {error.strerror}") from None
        return raw


def _column(raw: np.ndarray, byte: int, kind: str) -> np.ndarray:
    """One header field of each row of bytes, as the NumPy type ``kind``. Bytes count from 1."""
    return raw[:, byte - 1 : byte - 1 + np.dtype(kind).itemsize].copy().view(kind)[:, 0]


def _from_ibm(words: np.ndarray) -> np.ndarray:
    """Convert 32-bit IBM floats to IEEE: ±fraction·2⁻²⁴·16^(exponent − 64)."""
    fraction = (words & 0xFFFFFF).astype(np.float32)
    exponent = (words >> 24 & 0x7F).astype(np.int32)
    return np.ldexp(np.where(words >> 31, -fraction, fraction), 4 * exponent - 280)
