"""Interfaces side by side in arrays, and their depth, normal and curvature at points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.interfaces import Interface, Plane, Polynomial, Spline, SplineSpacing
from jaxmoveout.earth.splines import Basis, SplineNodes, nodes_of, powers, window
from jaxmoveout.media.roles import number, roles
from jaxmoveout.numerics.angles import cos_sin
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, as_floats, as_jax, namespace, on_host
from jaxmoveout.numerics.batching import rays_last
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.pytree import joined, pytree, static, take
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, matrix, matvec, unit

POINTS_AT_ONCE = 20_000  # on the host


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
    """A plane interface for each ray, in the form that ray tracing reads."""

    depth: AnyArray  # at the origin
    normal: AnyArray
    unit_normal: AnyArray
    curved: ClassVar[bool] = False

    def at(self, xy: Vector) -> Patch:
        """The depth and normal of each ray's plane under its point (2, rays)."""
        return Patch(self.depth_at(xy), self.normal, self.unit_normal, None)

    def depth_at(self, xy: Vector) -> Scalar:
        return self.depth + dot(self.normal[:2], xy)

    def reading(self, controls: AnyArray | None) -> "Planes":
        """Return the planes unchanged, since they have no control points to read."""
        return self


@pytree
class Curves:
    """A curved interface for each ray: a plane, a polynomial and a spline added up.

    Two of the three are zero.
    """

    depth: AnyArray
    slope: AnyArray
    polynomial: AnyArray | None
    nodes: SplineNodes | None
    # Zeros (branches, 4, 4, rays) that are added to a ray's control points. Derivatives with
    # respect to them are those with respect to the controls, but each ray's own.
    probes: AnyArray | None
    controls: AnyArray | None = None  # all rays share them, so they come last, by `reading`
    curved: ClassVar[bool] = True

    def reading(self, controls: AnyArray | None) -> "Curves":
        """The surfaces with the shared table of control points attached, ready to be read."""
        return replace(self, controls=controls)

    def depth_at(self, xy: Vector) -> Scalar:
        """The depth (km) of each ray's surface under its point (2, rays)."""
        curved = (dot(a.value, matvec(table, b.value)) for table, a, b in self._products(xy))
        return sum(curved, self.depth + dot(self.slope, xy))

    def at(self, xy: Vector) -> Patch:
        """The depth, normal and curvature of each ray's surface under its point (2, rays)."""
        xp = namespace(self, xy)
        parts = [_with_derivatives(*product) for product in self._products(xy)]
        if self.nodes is not None and self.nodes.axes is not None:
            parts[-1] = _turned_back(parts[-1], *xp.unstack(self.nodes.axes[0]))
        z, zx, zy, zxx, zxy, zyy = (sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True))
        slope_x, slope_y = xp.unstack(self.slope)
        normal = xp.stack([slope_x + zx, slope_y + zy, xp.full_like(z, -1)])
        depth = self.depth + dot(self.slope, xy) + z
        return Patch(depth, normal, unit(normal), matrix([zxx, zxy], [zxy, zyy]))

    def _products(self, xy: Vector) -> Iterator[tuple[AnyArray, Basis, Basis]]:
        """Yield, for the polynomial and then the spline, the coefficients and the functions of x
        and of y that they multiply.
        """
        xp = namespace(self, xy)
        if self.polynomial is not None:
            along_x, along_y = map(powers, xp.unstack(xy), self.polynomial.shape[:2])
            yield self.polynomial, along_x, along_y
        if self.nodes is not None:
            places, along_x, along_y = window(self.nodes, xy)
            table = xp.take(self.controls, places, mode="clip")
            yield table if self.probes is None else table + self.probes[0], along_x, along_y


Surfaces = Planes | Curves


@pytree
class PackedInterfaces:
    """The parameters of several interfaces, as written, in one array.

    ``numbers`` (slots, interfaces) holds a plane's fields, then a polynomial of ``shape``. As for
    media, packing only copies. What an interface lacks is zero.
    """

    numbers: AnyArray
    nodes: SplineNodes | None
    shape: tuple[int, int] | None = static()
    probes: AnyArray | None = None  # see `Curves`

    @property
    def curved(self) -> bool:
        return self.shape is not None or self.nodes is not None

    def prepare(self) -> Surfaces:
        """Compute the surfaces that rays read, with dips and azimuths turned into slopes."""
        xp = namespace(self)
        plane, table = xp.split(self.numbers, [len(roles(Plane))])
        depth, dip, azimuth = xp.unstack(plane)
        cos_dip, sin_dip = cos_sin(dip)
        heading = cos_sin(azimuth)
        slope_x, slope_y = (sin_dip / cos_dip * component for component in heading)
        if not self.curved:
            normal = xp.stack([slope_x, slope_y, xp.full_like(depth, -1)])
            return Planes(depth, normal, unit(normal))
        polynomial = None if self.shape is None else table.reshape(*self.shape, -1)
        return Curves(depth, xp.stack([slope_x, slope_y]), polynomial, self.nodes, self.probes)


