"""Interfaces z(x, y), in km with z down."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.symmetries import Number, number
from jaxmoveout.numerics.batching import rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.implicit import value_and_slope
from jaxmoveout.numerics.pytree import choose, pytree, static, take
from jaxmoveout.numerics.tensors import ArrayLike, Scalar, Vector, dot, floats, matvec


@pytree
class Plane:
    """z = depth + tan(dip)·(x·cos(azimuth) + y·sin(azimuth)); degrees, azimuth down-dip."""

    depth: Number
    dip: Number = None
    azimuth: Number = None


@pytree
class Polynomial:
    """z = Σ polynomial[i][j]·xⁱ·yʲ."""

    polynomial: Number


@pytree
class Spline:
    """A uniform cubic B-spline with control depths ``spline[i][j]`` on a grid.

    The grid spans ``x_range`` along i and ``y_range`` along j. Beyond it the surface continues
    without curvature in that direction. A single column gives a surface that is constant in y.
    """

    spline: Number
    x_range: tuple[float, float] = static((0.0, 1.0))
    y_range: tuple[float, float] = static((0.0, 1.0))


Interface = Plane | Polynomial | Spline


class Patch(NamedTuple):
    """A surface at one point for each ray: z, its gradient, and its Hessian unless it is plane."""

    depth: Array
    slope: Array
    curvature: Array | None

    @property
    def normal(self) -> Vector:
        """Points up, and has length 1/cos(dip)."""
        return jnp.concatenate([self.slope, -jnp.ones_like(self.slope[:1])])


@pytree
class Surfaces:
    """Interfaces side by side (last axis), each Σ c_ij·b_i(x)·b_j(y) in one of two bases.

    While all are planes, ``coefficients`` is just (depth, dz/dx, dz/dy) and ``grid`` is None.
    """

    coefficients: Array
    grid: Array | None  # (2, 2): first node and spacing, for x and y
    is_spline: Array | None

    @property
    def curved(self) -> bool:
        return self.grid is not None

    def at(self, xy: Vector) -> Patch:
        c = self.coefficients
        if not self.curved:
            return Patch(c[0] + dot(c[1:], xy), c[1:], None)
        x, dx, ddx = self._basis_and_derivatives(xy, 0)
        y, dy, ddy = (matvec(c, basis) for basis in self._basis_and_derivatives(xy, 1))
        twist = dot(dx, dy)
        curvature = jnp.array([[dot(ddx, y), twist], [twist, dot(x, ddy)]])
        return Patch(dot(x, y), jnp.stack([dot(dx, y), dot(x, dy)]), curvature)

    def _basis_and_derivatives(self, xy: Vector, axis: int) -> tuple[Vector, Vector, Vector]:
        def with_slope(coordinate: Scalar) -> tuple[Vector, Vector]:
            return value_and_slope(lambda c: self._basis(c, axis), coordinate)

        (basis, slope), (_, second) = value_and_slope(with_slope, xy[axis])
        return basis, slope, second

    def _basis(self, coordinate: Scalar, axis: int) -> Vector:
        assert self.grid is not None
        count = self.coefficients.shape[axis]
        u = (coordinate - self.grid[0, axis]) / self.grid[1, axis]
        powers = jnp.stack([u**power for power in range(count)])
        if self.is_spline is None or count <= 2:
            return powers
        # A B-spline is a line plus one rounded ramp at each inner node.
        t = u[None] - jnp.arange(1.0, count - 1)[:, None]
        ramps = jnp.where(t < 0, jnp.maximum(1 + t, 0) ** 3, 6 * t + jnp.maximum(1 - t, 0) ** 3) / 6
        return choose(self.is_spline, jnp.concatenate([powers[:2], ramps]), powers)


def prepare_interfaces(interfaces: Sequence[Interface]) -> Surfaces:
    if all(isinstance(interface, Plane) for interface in interfaces):
        return Surfaces(_plane_coefficients(interfaces), None, None)
    tables = [_coefficients(interface) for interface in interfaces]
    rows, columns = np.max([table.shape for table in tables], axis=0)
    padded = [jnp.pad(t, [(0, rows - t.shape[0]), (0, columns - t.shape[1])]) for t in tables]
    is_spline = [isinstance(interface, Spline) for interface in interfaces]
    grid = floats(np.stack([_grid(interface) for interface in interfaces], -1))
    return Surfaces(jnp.stack(padded, -1), grid, jnp.array(is_spline) if any(is_spline) else None)


@compiled()
def interface_depth(interface: Interface, x: ArrayLike, y: ArrayLike) -> Array:
    """z (km) at positions that broadcast together, measured from the model's origin."""
    xy, shape = rays_last([x, y])
    return (
        take(prepare_interfaces([interface]), jnp.zeros(xy.shape[1], int))
        .at(xy)
        .depth.reshape(shape)
    )


def to_polar(east: Array, north: Array, xp: Any = jnp) -> tuple[Array, Array]:
    """Length and azimuth in degrees.

    The origin is nudged aside, so that the way back to components has the right derivative there.
    """
    east = xp.where(east**2 + north**2 < 1e-30, east + 2e-15, east)
    return xp.sqrt(east**2 + north**2), xp.degrees(xp.arctan2(north, east))


def _plane_coefficients(planes: Sequence[Interface]) -> Vector:
    numbers = [[number(plane, name) for plane in planes] for name in ("depth", "dip", "azimuth")]
    depth, dip, azimuth = floats(numbers)
    slope, azimuth = jnp.tan(jnp.radians(dip)), jnp.radians(azimuth)
    return jnp.stack([depth, slope * jnp.cos(azimuth), slope * jnp.sin(azimuth)])


def _coefficients(interface: Interface) -> Array:
    if isinstance(interface, Polynomial):
        return floats(interface.polynomial)
    if isinstance(interface, Spline):
        return _ramp_weights(_ramp_weights(floats(interface.spline)).T).T
    depth, east, north = _plane_coefficients([interface])[:, 0]
    return jnp.array([[depth, north], [east, 0.0]])


def _ramp_weights(controls: Array) -> Array:
    steps = jnp.diff(controls, axis=0)
    return jnp.concatenate([controls[:1], steps[:1], steps[1:] - steps[:-1]])


def _grid(interface: Interface) -> np.ndarray:
    if not isinstance(interface, Spline):
        return np.array([[0.0, 0.0], [1.0, 1.0]])
    first, last = np.array([interface.x_range, interface.y_range], float).T
    return np.array(
        [first, (last - first) / np.maximum(np.array(floats(interface.spline).shape) - 1, 1)]
    )
