"""Gathers from SEG-Y, SU, NumPy and ground-radar files.

Beside CMP gathers, a file may hold converted waves sorted by common conversion point (CCP), or
resorted to a traveltime minimum (RTM).
"""

import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.base.files import PathLike
from jaxmoveout.data.quantities import SPEED_OF_LIGHT
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.wavelets import zero_phasing
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.gather_file import GatherFile, cmp_numbers
from jaxmoveout.io.radar import read_dt1
from jaxmoveout.io.rtm_header import read_rtm_pairs
from jaxmoveout.io.trace_codes import COMPONENTS
from jaxmoveout.io.trace_file import TraceFile
from jaxmoveout.io.trace_headers import STATICS, byte_positions, read_headers

SUFFIXES = ".sgy", ".segy", ".su", ".npz", ".dt1"
WAVELETS = "zero-phase", "minimum-phase"


def read_gathers(
    path: PathLike,
    *,
    headers: Mapping[str, int] | None = None,
    units: str | None = None,
    dt: float | None = None,
    bin_size: float | None = None,
    supergather: int = 1,
    component: str | None = None,
    statics: Literal["add", "subtract"] | None = None,
    wavelet: Literal["zero-phase", "minimum-phase"] = "zero-phase",
) -> Sequence[Gather]:
    """Open the gathers of a prestack SEG-Y, SU, `.npz` or ground-radar `.DT1` file.

    Only the headers are read at once; each gather is read when it is asked for. The traces may be
    in any order. Gathers that `write_gathers` wrote by common conversion point, or resorted to a
    traveltime minimum, come back as such.

    Args:
        path: The file. SEG-Y and SU may have either byte order.
        headers: Byte positions in place of the standard ones, such as `{"cdp": 189}`; 0 ignores
            a field. Names: cdp, offset, sx, sy, rx, ry, scalar, cdp_x, cdp_y, delay, trid, counit,
            selev, gelev, sstat, gstat.
        units: Of offsets and coordinates: `m`, `ft` or `km`. By default the file's, or m.
        dt: The sample interval in s, in place of the file's.
        bin_size: Sort by midpoint into squares this wide (km), and not by CDP number.
        supergather: Combine this many neighbouring CMPs, each way.
        component: `vertical`, `radial`, `transverse`, `inline`, `crossline` or `pressure`, by the
            traces' codes. By default the vertical, or else pressure.
        statics: Whether to add the headers' source and receiver statics to each trace's times, or
            to subtract them. By default they are not applied.
        wavelet: A minimum-phase one is made zero-phase, with the phase that follows from the
            traces' amplitude spectrum.

    Returns:
        A sequence of `Gather`, in km and s, in the order of their numbers.

    Raises:
        InputError: If the file cannot be read, is truncated, or lacks what was asked for.
    """
    if (
        supergather < 1
        or not (bin_size is None or bin_size > 0)
        or not (dt is None or 0 < dt < 0.1)
    ):
        raise InputError("supergather must be at least 1, the bin size positive, and dt in seconds")
    for name, given, known in (
        ("statics", statics or "add", STATICS),
        ("wavelet", wavelet, WAVELETS),
    ):
        if given not in known:
            raise InputError(f"unknown {name} {given!r}; {suggestion(given, known)}")
    causal = wavelet == "minimum-phase"
    if reader := _SINGLE_GATHER_READERS.get(Path(path).suffix.lower()):
        if component is not None:
            raise InputError(f"{path} marks no components; if it holds only {component}, name none")
        if statics:
            raise InputError(f"{path} has no headers that hold `statics`")
        gather = reader(Path(path), units, dt)
        return [
            replace(gather, data=zero_phasing(gather.data, gather.dt)(gather.data))
            if causal
            else gather
        ]
    file = TraceFile(Path(path))
    trace_headers = read_headers(file, headers or {}, units, dt, component, statics)
    if pairs := read_rtm_pairs(file):
        if bin_size or supergather > 1:
            raise InputError(f"{path} holds RTM gathers, which cannot be binned or combined")
        if not np.isin(trace_headers.cdp, list(pairs)).all():
            raise InputError(f"{path}: its traces' CDP numbers are not those of its RTM gathers")
        return GatherFile(file, trace_headers, trace_headers.cdp, 1, pairs, causal)
    if trace_headers.conversion_point is not None and not bin_size:
        return GatherFile(file, trace_headers, trace_headers.cdp, supergather, causal=causal)
    trace_headers = trace_headers._replace(conversion_point=None)
    cmps = cmp_numbers(trace_headers, bin_size, file.source)
    return GatherFile(file, trace_headers, cmps, supergather, causal=causal)


