"""Interfaces z(x, y), in km with z down."""

import numpy as np

from jaxmoveout.media.roles import ANGLE, ModelExtent, Number, Role, number, optional, required
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.pytree import pytree, static

MAX_CONTROL_POINTS = 10_000


def _coefficient_scales(table: np.ndarray, reach: ModelExtent) -> np.ndarray:
    """The natural scale of each coefficient of a polynomial interface: the change that moves it by
    a tenth of the model's depth at the edge of the data.

    For the coefficient of xⁱ·yʲ it is 0.1·depth/L^(i + j), where L is the larger of the model's
    depth and the data's distance from the origin, which ``reach`` holds.
    """
    return 0.1 * reach.depth / max(reach.width, reach.depth) ** np.indices(table.shape).sum(0)


DEPTH = Role("km", lambda _, reach: 0.1 * reach.depth, stretch=lambda value: value)
COEFFICIENTS = DEPTH._replace(unit="km to a power", scale=_coefficient_scales)
DIP = ANGLE._replace(
    azimuth="azimuth", limit=89.9, stretch=lambda dip: np.degrees(np.sin(np.radians(2 * dip)) / 2)
)
DIP_AZIMUTH = ANGLE._replace(is_azimuth=True)


@pytree
class Plane:
    """A plane interface, level or dipping.

        z = depth + tan(dip)·(x·cos azimuth + y·sin azimuth)

    Here z points down, and x and y count from the model's origin, all in km. An angle left out is
    zero, and stays fixed in an inversion.

    Attributes:
        depth: The vertical depth under the origin, in km.
        dip: The angle from the horizontal, in degrees, under 90.
        azimuth: The direction in which the plane deepens, in degrees from +x towards +y.

    Examples:
        >>> ramp = jm.Plane(depth=1.0, dip=45.0, azimuth=90.0)
        >>> round(float(jm.interface_depth(ramp, x=0.0, y=0.5)), 9)
        1.5
    """

    depth: Number = required(DEPTH)
    dip: Number | None = optional(DIP)
    azimuth: Number | None = optional(DIP_AZIMUTH)


@pytree
class Polynomial:
    """A curved interface whose depth is a polynomial in x and y.

        z = Σ polynomial[i][j]·xⁱ·yʲ

    This is equation 29 of Grechka, Pech and Tsvankin (2002). Here z points down, and x and y count
    from the model's origin, all in km. It suits a broad fold or dome; for finer shapes use
    `Spline`. In an inversion every coefficient is free unless it is held, zeros included.

    Attributes:
        polynomial: The coefficients, with a row for each power of x and a column for each power of
            y. `polynomial[0][0]` is the depth under the origin.

    Examples:
        An anticline, z = 1 + 0.25·x².

        >>> fold = jm.Polynomial([[1.0], [0.0], [0.25]])
        >>> float(jm.interface_depth(fold, x=2.0, y=0.0))
        2.0
    """

    polynomial: ArrayLike = required(COEFFICIENTS)


@pytree
class Spline:
    """A curved interface: a uniform cubic B-spline with control depths on a grid of nodes.

    The surface follows its control depths smoothly, but need not pass through them. Each shapes it
    within two cells of its node. Beyond the grid the surface continues without curvature in that
    direction. A single column gives a surface that is constant in y, as under a 2-D line.

    Attributes:
        spline: The control depths (nx, ny), in km. `spline[i][j]` belongs to node i along x and
            node j along y.
        x_range: The x of the first and last nodes, in km from the model's origin.
        y_range: The same for y.
        x_azimuth: If given, the grid and its ranges are turned about the model's origin, so that
            its x axis has this azimuth, in degrees.

    Examples:
        ```python
        fold = jm.Spline([[1.2], [1.1], [0.9], [1.1], [1.2]], x_range=(-2.0, 2.0))
        ```
    """

    spline: ArrayLike = required(DEPTH)
    x_range: tuple[float, float] = static((0.0, 1.0))
    y_range: tuple[float, float] = static((0.0, 1.0))
    x_azimuth: float | None = static(None)


@pytree
class SplineSpacing:
    """A bottom for the start of an inversion: a `Spline` that is still to be built from the data.

    Its nodes cover the data and their reflection points, and the grid turns with a survey that runs
    obliquely. Few rays touch the outer nodes, so unless `Constraints` gives a prior on its
    curvature, one of 0.5 per km is assumed, and the result says so.

    Attributes:
        spacing: The distance between nodes in km: one number, or (dx, dy).
    """

    spacing: float | tuple[float, float] = static()


Interface = Plane | Polynomial | Spline
INTERFACES = (Plane, Polynomial, Spline)


def table_of(interface: Polynomial | Spline) -> ArrayLike:
    """The coefficients of a polynomial, or the control depths of a spline."""
    return interface.polynomial if isinstance(interface, Polynomial) else interface.spline


def rough_depth(interface: Interface) -> float:
    """A typical size of an interface's depth, in km: that under the origin, or for a spline the
    largest of its controls.
    """
    if isinstance(interface, Plane):
        return abs(float(number(interface, "depth")))
    table = np.abs(np.asarray(table_of(interface), float))
    return float(table.max() if isinstance(interface, Spline) else table[0, 0])


def to_polar(east: AnyArray, north: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The length of a horizontal vector, and its azimuth in degrees from +x towards +y.

    The origin is nudged aside, so that the way back to components has the right derivative there.
    """
    xp = namespace(east, north)
    east = xp.where(east**2 + north**2 < 1e-30, east + 2e-15, east)
    return xp.sqrt(east**2 + north**2), xp.degrees(xp.arctan2(north, east))
