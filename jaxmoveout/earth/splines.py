"""Uniform cubic B-splines, read from the 4 x 4 control points around each place."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.interfaces import Interface, Spline
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.tensors import Scalar, Vector

WINDOW = 4


class Nodes(NamedTuple):
    """Where each interface's control points are. The first three are (2, ...), for x and y."""

    start: AnyArray
    spacing: AnyArray
    size: AnyArray  # zero for an interface that is no spline
    offset: AnyArray  # of its first control point, in the table that all splines share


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
    return Nodes(start, (end - start) / np.maximum(size - 1, 1), size, offset)


def window(nodes: Nodes, xy: Vector) -> tuple[AnyArray, Basis, Basis]:
    """The places (4, 4, rays) in the shared table of the controls c_ij that act at some points,
    and the bases of z = Σ c_ij·a_i(x)·b_j(y).

    Node n always has the index n mod 4. So two roundings of a point on the edge of a cell agree on
    every node that has any weight.
    """
    xp = namespace(nodes, xy)
    axes = zip(*map(xp.unstack, (xy, nodes.start, nodes.spacing, nodes.size)), strict=True)
    (i, along_x), (j, along_y) = (_along(*axis) for axis in axes)
    places = nodes.offset[None, None] + i[:, None] * nodes.size[1][None, None] + j[None]
    return places, along_x, along_y


def _along(x: Scalar, start: Scalar, spacing: Scalar, size: AnyArray) -> tuple[AnyArray, Basis]:
    """With u in nodes from the first of four, a spline is a line and two rounded ramps R:

        z = c0 + (c1 − c0)·u + (c0 − 2·c1 + c2)·R(u − 1) + (c1 − 2·c2 + c3)·R(u − 2)

    So it runs on straight beyond its ends. One with fewer nodes lacks the last terms.
    """
    xp, u = namespace(x, start, size), (x - start) / spacing
    first = xp.clip(xp.floor(xp.nan_to_num(u)) - 1, 0, xp.maximum(size - WINDOW, 0))
    first, u, zero = first.astype(np.int32), u - first, xp.zeros_like(u)
    rank = (np.arange(WINDOW, dtype=np.int32)[:, None] - first[None]) % WINDOW
    terms = Basis(zero + 1, zero, zero), Basis(u, zero + 1, zero), _ramp(u - 1), _ramp(u - 2)
    is_rank = [1.0 * (rank == n) for n in range(WINDOW)]
    bends = [is_rank[n] - 2 * is_rank[n + 1] + is_rank[n + 2] for n in range(2)]
    factors = [is_rank[0], is_rank[1] - is_rank[0], *bends]
    factors = [factor * (size > n)[None] for n, factor in enumerate(factors)]
    value, slope, curvature = (
        sum(factor * part[None] for factor, part in zip(factors, parts, strict=True))
        for parts in zip(*terms, strict=True)
    )
    node = xp.minimum(first[None] + rank, xp.maximum(size - 1, 0)[None])
    return node, Basis(value, slope / spacing[None], curvature / (spacing**2)[None])


def _ramp(t: Scalar) -> Basis:
    """max(t, 0), rounded between −1 and 1 so that its second derivative is a hat."""
    xp, before = namespace(t), t < 0
    hat = xp.maximum(xp.where(before, 1 + t, 1 - t), 0)
    slope = xp.where(before, hat**2 / 2, 1 - hat**2 / 2)
    return Basis(xp.where(before, 0, t) + hat**3 / 6, slope, hat)
