"""Uniform cubic B-splines: their weights at points, and stencils for slopes and curvatures.

A spline interface has a control depth at each node of its grid. The controls of all splines lie end
to end in one shared table, and a place is an index into it. A stencil is the places and the factors
that give some quantity as a weighted sum of controls.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.interfaces import Interface, Spline
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.tensors import Scalar, Vector, matvec

WINDOW = 4  # how many nodes along each axis act at a point


class SplineNodes(NamedTuple):
    """Where each interface's control points are. The first three are (2, ...), for x and y."""

    start: AnyArray
    spacing: AnyArray
    size: AnyArray  # zero for an interface that is no spline
    offset: AnyArray  # of its first control point, in the table that all splines share
    axes: AnyArray | None  # (2, 2, ...) as in `spline_axes`, if any grid is turned


class Basis(NamedTuple):
    """Functions of one coordinate (functions, rays), with their first and second derivatives."""

    value: Vector
    slope: Vector
    curvature: Vector


def nodes_of(interfaces: list[Interface]) -> SplineNodes:
    """Pack the grids of some interfaces, with the interfaces along the last axis."""
    start, end = np.zeros((2, len(interfaces))), np.ones((2, len(interfaces)))
    size = np.zeros(start.shape, np.int32)
    for index, interface in enumerate(interfaces):
        if isinstance(interface, Spline):
            start[:, index], end[:, index] = np.transpose([interface.x_range, interface.y_range])
            controls = interface.spline
            size[:, index] = len(controls), len(controls[0])  # type: ignore[arg-type, index]
    offset = (np.cumsum(size.prod(0)) - size.prod(0)).astype(np.int32)
    azimuths = [getattr(interface, "x_azimuth", None) for interface in interfaces]
    axes = np.stack([spline_axes(azimuth) for azimuth in azimuths], -1) if any(azimuths) else None
    return SplineNodes(start, (end - start) / np.maximum(size - 1, 1), size, offset, axes)


def spline_axes(azimuth: float | None) -> np.ndarray:
    """The rows (2, 2) that are the x and y axes of a grid turned to an azimuth, in degrees."""
    cos, sin = np.cos(np.radians(azimuth or 0.0)), np.sin(np.radians(azimuth or 0.0))
    return np.array([[cos, sin], [-sin, cos]])


def node_positions(spline: Spline) -> np.ndarray:
    """The x and y (2, nodes) of a spline's nodes in row-major order, in km from the origin."""
    nodes = nodes_of([spline])
    index = np.indices(nodes.size[:, 0].tolist()).reshape(2, -1)
    return spline_axes(spline.x_azimuth).T @ np.asarray(nodes.start + nodes.spacing * index)


class Window(NamedTuple):
    """The controls c_ij that act at some points, in z = Σ c_ij·a_i(x)·b_j(y).

    Node n always has the index n mod 4. So two roundings of a point on the edge of a cell agree on
    every node that has any weight.
    """

    places: AnyArray  # (4, 4, rays), in the shared table
    along_x: Basis  # a
    along_y: Basis


def window(nodes: SplineNodes, xy: Vector) -> Window:
    """The 4 x 4 controls that act at each point (2, rays), and their weights along the grid."""
    along_grid = xy if nodes.axes is None else matvec(nodes.axes, xy)
    xp = namespace(nodes, xy)
    u = (along_grid - nodes.start) / nodes.spacing
    first = xp.clip(xp.floor(xp.nan_to_num(u)) - 1, 0, xp.maximum(nodes.size - WINDOW, 0))
    first = first.astype(np.int32)
    rank = (np.arange(WINDOW, dtype=np.int32)[None, :, None] - first[:, None]) & (WINDOW - 1)
    i, j = xp.unstack(xp.minimum(first[:, None] + rank, xp.maximum(nodes.size - 1, 0)[:, None]))
    places = nodes.offset[None, None] + i[:, None] * nodes.size[1][None, None] + j[None]
    basis = _basis((u - first)[:, None], rank, nodes.size[:, None], 1 / nodes.spacing[:, None])
    along_x, along_y = map(Basis._make, zip(*map(xp.unstack, basis), strict=True))
    return Window(places, along_x, along_y)


