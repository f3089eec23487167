"""Longitudes and latitudes as km east and north."""

import numpy as np

ANGLE_UNITS = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}
_RADIUS, _ECCENTRICITY_SQUARED = 6378.137, 0.00669438  # km; the WGS 84 ellipsoid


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
