"""A field's value and derivatives at points, from the 4 x 4 x 4 control values around each.

A field is a smooth change of one rock parameter: a uniform cubic B-spline with a control value at
each node of a grid. The controls of all splines lie end to end in one shared table, and a place is
an index into it. Points are (3, rays), in km.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.splines import WINDOW, spline_axes
from jaxmoveout.numerics.arrays import AnyArray, as_floats, namespace
from jaxmoveout.numerics.pytree import pytree, static, take
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    dot,
    matmul,
    matrix,
    matvec,
    transpose,
    vecmat,
)

# How often each term of a `Taylor` series is differentiated along x, y and z.
ORDERS = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
ORDERS += [(2, 0, 0), (1, 1, 0), (1, 0, 1), (0, 2, 0), (0, 1, 1), (0, 0, 2)]
Bases = list[tuple[Vector, ...]]


class Taylor(NamedTuple):
    """A function of position, to second order about a point."""

    value: Scalar
    gradient: Vector
    hessian: Matrix

    @staticmethod
    def of(terms: Sequence[Scalar]) -> "Taylor":
        """Build a series from its value and nine derivatives, in the order of `ORDERS`."""
        value, x, y, z, xx, xy, xz, yy, yz, zz = terms
        hessian = matrix([xx, xy, xz], [xy, yy, yz], [xz, yz, zz])
        return Taylor(value, namespace(value).stack([x, y, z]), hessian)


@pytree
class FieldNodes:
    """Where the control values of one parameter's fields are, with the media or the rays last.

    A medium without such a field has a single node, whose control is zero.
    """

    start: AnyArray  # (3, ...), in km
    per_km: AnyArray  # (3, ...): cells in one km
    size: AnyArray  # (3, ...): the numbers of nodes
    offset: AnyArray  # of its first control value, in the table that all splines share
    axes: AnyArray | None  # (3, 3, ...), if any grid is turned: its rows are the grid's axes
    widths: tuple[int, ...] = static()  # 1 along an axis where no field has a second node, else 4

    def window(self, point: Vector) -> tuple[AnyArray, Bases]:
        """The `places` of the controls that act at each point, and their `weights`."""
        first, bases = self.weights(point)
        return self.places(first), bases

    def weights(self, point: Vector) -> tuple[AnyArray, Bases]:
        """The first node that acts at each point, and the B-spline weights of the nodes from it on.

        The node is an index (3, rays). For each of the grid's axes there are the weights (width,
        rays) and their first two derivatives.
        """
        xp = namespace(self, point)
        along = point if self.axes is None else matvec(self.axes, point)
        u = xp.nan_to_num((along - self.start) * self.per_km)
        cell = xp.floor(u)
        each = zip(xp.unstack(u - cell), xp.unstack(self.per_km), self.widths, strict=True)
        return xp.clip(cell, -2, self.size).astype(np.int32) - 1, [_basis(*axis) for axis in each]

    def places(self, first: AnyArray) -> AnyArray:
        """The indices (*widths, rays), in the shared table, of the controls from a ``first`` node
        on. Beyond the grid the end nodes repeat.
        """
        xp = namespace(self, first)
        places = xp.zeros_like(self.offset)
        each = zip(self.widths, xp.unstack(first), xp.unstack(self.size), strict=True)
        for axis, (width, start, size) in enumerate(each):
            nodes = start[None] + np.arange(width, dtype=np.int32)[:, None]
            nodes = xp.clip(nodes, 0, size[None] - 1)[(None,) * axis]
            places = (places * size[(None,) * axis])[..., None, :] + nodes
        return places + self.offset[None, None, None]

    def along_grid(self, controls: AnyArray, point: Vector, order: int) -> list[Scalar]:
        """The field's value and derivatives at points, along the grid's axes, as `ORDERS` lists
        them. Derivatives above the given ``order`` are left at zero.
        """
        xp = namespace(self, controls, point)
        places, (along_x, along_y, along_z) = self.window(point)
        table = xp.take(controls, places, mode="clip")
        wanted = [term for term in ORDERS if sum(term) <= order]
        # Each sum is stacked, or else the compiler would nest all three in one slow loop.
        over_z = xp.stack(
            [(table * weights[None, None]).sum(2) for weights in along_z[: order + 1]]
        )
        pairs = sorted({(j, k) for _, j, k in wanted})
        over_y = xp.stack([matvec(over_z[k], along_y[j]) for j, k in pairs])
        terms = [dot(over_y[pairs.index((j, k))], along_x[i]) for i, j, k in wanted]
        return terms + [xp.zeros_like(terms[0])] * (len(ORDERS) - len(terms))

    def turned_back(self, series: Taylor) -> Taylor:
        """Rotate a series' derivatives from the axes of a turned grid to x, y and z."""
        if (axes := self.axes) is None:
            return series
        hessian = matmul(transpose(axes), matmul(series.hessian, axes))
        return Taylor(series.value, vecmat(series.gradient, axes), hessian)

    def stencils(self, point: Vector) -> tuple[AnyArray, AnyArray]:
        """The places and factors (k, rays) that give the values as Σ factors·controls[places]."""
        places, (a, b, c) = self.window(point)
        factors = (a[0][:, None] * b[0][None])[:, :, None] * c[0][None, None]
        return places.reshape(-1, point.shape[1]), factors.reshape(-1, point.shape[1])