def powers(x: Scalar, count: int) -> Basis:
    """The monomials 1, x, x², … (count, rays), with their first and second derivatives."""
    xp = namespace(x)
    n = np.arange(count)[:, None]
    value = xp.stack([x**power for power in range(count)])
    slope = n * xp.roll(value, 1, axis=0)
    return Basis(value, slope, n * xp.roll(slope, 1, axis=0))


def _basis(u: AnyArray, rank: AnyArray, size: AnyArray, per_km: AnyArray) -> Basis:
    """The weights of four neighbouring nodes at u cells from the first, with their first and second
    derivatives with respect to distance.

    ``rank`` is each node's position among the four, from 0. The axis has ``size`` nodes, and
    ``per_km`` cells in one km. With the controls c, a spline is a line and two rounded ramps R:

        z = c0 + (c1 − c0)·u + (c0 − 2·c1 + c2)·R(u − 1) + (c1 − 2·c2 + c3)·R(u − 2)
        R(v) = max(v, 0) + max(1 − |v|, 0)³/6

    So it runs on straight beyond its ends. One with fewer nodes lacks the last terms.
    """
    xp = namespace(u, size)
    line = xp.where(size > 1, 1.0 * (rank == 1) - (rank == 0), 0)
    value = ((rank == 0) & (size > 0)) + line * u
    slope, curvature = line, 0 * line
    for knot in 1, 2:
        factor = xp.where(size > knot + 1, (abs(rank - knot) == 1) - 2.0 * (rank == knot), 0)
        beyond = u >= knot
        # At a node, all derivatives are those of the cell that begins there.
        hat = xp.where(beyond, knot + 1 - u, u - (knot - 1)) * ((knot - 1 <= u) & (u < knot + 1))
        value = value + factor * (xp.where(beyond, u - knot, 0) + hat**3 / 6)
        slope = slope + factor * xp.where(beyond, 1 - hat**2 / 2, hat**2 / 2)
        curvature = curvature + factor * hat
    return Basis(value, slope * per_km, curvature * per_km**2)


class Stencils(NamedTuple):
    """Linear functions of control values. Row i is Σ_k factors[i, k]·controls[places[i, k]]."""

    places: np.ndarray
    factors: np.ndarray


def spline_stencils(spline: Spline, xy: Vector, orders: list[tuple[int, int]]) -> Stencils:
    """Stencils for a spline's derivatives along its grid, at points (2, points).

    Each of the ``orders`` says how often to differentiate along x and y. The rows run through all
    points for the first order, then for the next.
    """
    nodes = take(nodes_of([spline]), np.zeros(xy.shape[1], int))
    places, along_x, along_y = window(nodes, xy)
    factors = [(along_x[i][:, None] * along_y[j][None]).reshape(-1, xy.shape[1]) for i, j in orders]
    return Stencils(np.tile(places.reshape(-1, xy.shape[1]), len(orders)).T, np.hstack(factors).T)


def curvature_stencils(spline: Spline) -> Stencils:
    """Stencils for a spline's z_xx, z_xy and z_yy (1/km) at its nodes.

    Those that are always zero are left out: across an edge, or along a direction in which the
    spline is a line.
    """
    nodes = nodes_of([spline])
    index = np.indices(nodes.size[:, 0].tolist()).reshape(2, -1)
    stencils = spline_stencils(spline, node_positions(spline), [(2, 0), (1, 1), (0, 2)])
    inner = (index > 0) & (index < nodes.size - 1)
    used = np.concatenate([inner[0], np.full(index.shape[1], (nodes.size > 1).all()), inner[1]])
    return Stencils(stencils.places[used], stencils.factors[used])


def slope_stencils(spline: Spline, at: Spline) -> Stencils:
    """Stencils for the slopes of a spline at the nodes of another one, ``at``.

    The slopes are along those axes of the other's grid on which it has several nodes.
    """
    places, factors = spline_stencils(spline, node_positions(at), [(1, 0), (0, 1)])
    several = np.array(np.shape(np.asarray(at.spline))) > 1
    turn = (spline_axes(at.x_azimuth) @ spline_axes(spline.x_azimuth).T)[several]
    turned = np.tensordot(turn, factors.reshape(2, -1, factors.shape[1]), 1)
    turned = turned.reshape(-1, factors.shape[1])
    return Stencils(places[: len(turned)], turned)
