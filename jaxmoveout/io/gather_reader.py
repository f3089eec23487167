"""CMP gathers from SEG-Y, SU and NumPy files."""

import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import overload

import numpy as np

from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.files import PathLike
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.gather_sorting import cmp_numbers, combined
from jaxmoveout.io.trace_codes import COMPONENTS
from jaxmoveout.io.trace_file import TraceFile
from jaxmoveout.io.trace_headers import POSITIONS, Headers, read_headers

MOST_GATHER_SAMPLES = 100_000_000
SUFFIXES = ".sgy", ".segy", ".su", ".npz"


def read_gathers(
    path: PathLike,
    *,
    headers: Mapping[str, int] | None = None,
    units: str | None = None,
    dt: float | None = None,
    bin_size: float | None = None,
    supergather: int = 1,
    component: str | None = None,
) -> Sequence[Gather]:
    """The gathers of a prestack SEG-Y, SU or ``.npz`` file. Each is read when it is asked for.

    Args:
        headers: Byte positions in place of the standard ones, such as ``{"cdp": 189}``; 0 ignores
            a field. Names: cdp, offset, sx, sy, rx, ry, scalar, cdp_x, cdp_y, delay, trid, counit,
            selev, gelev, sstat, gstat.
        units: Of offsets and coordinates: ``m``, ``ft`` or ``km``. By default the file's, or m.
        dt: The sample interval in s, in place of the file's.
        bin_size: Sort by midpoint into squares this wide (km), and not by CDP number.
        supergather: Combine this many neighbouring CMPs, each way.
        component: ``vertical``, ``radial``, ``transverse``, ``inline``, ``crossline`` or
            ``pressure``, by the traces' codes. By default the vertical, or else pressure.
    """
    if (
        supergather < 1
        or not (bin_size is None or bin_size > 0)
        or not (dt is None or 0 < dt < 0.1)
    ):
        raise InputError("supergather must be at least 1, the bin size positive, and dt in seconds")
    if Path(path).suffix.lower() == ".npz":
        if component is not None:
            raise InputError(f"{path} marks no components; if it holds only {component}, name none")
        return [_from_arrays(Path(path), units, dt)]
    file = TraceFile(Path(path))
    found = read_headers(file, headers or {}, units, dt, component)
    return GatherFile(file, found, cmp_numbers(found, bin_size, file.source), supergather)


def holds_gathers(path: PathLike) -> bool:
    """By its suffix, or else by whether it opens as SEG-Y or SU."""
    if (suffix := Path(path).suffix.lower()) in (*SUFFIXES, ".csv", ".tsv", ".txt"):
        return suffix in SUFFIXES
    try:
        TraceFile(Path(path))
    except InputError:
        return False
    return True


def components_of(path: PathLike) -> list[str]:
    """Those that its traces are marked with."""
    if Path(path).suffix.lower() == ".npz":
        return []
    codes = TraceFile(Path(path)).fields([POSITIONS["trid"]])[0][POSITIONS["trid"]]
    return [name for name, own in COMPONENTS.items() if np.isin(codes, own).any()]


class GatherFile(Sequence[Gather]):
    def __init__(
        self, file: TraceFile, headers: Headers, cmps: np.ndarray, supergather: int
    ) -> None:
        self._file, self._source, self.unit = file, file.source, headers.unit
        self._headers, self._cmps = headers, cmps
        self._numbers = numbers = combined(cmps, headers.midpoint, supergather)
        order = np.argsort(numbers, kind="stable")
        self._rows = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        self._warned = False

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, index: int) -> Gather: ...

    @overload
    def __getitem__(self, index: slice) -> list[Gather]: ...

    def __getitem__(self, index: int | slice) -> Gather | list[Gather]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        rows, headers = self._rows[index], self._headers
        if len(rows) * self._file.layout.samples > MOST_GATHER_SAMPLES:
            raise InputError(
                f"{self._source}: one gather has {len(rows):,} traces; try --bin or --header"
            )
        data = self._file.samples(headers.trace[rows])
        if not self._warned and not np.isfinite(data).all():
            self._warned, trace = (
                True,
                headers.trace[rows[(~np.isfinite(data)).any(1).argmax()]] + 1,
            )
            message = f"{self._source}: NaN or infinite samples (trace {trace}) are taken as zero"
            warnings.warn(message, InputWarning, stacklevel=2)
        data, delay = _on_one_axis(
            np.where(np.isfinite(data), data, 0), headers.delay[rows], headers.dt
        )
        x, y = np.round(headers.midpoint[rows].mean(0), 9) + 0.0
        cdp, midpoints = int(self._numbers[rows[0]]), headers.midpoint[rows]
        scattered = midpoints if np.ptp(midpoints, axis=0).max() > 1e-9 else None
        return Gather(data, headers.offset[rows], headers.dt, delay, cdp, x, y, scattered)

    def __repr__(self) -> str:
        return f"{len(self)} gather(s) in {self._source}"

    def unlike_standard_headers(self) -> tuple[float, float]:
        """The shares of traces whose CMP number, and whose offset, other programs would miss."""
        headers, positions = self._headers, (POSITIONS["cdp"], POSITIONS["offset"])
        cdp, offset = (one[headers.trace] for one in self._file.fields(positions)[0].values())
        used = np.linalg.norm(headers.offset.reshape(len(cdp), -1), axis=1)
        error = np.abs(np.abs(offset * unit_factor("x", self.unit)) - used)
        return float(np.mean(cdp != self._cmps)), float(np.mean(error > 0.003 + 0.02 * used))


def _on_one_axis(data: np.ndarray, delays: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
    if not np.ptp(delays):
        return data, float(delays[0])
    shifts, samples = (delays - delays.min()) / dt, np.arange(data.shape[1])
    axis = np.arange(data.shape[1] + min(int(np.ceil(shifts.max())), 65536))
    moved = [
        np.interp(axis - shift, samples, trace, 0, 0)
        for trace, shift in zip(data, shifts, strict=True)
    ]
    return np.array(moved), float(delays.min())


def _from_arrays(path: Path, units: str | None, dt: float | None) -> Gather:
    try:
        with np.load(path) as stored:
            arrays = {name.lower(): stored[name] for name in stored}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', 'it is damaged, or is no .npz file')}"
        ) from None
    offset = arrays.pop("offsets", arrays.pop("offset", None))
    data = [array for array in arrays.values() if array.ndim == 2 and array.size > 1]
    if offset is None or len(data) != 1:
        raise InputError(f"{path} must hold one 2-D array of traces, offsets, and dt in seconds")
    if not dt and "dt" not in arrays:
        raise InputError(f"{path} has no dt; give the sample interval with --dt, in seconds")
    if not units and 0 < np.abs(offset).max() < 20:
        raise InputError(
            f"{path}: the offsets look too short for metres; say --units km or --units m"
        )
    traces = data[0] if len(data[0]) == len(offset) else data[0].T
    dt, delay = dt or float(arrays["dt"].flat[0]), float(np.ravel(arrays.get("delay", 0))[0])
    try:
        return Gather(traces, offset * unit_factor("x", units or "m"), dt, delay)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
