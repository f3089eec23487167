"""Longitudes and latitudes as km east and north."""

import numpy as np

ANGLE_UNITS = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}
_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 0.00669438  # km; the WGS 84 ellipsoid


def in_degrees(values: np.ndarray, unit: int) -> np.ndarray:
    """``unit`` is SEG-Y's code. Its 4 packs an angle as the digits DDDMMSS."""
    if unit != 4:
        return values / (3600 if unit == 2 else 1)
    degrees, rest = np.divmod(np.abs(values), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.sign(values) * (degrees + minutes / 60 + seconds / 3600)


def east_and_north(places: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Places (n, 2) on the plane that touches the earth at an origin, all longitude first."""
    longitude, latitude = np.radians(places - [origin[0], 0]).T
    centre = np.radians(origin[1])
    (out, up), (out_0, up_0) = _from_axis(latitude), _from_axis(centre)
    north = (up - up_0) * np.cos(centre) - (out * np.cos(longitude) - out_0) * np.sin(centre)
    return np.c_[out * np.sin(longitude), north]


def _from_axis(latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distances from the earth's axis and from its equatorial plane."""
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal * np.cos(latitude), normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
