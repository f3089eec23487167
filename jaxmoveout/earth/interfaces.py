"""Interfaces z(x, y), in km with z down."""

import numpy as np

from jaxmoveout.media.roles import ANGLE, Number, Reach, Role, number, optional, required
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.pytree import pytree, static

MAX_CONTROL_POINTS = 10_000


def _coefficient_scales(table: np.ndarray, reach: Reach) -> np.ndarray:
    """Each moves the interface by a tenth of the depth at the edge of the data."""
    return 0.1 * reach.depth / max(reach.width, reach.depth) ** np.indices(table.shape).sum(0)


DEPTH = Role("km", lambda _, reach: 0.1 * reach.depth, stretch=lambda value: value)
COEFFICIENTS = DEPTH._replace(unit="km to a power", scale=_coefficient_scales)
DIP = ANGLE._replace(
    azimuth="azimuth", limit=89.9, stretch=lambda dip: np.degrees(np.sin(np.radians(2 * dip)) / 2)
)
DIP_AZIMUTH = ANGLE._replace(is_azimuth=True)


@pytree
class Plane:
    """z = depth + tan(dip)·(x·cos(azimuth) + y·sin(azimuth)); degrees, azimuth down-dip."""

    depth: Number = required(DEPTH)
    dip: Number | None = optional(DIP)
    azimuth: Number | None = optional(DIP_AZIMUTH)


@pytree
class Polynomial:
    """z = Σ polynomial[i][j]·xⁱ·yʲ."""

    polynomial: ArrayLike = required(COEFFICIENTS)


@pytree
class Spline:
    """A uniform cubic B-spline with control depths ``spline[i][j]`` on a grid.

    The grid spans ``x_range`` along i and ``y_range`` along j. Beyond it the surface continues
    without curvature in that direction. A single column gives a surface that is constant in y.
    With ``x_azimuth`` (degrees), the grid and its ranges are turned about the model's origin, so
    that its x axis has that azimuth.
    """

    spline: ArrayLike = required(DEPTH)
    x_range: tuple[float, float] = static((0.0, 1.0))
    y_range: tuple[float, float] = static((0.0, 1.0))
    x_azimuth: float | None = static(None)


@pytree
class SplineSpacing:
    """A bottom for the start of an inversion: a `Spline` that is still to be built from the data.

    Its nodes lie ``spacing`` km apart, or (dx, dy), and cover the data and their reflection points.
    The grid turns with a survey that runs obliquely.
    """

    spacing: float | tuple[float, float] = static()


Interface = Plane | Polynomial | Spline
INTERFACES = (Plane, Polynomial, Spline)


def table_of(interface: Polynomial | Spline) -> ArrayLike:
    return interface.polynomial if isinstance(interface, Polynomial) else interface.spline


def rough_depth(interface: Interface) -> float:
    if isinstance(interface, Plane):
        return abs(float(number(interface, "depth")))
    table = np.abs(np.asarray(table_of(interface), float))
    return float(table.max() if isinstance(interface, Spline) else table[0, 0])


def to_polar(east: AnyArray, north: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Length and azimuth in degrees.

    The origin is nudged aside, so that the way back to components has the right derivative there.
    """
    xp = namespace(east, north)
    east = xp.where(east**2 + north**2 < 1e-30, east + 2e-15, east)
    return xp.sqrt(east**2 + north**2), xp.degrees(xp.arctan2(north, east))