def read_unsorted(
    path: PathLike,
    headers: Mapping[str, int],
    units: str | None,
    dt: float | None,
    component: str | None,
    statics: Literal["add", "subtract"] | None,
    wavelet: Literal["zero-phase", "minimum-phase"],
) -> Sequence[Gather]:
    """Open a file's traces for resorting, grouped by their CDP headers as those stand.

    Resorting into converted-wave gathers needs no CMPs, so unlike `read_gathers` this neither bins
    nor checks them. The arguments are the same: moved header bytes, the unit of length, the sample
    interval (s), the component, the sign with which to apply statics, and the wavelet's phase.
    """
    if Path(path).suffix.lower() in _SINGLE_GATHER_READERS or not (dt is None or 0 < dt < 0.1):
        return read_gathers(
            path, units=units, dt=dt, component=component, statics=statics, wavelet=wavelet
        )
    file = TraceFile(Path(path))
    trace_headers = read_headers(file, headers, units, dt, component, statics)
    return GatherFile(
        file, trace_headers, trace_headers.cdp, 1, read_rtm_pairs(file), wavelet == "minimum-phase"
    )


def holds_gathers(path: PathLike) -> bool:
    """Whether a file holds gathers: by its suffix, or else by whether it opens as SEG-Y or SU."""
    if (suffix := Path(path).suffix.lower()) in (*SUFFIXES, ".csv", ".tsv", ".txt"):
        return suffix in SUFFIXES
    try:
        TraceFile(Path(path))
    except InputError:
        return False
    return True


def converted_wave_component(path: PathLike, headers: Mapping[str, int]) -> str | None:
    """The component to read converted waves from: radial, or else inline, if the file marks one.

    ``headers`` gives byte positions in place of the standard ones, as for `read_gathers`.
    """
    if Path(path).suffix.lower() in _SINGLE_GATHER_READERS:
        return None
    file = TraceFile(Path(path))
    position = byte_positions(headers, file.layout.is_su)["trid"]
    codes = file.fields([position])[0][position] if position else np.zeros(0)
    marked = (name for name in ("radial", "inline") if np.isin(codes, COMPONENTS[name]).any())
    return next(marked, None)


def _read_npz(path: Path, units: str | None, dt: float | None) -> Gather:
    """Read one gather from a .npz file of traces, offsets, dt and perhaps a delay.

    The traces are its one 2-D array, in either orientation. The offsets are in ``units``, by
    default metres. A given ``dt`` (s) replaces the file's.
    """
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
        raise InputError(f"{path} has no dt; give the sample interval with `dt`, in seconds")
    traces = data[0] if len(data[0]) == len(offset) else data[0].T
    dt, delay = dt or float(arrays["dt"].flat[0]), float(np.ravel(arrays.get("delay", 0))[0])
    # Ground radar has offsets of a few metres, and in its record not even light runs farther.
    if not units and 0 < np.abs(offset).max() < 20 and SPEED_OF_LIGHT * dt * traces.shape[1] > 20:
        raise InputError(
            f'{path}: the offsets look too short for metres; say `units="km"` or `units="m"`'
        )
    try:
        return Gather(traces, offset * unit_factor("x", units or "m"), dt, delay)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


_SINGLE_GATHER_READERS = {".npz": _read_npz, ".dt1": read_dt1}
