"""The units and plausible sizes of what tables hold."""

from typing import NamedTuple

import numpy as np


class Quantity(NamedTuple):
    """A physical quantity: its unit, and the range of values that is plausible in that unit."""

    unit: str
    powers: tuple[int, int] | None  # of length and time
    largest: float = np.inf
    smallest: float | None = None  # where it has to be positive
    mistaken: str = ""  # the unit that an implausible value is probably in


POSITION = Quantity("km", (1, 0), 40_000, None, "m")
DEPTH = Quantity("km", (1, 0), 100, None, "m")
TIME = Quantity("s", (0, 1), 40, 0, "ms")
VELOCITY = Quantity("km/s", (1, -1), 100, 0.02, "m/s")
SLOWNESS = Quantity("s/km", (-1, 1), 20, None, "ms/km")
SQUARED_SLOWNESS = Quantity("s2/km2", (-2, 2), 1e4, None, "s2/m2")
ANGLE = Quantity("deg", None)
NUMBER = Quantity("", (0, 0))
SPEED_OF_LIGHT = 3e5  # km/s: the speed of light, which bounds the velocities of ground radar


def time_unit(duration: float) -> float:
    """The time (s) that replaces one second in rules of thumb: min(4·duration, 1).

    ``duration`` is the length of a record or the time of an event, in s. Seismic data give 1, as
    does a duration that is not positive. Ground radar, whose times are nanoseconds, gives far less.
    """
    return min(4 * duration, 1.0) if duration > 0 else 1.0


def fastest_velocity(duration: float) -> float:
    """The highest plausible velocity (km/s) for a record or an event of this ``duration`` (s).

    It is 30 km/s for seismic data, and grows as 1/duration under 0.25 s, to allow for ground radar.
    A higher velocity must be in another unit.
    """
    return 30 / time_unit(duration)