def pack_interfaces(interfaces: Sequence[Interface]) -> tuple[PackedInterfaces, AnyArray | None]:
    """Copy some interfaces into one `PackedInterfaces`.

    It also returns the control points of all splines end to end, or None if there are no splines.
    """
    xp = namespace(interfaces)
    shape = None
    numbers = xp.asarray(
        [[number(interface, key) for interface in interfaces] for key in roles(Plane)], float
    )
    if any(isinstance(interface, Polynomial) for interface in interfaces):
        tables = [as_floats(getattr(interface, "polynomial", [[0.0]])) for interface in interfaces]
        shape = rows, columns = tuple(np.max([table.shape for table in tables], axis=0).tolist())
        padded = [xp.pad(t, [(0, rows - t.shape[0]), (0, columns - t.shape[1])]) for t in tables]
        numbers = xp.concatenate([numbers, xp.stack(padded, -1).reshape(rows * columns, -1)])
    splines = [
        as_floats(interface.spline).ravel()
        for interface in interfaces
        if isinstance(interface, Spline)
    ]
    if not splines:
        return PackedInterfaces(numbers, None, shape), None
    return PackedInterfaces(numbers, nodes_of(list(interfaces)), shape), xp.concatenate(splines)


@host_or_traced()
def interface_depth(interface: Interface, x: ArrayLike, y: ArrayLike) -> Array:
    """The depth of an interface under some points.

    An interface does not know its model, so if the model has an `origin`, subtract that from survey
    coordinates first.

    Args:
        interface: A `Plane`, `Polynomial` or `Spline`.
        x: Positions along x, in km from the model's origin.
        y: Positions along y, likewise. They broadcast with `x`.

    Returns:
        The depth z in km, in the shape that `x` and `y` broadcast to.
    """
    xy, shape = rays_last([x, y])
    size = POINTS_AT_ONCE if namespace(interface, xy) is np else max(xy.shape[1], 1)
    pieces = [xy[:, first : first + size] for first in range(0, max(xy.shape[1], 1), size)]
    depths = [broadcast_interface(interface, piece.shape[1]).depth_at(piece) for piece in pieces]
    return as_jax(joined(depths).reshape(shape))


def broadcast_interface(interface: Interface, count: int) -> Surfaces:
    """One interface, ready to be read at so many points."""
    if isinstance(interface, SplineSpacing):
        raise InputError("a spline given by its spacing has no depth until it is fitted")
    packed, controls = on_host(pack_interfaces([interface]))
    return take(packed.prepare(), np.zeros(count, int)).reading(controls)


def _with_derivatives(table: AnyArray, a: Basis, b: Basis) -> tuple[Scalar, ...]:
    """z = Σ table_ij·a_i(x)·b_j(y), then z_x, z_y, z_xx, z_xy and z_yy."""
    row = Basis(*(matvec(table, order) for order in b))
    pairs = [(a.value, row.value), (a.slope, row.value), (a.value, row.slope)]
    pairs += [(a.curvature, row.value), (a.slope, row.slope), (a.value, row.curvature)]
    return tuple(dot(*pair) for pair in pairs)


def _turned_back(along_grid: tuple[Scalar, ...], cos: Scalar, sin: Scalar) -> tuple[Scalar, ...]:
    """Rotate z and its five derivatives from a turned grid's axes u and v to x and y.

    ``cos`` and ``sin`` are those of the grid's azimuth.
    """
    z, zu, zv, zuu, zuv, zvv = along_grid
    mean, half = (zuu + zvv) / 2, (zuu - zvv) / 2
    cos2, sin2 = cos**2 - sin**2, 2 * sin * cos  # of twice the azimuth
    excess, zxy = half * cos2 - zuv * sin2, half * sin2 + zuv * cos2
    return z, cos * zu - sin * zv, sin * zu + cos * zv, mean + excess, zxy, mean - excess
