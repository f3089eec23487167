"""Offsets and midpoints, from map or geographic coordinates and the offset header."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import warn
from jaxmoveout.gathers.gather import LONGEST_OFFSET

_METRE, _DEGREE = 0.001, 111.2  # km in a metre, and in a degree of latitude
ANGLE_UNITS = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}
_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 0.00669438  # km; the WGS 84 ellipsoid


class TraceGeometry(NamedTuple):
    """The offset and the midpoint of each trace, in km."""

    offset: np.ndarray  # (traces, 2), or (traces,) without coordinates
    midpoint: np.ndarray  # (traces, 2), NaN if unknown
    rounding: float  # the step of the coordinates


def trace_geometry(
    points: np.ndarray,
    unit: int,
    km_per_unit: float,
    stated: np.ndarray,
    source: str,
    unit_given: bool,
) -> TraceGeometry:
    """Work out each trace's offset and midpoint, from its coordinates and its offset header.

    ``points`` (3, traces, 2) are sources, receivers and CMPs as the file has them, and may be
    scaled in place. ``unit`` is their SEG-Y code (byte 89): lengths are multiplied by
    ``km_per_unit``, and longitudes and latitudes are projected. ``stated`` is the offset header in
    km. If it contradicts the coordinates in more than a tenth of the traces, it gives the offsets'
    lengths, with a warning.

    Coordinates that are marked as angles but make sense only as lengths are read as lengths. That
    gives a warning unless the user gave the unit (``unit_given``). If they fit the offsets neither
    way, only the offset header is used.
    """
    if np.abs(stated).max() >= LONGEST_OFFSET:
        warn(f"{source}: the offset header exceeds {LONGEST_OFFSET:g} km, and is not used")
        stated = 0 * stated
    step = _coordinate_step(points)
    if unit in ANGLE_UNITS and points.any():
        if found := _from_angles(points, unit, step, stated, source):
            return found
        said = f"{source}: the coordinates are marked as {ANGLE_UNITS[unit]}"
        if _disagreement(points * km_per_unit, stated).mean() > 0.1:
            warn(
                f"{said}, but fit the offsets neither so nor as lengths; only offsets are used, "
                "with no azimuths. Check the scalar at byte 71, or move it with "
                '`headers={"scalar": BYTE}`'
            )
            return TraceGeometry(stated, np.full((len(stated), 2), np.nan), _METRE)
        if not unit_given:
            warn(f'{said}, but make sense only as lengths; `headers={{"counit": 0}}` confirms that')
    points *= km_per_unit
    differs = _disagreement(points, stated)
    if rescaled := bool(_has_offsets(points) and differs.mean() > 0.1):
        row = differs.argmax()
        warn(
            f"{source}: coordinates and offsets disagree ({_distance(points)[row]:.4g} and "
            f"{abs(stated[row]):.4g} km), so the offsets count; "
            '`headers={"offset": 0}` ignores them'
        )
    return TraceGeometry(*_offsets_and_midpoints(points, stated, rescaled), step * km_per_unit)


def _from_angles(
    points: np.ndarray, unit: int, step: float, stated: np.ndarray, source: str
) -> TraceGeometry | None:
    """The geometry from longitudes and latitudes, projected to km east and north, with a warning.

    ``points`` (3, traces, 2) are sources, receivers and CMPs, in the angular unit whose SEG-Y code
    is ``unit``, and rounded to ``step``. The origin is their median, to 0.1°. ``stated`` is the
    offset header in km, which gives the offsets' lengths if the coordinates are coarser than a
    metre.

    Returns None if they cannot be angles, or contradict the offset header. Files often carry the
    code for angles by mistake.
    """
    degrees = in_degrees(points, unit)
    given = np.array([coordinates.any() for coordinates in points])
    given[:2] = given[:2].all()
    if not given.any() or (np.abs(degrees) > [360, 90]).any():
        return None
    # A round origin, so that files of one survey tend to share it.
    origin = np.round(np.quantile(degrees[given.argmax()], 0.5, axis=0, method="lower"), 1) + 0.0
    plane = np.zeros_like(points)
    for index in np.flatnonzero(given):
        plane[index] = east_and_north(degrees[index], origin)
    rounding = step * _DEGREE / (1 if unit == 3 else 3600)
    too_far = _distance(plane).max() >= LONGEST_OFFSET
    if too_far or _disagreement(plane, stated, min(1.5 * rounding, 0.05)).mean() > 0.1:
        return None
    warn(
        f"{source}: the coordinates are in {ANGLE_UNITS[unit]}, so x and y are km east and north "
        f"of longitude {origin[0]:g}°, latitude {origin[1]:g}°"
        + ("" if stated.any() else '; if they are lengths after all, say `headers={"counit": 0}`')
    )
    rescaled = bool(stated.any()) and rounding > _METRE
    return TraceGeometry(*_offsets_and_midpoints(plane, stated, rescaled), rounding)


def _coordinate_step(points: np.ndarray) -> float:
    """The size of the last decimal that the coordinates use, which their scalar may overstate."""
    sample = points[:, :: max(points.shape[1] // 5000, 1)]
    for step in 10.0 ** -np.arange(7):
        if np.abs(sample / step - np.round(sample / step)).max() < 1e-3:
            return float(step)
    return 1e-7


def _distance(points: np.ndarray) -> np.ndarray:
    """The distance from each trace's source to its receiver.

    ``points`` (3, traces, 2) holds the sources, the receivers and the CMPs.
    """
    return np.hypot(*(points[1] - points[0]).T)


def _has_offsets(points: np.ndarray) -> bool:
    """Whether the coordinates (km) give offsets that are neither all zero nor too long."""
    return bool(0 < _distance(points).max() < LONGEST_OFFSET)


def _disagreement(points: np.ndarray, stated: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """For each trace, whether the coordinates and the offset header contradict each other.

    ``points`` (3, traces, 2) are sources, receivers and CMPs, and ``stated`` is the offset header,
    both in km. They may differ by 3 m, plus ``slack`` (km), plus 2 % of the distance. If either
    gives zero offsets throughout, nothing is contradicted.
    """
    distance = _distance(points)
    differs = np.abs(distance - np.abs(stated)) > 0.003 + slack + 0.02 * distance
    return differs & stated.any() & distance.any()


def _offsets_and_midpoints(
    points: np.ndarray, stated: np.ndarray, rescaled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's offset and midpoint, from coordinates and the ``stated`` offset header in km.

    ``points`` (3, traces, 2) are sources, receivers and CMPs, and the offsets are vectors (traces,
    2) from source to receiver. If ``rescaled``, they keep their directions and take the header's
    lengths.

    If the coordinates give no offsets, the header's (traces,) are used, with no azimuths. The
    midpoints are then the CMP coordinates, or else the position of coincident sources and
    receivers, or else NaN.
    """
    vectors = points[1] - points[0]
    midpoint = points[:2].mean(0)
    centre = points[2].copy()
    if not _has_offsets(points):
        if centre.any():
            return stated, centre
        return stated, midpoint if midpoint.any() and not vectors.any() else np.nan * centre
    if rescaled:
        unit = np.where(vectors.any(1, keepdims=True), vectors, [1, 0])
        vectors = unit * (np.abs(stated) / np.hypot(*unit.T))[:, None]
    return vectors, midpoint


def in_degrees(values: np.ndarray, unit: int) -> np.ndarray:
    """Convert angles to degrees, from the unit with this SEG-Y code (see `ANGLE_UNITS`).

    Code 4 packs an angle as the digits DDDMMSS.
    """
    if unit != 4:
        return values / (3600 if unit == 2 else 1)
    degrees, rest = np.divmod(np.abs(values), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.sign(values) * (degrees + minutes / 60 + seconds / 3600)


def east_and_north(places: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Project places (n, 2) onto the plane that touches the WGS 84 ellipsoid at an origin.

    Both are longitude and latitude, in degrees. Returns km east and north of the origin (n, 2).
    """
    longitude, latitude = np.radians(places - [origin[0], 0]).T
    centre = np.radians(origin[1])
    (out, up), (out_0, up_0) = _from_axis(latitude), _from_axis(centre)
    north = (up - up_0) * np.cos(centre) - (out * np.cos(longitude) - out_0) * np.sin(centre)
    return np.c_[out * np.sin(longitude), north]


def _from_axis(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The km from the earth's axis and from its equatorial plane, at a latitude in radians."""
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal * np.cos(latitude), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
