"""Interfaces side by side in arrays, and their depth, normal and curvature at points."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.interfaces import Interface, Plane, Spline, table_of
from jaxmoveout.media.roles import number, roles
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, as_floats, namespace, on_host
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled, host_or_traced
from jaxmoveout.numerics.implicit import value_and_slope
from jaxmoveout.numerics.pytree import choose, pytree, static, take
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, matrix, matvec, unit


class Patch(NamedTuple):
    """A surface at one point for each ray."""

    depth: AnyArray
    normal: AnyArray  # (∂z/∂x, ∂z/∂y, −1), which points up
    unit_normal: AnyArray
    curvature: AnyArray | None  # the Hessian of z, unless the surface is plane

    @property
    def slope(self) -> Vector:
        return self.normal[:2]


@pytree
class Planes:
    depth: AnyArray  # at the origin
    normal: AnyArray
    unit_normal: AnyArray
    curved: ClassVar[bool] = False

    def at(self, xy: Vector) -> Patch:
        return Patch(self.depth + dot(self.normal[:2], xy), self.normal, self.unit_normal, None)


@pytree
class Curves:
    """Each is z = Σ c_ij·b_i(x)·b_j(y), with powers or a spline's ramps for b."""

    coefficients: AnyArray
    grid: AnyArray  # (2, 2): first node and spacing, for x and y
    is_spline: AnyArray | None
    curved: ClassVar[bool] = True

    def at(self, xy: Vector) -> Patch:
        x, dx, ddx = self._basis_and_derivatives(xy, 0)
        y, dy, ddy = (matvec(self.coefficients, b) for b in self._basis_and_derivatives(xy, 1))
        depth, twist = dot(x, y), dot(dx, dy)
        normal = jnp.stack([dot(dx, y), dot(x, dy), jnp.full_like(depth, -1)])
        return Patch(
            depth, normal, unit(normal), matrix([dot(ddx, y), twist], [twist, dot(x, ddy)])
        )

    def _basis_and_derivatives(self, xy: Vector, axis: int) -> tuple[Vector, Vector, Vector]:
        def with_slope(coordinate: Scalar) -> tuple[Vector, Vector]:
            return value_and_slope(lambda c: self._basis(c, axis), coordinate)

        (basis, slope), (_, second) = value_and_slope(with_slope, xy[axis])
        return basis, slope, second

    def _basis(self, coordinate: Scalar, axis: int) -> Vector:
        count = self.coefficients.shape[axis]
        u = (coordinate - self.grid[0, axis]) / self.grid[1, axis]
        powers = jnp.stack([u**power for power in range(count)])
        if self.is_spline is None or count <= 2:
            return powers
        # A B-spline is a line plus one rounded ramp at each inner node.
        t = u[None] - jnp.arange(1.0, count - 1)[:, None]
        ramps = jnp.where(t < 0, jnp.maximum(1 + t, 0) ** 3, 6 * t + jnp.maximum(1 - t, 0) ** 3) / 6
        return choose(self.is_spline, jnp.concatenate([powers[:2], ramps]), powers)


Surfaces = Planes | Curves


@pytree
class PackedInterfaces:
    """``numbers`` (slots, interfaces) holds a plane's fields, then a table padded to ``shape``.

    As for media, packing only copies. What an interface lacks is zero.
    """

    numbers: AnyArray
    grid: AnyArray | None  # (3, 2): first node, spacing and count of a spline's nodes
    shape: tuple[int, int] | None = static()

    def prepare(self) -> Surfaces:
        plane, table = jnp.split(self.numbers, [len(roles(Plane))])
        depth, dip, azimuth = jnp.unstack(plane)
        steepness, azimuth = jnp.tan(jnp.radians(dip)), jnp.radians(azimuth)
        east, north = steepness * jnp.cos(azimuth), steepness * jnp.sin(azimuth)
        if self.shape is None:
            normal = jnp.stack([east, north, jnp.full_like(depth, -1)])
            return Planes(depth, normal, unit(normal))
        table = table.reshape(*self.shape, -1)
        grid, is_spline = (
            jnp.array([[0.0, 0.0], [1.0, 1.0]])[..., None] + 0 * depth[None, None],
            None,
        )
        if self.grid is not None:
            grid, counts = jnp.asarray(self.grid[:2]), self.grid[2]
            along_x = _ramp_weights(table, counts[0]).swapaxes(0, 1)
            is_spline = counts[0] > 0
            table = jnp.asarray(
                choose(is_spline, _ramp_weights(along_x, counts[1]).swapaxes(0, 1), table)
            )
        padding = [(0, self.shape[0] - 2), (0, self.shape[1] - 2), (0, 0)]
        level = jnp.pad(matrix([depth, north], [east, 0 * depth]), padding)
        return Curves(table + level, grid, is_spline)


def pack_interfaces(interfaces: Sequence[Interface]) -> PackedInterfaces:
    xp = namespace(interfaces)
    planes = xp.asarray([[number(one, name) for one in interfaces] for name in roles(Plane)], float)
    if all(isinstance(one, Plane) for one in interfaces):
        return PackedInterfaces(planes, None, None)
    tables = [
        np.zeros((2, 2)) if isinstance(one, Plane) else as_floats(table_of(one))
        for one in interfaces
    ]
    rows, columns = np.max([(2, 2), *(table.shape for table in tables)], axis=0).tolist()
    padded = [xp.pad(t, [(0, rows - t.shape[0]), (0, columns - t.shape[1])]) for t in tables]
    grid = None
    if any(isinstance(one, Spline) for one in interfaces):
        grid = np.stack(
            [_grid(one, t.shape) for one, t in zip(interfaces, tables, strict=True)], -1
        )
    numbers = xp.concatenate([planes, xp.stack(padded, -1).reshape(rows * columns, -1)])
    return PackedInterfaces(numbers, grid, (rows, columns))


@host_or_traced()
def interface_depth(interface: Interface, x: ArrayLike, y: ArrayLike) -> Array:
    """z (km) at positions that broadcast together, measured from the model's origin."""
    xy, shape = rays_last([x, y])
    long = xy.shape[1] > 100_000
    return rays_first(on_host(_depth.for_job(long)(pack_interfaces([interface]), xy)), shape)


def patches_of(interface: PackedInterfaces, xy: Vector) -> Patch:
    """One interface at many points."""
    return take(interface.prepare(), np.zeros(xy.shape[1], int)).at(xy)


@compiled()
def _depth(interface: PackedInterfaces, xy: Vector) -> Array:
    return jnp.asarray(patches_of(interface, xy).depth)


def _ramp_weights(controls: AnyArray, count: AnyArray) -> AnyArray:
    """Along the first axis: the first depth, the first step, and each change of step."""
    steps = jnp.diff(controls, axis=0)
    weights = jnp.concatenate([controls[:1], steps[:1], steps[1:] - steps[:-1]])
    return weights * (np.arange(len(weights))[:, None] < count[None])[:, None]


def _grid(interface: Interface, shape: tuple[int, ...]) -> np.ndarray:
    if not isinstance(interface, Spline):
        return np.array([[0.0, 0.0], [1.0, 1.0], [0.0, 0.0]])
    first, last = np.array([interface.x_range, interface.y_range], float).T
    return np.array([first, (last - first) / np.maximum(np.array(shape) - 1, 1), shape])
