"""Uniform cubic B-splines, read from the 4 x 4 control points around each place."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.interfaces import Interface, Spline
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.tensors import Scalar, Vector, matvec

WINDOW = 4


class Nodes(NamedTuple):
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


def nodes_of(interfaces: list[Interface]) -> Nodes:
    """With the interfaces along the last axis."""
    start, end = np.zeros((2, len(interfaces))), np.ones((2, len(interfaces)))
    size = np.zeros(start.shape, np.int32)
    for index, one in enumerate(interfaces):
        if isinstance(one, Spline):
            start[:, index], end[:, index] = np.transpose([one.x_range, one.y_range])
            size[:, index] = len(one.spline), len(one.spline[0])  # type: ignore[arg-type, index]
    offset = (np.cumsum(size.prod(0)) - size.prod(0)).astype(np.int32)
    azimuths = [getattr(one, "x_azimuth", None) for one in interfaces]
    axes = np.stack([spline_axes(one) for one in azimuths], -1) if any(azimuths) else None
    return Nodes(start, (end - start) / np.maximum(size - 1, 1), size, offset, axes)


def spline_axes(azimuth: float | None) -> np.ndarray:
    """Its rows are the x and y axes of a turned grid."""
    cos, sin = np.cos(np.radians(azimuth or 0.0)), np.sin(np.radians(azimuth or 0.0))
    return np.array([[cos, sin], [-sin, cos]])


def node_positions(spline: Spline) -> np.ndarray:
    """(2, nodes) in row-major order, from the model's origin."""
    nodes = nodes_of([spline])
    index = np.indices(nodes.size[:, 0].tolist()).reshape(2, -1)
    return spline_axes(spline.x_azimuth).T @ np.asarray(nodes.start + nodes.spacing * index)


class Window(NamedTuple):
    """The controls c_ij that act at some points, in z = Σ c_ij·a_i(x)·b_j(y).

    Node n always has the index n mod 4. So two roundings of a point on the edge of a cell agree on
    every node that has any weight.
    """

    places: AnyArray  # (4, 4, rays), in the shared table
    cubics: AnyArray  # (2, 4, 4, rays): a and b, by node and by power of the distance into the cell
    distance: Vector  # in cells


def window(nodes: Nodes, xy: Vector) -> Window:
    """Its x and y run along the grid."""
    along_grid = xy if nodes.axes is None else matvec(nodes.axes, xy)
    xp, u = namespace(nodes, xy), (along_grid - nodes.start) / nodes.spacing
    cell = xp.clip(xp.floor(xp.nan_to_num(u)), -1, nodes.size - 1).astype(np.int32)
    first = xp.clip(cell - 1, 0, xp.maximum(nodes.size - WINDOW, 0))
    case = (xp.minimum(nodes.size, WINDOW) * 5 + cell - first + 1) * WINDOW + first % WINDOW
    cubics = xp.moveaxis(xp.take(_cubics(), case, axis=-1, mode="clip"), 2, 0)
    rank = (np.arange(WINDOW, dtype=np.int32)[None, :, None] - first[:, None]) % WINDOW
    i, j = xp.unstack(xp.minimum(first[:, None] + rank, xp.maximum(nodes.size - 1, 0)[:, None]))
    places = nodes.offset[None, None] + i[:, None] * nodes.size[1][None, None] + j[None]
    return Window(places, cubics, u - cell)


def powers(x: Scalar, count: int, spacing: Scalar | float = 1.0) -> Basis:
    """1, x, x², …, with derivatives over a coordinate that grows by ``spacing`` as x does by 1."""
    xp, n = namespace(x), np.arange(count)[:, None]
    value = xp.stack([x**power for power in range(count)])
    slope = n * xp.roll(value, 1, axis=0) / xp.reshape(spacing, (1, -1))
    return Basis(value, slope, n * xp.roll(slope, 1, axis=0) / xp.reshape(spacing, (1, -1)))


@cache
def _cubics() -> np.ndarray:
    """(node, power, case), for each size up to 4, cell from −1 to 3, and first node mod 4.

    With u in cells from the first of four nodes, a spline is a line and two rounded ramps R:

        z = c0 + (c1 − c0)·u + (c0 − 2·c1 + c2)·R(u − 1) + (c1 − 2·c2 + c3)·R(u − 2)

    So it runs on straight beyond its ends. One with fewer nodes lacks the last terms.
    """

    def ramp(cell: int) -> list[float]:
        """max(u, 0), rounded between −1 and 1 so that its second derivative is a hat."""
        rounded = {-1: [0, 0, 0, 1 / 6], 0: [1 / 6, 1 / 2, 1 / 2, -1 / 6]}
        return rounded.get(cell, [cell, 1, 0, 0] if cell > 0 else [0, 0, 0, 0])

    factors, cases = np.array([[1, 0, 0, 0], [-1, 1, 0, 0], [1, -2, 1, 0], [0, 1, -2, 1]]), []
    for size, cell, first in itertools.product(range(WINDOW + 1), range(-1, 4), range(WINDOW)):
        terms = np.array([[1, 0, 0, 0], [cell, 1, 0, 0], ramp(cell - 1), ramp(cell - 2)])
        cases.append(np.roll(factors[:size].T @ terms[:size], first, axis=0))
    return np.stack(cases, -1)