def field_nodes(fields: Sequence[Field | None], offsets: Sequence[int]) -> FieldNodes:
    """Pack the grids of one parameter's fields, with one field or None for each medium.

    ``offsets`` says where each field's control values begin in the shared table.
    """
    fields = [field or Field([[[0.0]]]) for field in fields]
    size = np.array([field.shape for field in fields], np.int32).T
    start, end = np.transpose([field.ranges for field in fields])
    axes = np.tile(np.eye(3)[..., None], len(fields))
    axes[:2, :2] = np.stack([spline_axes(field.x_azimuth) for field in fields], -1)
    widths = tuple(np.where(size.max(1) > 1, WINDOW, 1).tolist())
    turned = axes if any(field.x_azimuth for field in fields) else None
    return FieldNodes(
        start,
        (size - 1) / np.where(size > 1, end - start, 1),
        size,
        np.array(offsets, np.int32),
        turned,
        widths,
    )


def field_on_columns(field: Field, xy: Vector, z: AnyArray) -> AnyArray:
    """A field's values (columns, nz) under points (2, columns), at depths (nz,) or
    (columns, nz).
    """
    xp = namespace(field, xy, z)
    table = as_floats(field.spline)
    nodes = field_nodes([field], [0])
    # The spline is a product, so each column is first reduced to a spline in z.
    places, (a, b, _) = take(nodes, np.zeros(xy.shape[1], int)).window(xp.vstack([xy, 0 * xy[:1]]))
    rows = xp.take(table.reshape(-1, table.shape[2]), places[:, :, 0] // table.shape[2], axis=0)
    columns = (rows * (a[0][:, None] * b[0][None])[..., None]).sum((0, 1))
    depths = xp.pad(xp.reshape(z, (1, -1)), [(2, 0), (0, 0)])
    places, (_, _, c) = take(nodes, np.zeros(depths.shape[1], int)).window(depths)
    shape = -1, *(1,) * (2 - z.ndim), *z.shape
    each = zip((places[0, 0] % table.shape[2]).reshape(shape), c[0].reshape(shape), strict=True)
    return sum(
        (xp.take_along_axis(columns, node, 1) * weight for node, weight in each), xp.zeros(())
    )


def _basis(t: Scalar, per_km: Scalar, width: int) -> tuple[Vector, ...]:
    """The four uniform cubic B-splines (4, rays) at the fraction t of a cell, with s = 1 − t:

        s³/6,    2/3 − t²·(1 − t/2),    2/3 − s²·(1 − s/2),    t³/6

    Their first and second derivatives with respect to distance follow, for ``per_km`` cells in one
    km. An axis with a single node has a ``width`` of 1, and one constant weight of 1.
    """
    xp = namespace(t, per_km)
    s = 1 - t
    if width == 1:
        return xp.ones_like(t)[None], xp.zeros_like(t)[None], xp.zeros_like(t)[None]
    value = xp.stack([s**3 / 6, 2 / 3 - t**2 * (1 - t / 2), 2 / 3 - s**2 * (1 - s / 2), t**3 / 6])
    slope = xp.stack([-(s**2) / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t**2 / 2])
    curvature = xp.stack([s, 3 * t - 2, 3 * s - 2, t])
    return value, slope * per_km[None], curvature * (per_km**2)[None]
