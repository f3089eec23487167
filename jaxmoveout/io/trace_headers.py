"""Geometry and timing from trace headers, in km and s."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import segyio

from jaxmoveout.base.errors import InputError, InputWarning, suggestion
from jaxmoveout.gathers.gather import LONGEST_OFFSET
from jaxmoveout.io.columns import unit_factor

POSITIONS = dict(
    cdp=21, offset=37, sx=73, sy=77, rx=81, ry=85, scalar=71, cdp_x=181, cdp_y=185, delay=109
)
_TRACE_KIND, _COORDINATE_UNITS, _INTERVAL, _TIME_SCALAR = 29, 89, 117, 215
_NOT_SEISMIC = range(2, 11)  # dead, dummy and auxiliary traces
_FEET = 2
_POWERS = (0, 1, 10, 100, 1000, 10_000)


class Headers(NamedTuple):
    """One entry for each live trace."""

    trace: np.ndarray
    cdp: np.ndarray
    offset: np.ndarray  # (traces, 2), or (traces,) without coordinates
    midpoint: np.ndarray  # (traces, 2), NaN if unknown
    delay: np.ndarray
    dt: float


def read_headers(
    file: segyio.SegyFile,
    source: str,
    is_su: bool,
    moved: Mapping[str, int],
    units: str | None,
    dt: float | None,
) -> Headers:
    positions = _positions(moved, is_su)
    live = np.flatnonzero(~np.isin(file.attributes(_TRACE_KIND)[:], _NOT_SEISMIC))
    if not live.size:
        raise InputError(f"{source}: every trace is marked as dead or auxiliary")

    def field(position: int) -> np.ndarray:
        return file.attributes(position)[:][live].astype(float) if position else np.zeros(len(live))

    in_feet = not is_su and file.bin[segyio.BinField.MeasurementSystem] == _FEET
    length = unit_factor("x", units or ("ft" if in_feet else "m"))
    scalar = field(positions["scalar"])
    for odd in scalar[~np.isin(np.abs(scalar), _POWERS)][:1]:
        _warn(f"{source}: the coordinate scalar is {odd:g}; --header scalar=0 ignores it")
    scale = _factor(scalar) * length
    sx, sy, rx, ry, x, y = (
        field(positions[n]) * scale for n in ("sx", "sy", "rx", "ry", "cdp_x", "cdp_y")
    )
    ends, centre = np.c_[sx, sy, rx, ry], np.c_[x, y]
    if not units and np.isin(field(_COORDINATE_UNITS), (2, 3, 4)).any():
        _warn(
            f"{source}: coordinates are angles, so only offsets are used, unless --units is given"
        )
        ends, centre = 0 * ends, 0 * centre
    offset, midpoint = _geometry(ends, field(positions["offset"]) * length, centre, source)
    time_scalar = field(0 if is_su else _TIME_SCALAR)
    time_scalar[~np.isin(np.abs(time_scalar), _POWERS)] = 0  # older files keep other things there
    delay = field(positions["delay"]) * _factor(time_scalar) / 1000
    dt = dt or _interval(
        field(_INTERVAL), 0 if is_su else file.bin[segyio.BinField.Interval], source
    )
    return Headers(live, field(positions["cdp"]).astype(int), offset, midpoint, delay, dt)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _positions(moved: Mapping[str, int], is_su: bool) -> dict[str, int]:
    fields = set(segyio.tracefield.keys.values())
    for name, position in moved.items():
        if name not in POSITIONS:
            raise InputError(f"unknown header {name!r}; {suggestion(name, POSITIONS)}")
        if position and position not in fields:
            nearest = min(fields, key=lambda field: abs(field - position))
            raise InputError(
                f"no trace header field starts at byte {position}; the nearest is {nearest}"
            )
    # SU keeps its own values beyond byte 180.
    return POSITIONS | (dict(cdp_x=0, cdp_y=0) if is_su else {}) | dict(moved)


def _factor(scalar: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(scalar), 1) ** np.sign(scalar)


def _geometry(
    ends: np.ndarray, stated: np.ndarray, centre: np.ndarray, source: str
) -> tuple[np.ndarray, np.ndarray]:
    vectors, midpoint = ends[:, 2:] - ends[:, :2], (ends[:, 2:] + ends[:, :2]) / 2
    distance = np.hypot(*vectors.T)
    if np.abs(stated).max() >= LONGEST_OFFSET:
        _warn(f"{source}: the offset header exceeds {LONGEST_OFFSET:g} km, and is not used")
        stated = 0 * stated
    if not 0 < distance.max() < LONGEST_OFFSET:
        known = (
            centre
            if centre.any()
            else midpoint
            if ends.any() and not distance.any()
            else np.nan * centre
        )
        return stated, known
    differs = np.abs(distance - np.abs(stated)) > 0.003 + 0.02 * distance
    if stated.any() and differs.mean() > 0.1:
        row = differs.argmax()
        _warn(
            f"{source}: coordinates and offsets disagree ({distance[row]:.4g} and "
            f"{abs(stated[row]):.4g} km), so the offsets count; --header offset=0 ignores them"
        )
        unit = np.where(distance[:, None] > 0, vectors, [1, 0])
        vectors = unit * (np.abs(stated) / np.hypot(*unit.T))[:, None]
    return vectors, midpoint


def _interval(in_traces: np.ndarray, in_file: int, source: str) -> float:
    intervals, in_file = np.unique(in_traces[in_traces != 0] % 65536), in_file % 65536
    if len(intervals) > 1:
        raise InputError(
            f"{source}: its traces differ in sample interval; give the right one with --dt"
        )
    if not len(intervals) and not in_file:
        raise InputError(
            f"{source}: no header holds the sample interval; give it with --dt, in seconds"
        )
    if len(intervals) and in_file and intervals[0] != in_file:
        raise InputError(
            f"{source}: the sample interval is {in_file} µs in the binary header and "
            f"{intervals[0]:g} µs in the traces; give the right one with --dt, in seconds"
        )
    return float(in_file or intervals[0]) / 1e6
