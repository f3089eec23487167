"""The units and plausible sizes of what tables hold."""

from typing import NamedTuple

import numpy as np


class Quantity(NamedTuple):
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
