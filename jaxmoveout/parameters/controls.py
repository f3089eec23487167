"""A ray's derivatives over the control values of splines, as pairs of places and values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.field_splines import ORDERS, FieldNodes
from jaxmoveout.earth.packing import PackedModel
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.splines import window
from jaxmoveout.earth.varying import FOLD, PackedFields
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.kernels import Derivatives


class Pairs(NamedTuple):
    """Sparse derivatives of rays' values over control values: which controls, and how much.

    Each row belongs to one ray, which may have any number of rows. Repeated places add up.
    """

    ray: np.ndarray  # (rows,)
    places: AnyArray  # (rows, k), in `PackedModel.controls`
    values: AnyArray  # (rows, columns, k)


def control_pairs(places: PackedModel, route: Route, found: Derivatives) -> Iterator[Pairs]:
    """The derivatives of some rays' values over the controls of spline interfaces and of fields.

    ``places`` is the model's `Slots.places`, and ``found`` holds the kernel's derivatives for the
    rays of ``route``. The controls of a field get theirs by the chain rule, from the derivatives
    over the field at each stage of a ray's integration.
    """
    if found.by_control is not None and found.controls is not None and places.controls is not None:
        yield Pairs(
            np.arange(len(found.status)), found.controls % len(places.controls), found.by_control
        )
    if not found.by_stage or found.stages is None:
        return
    media, xp = places.media, namespace(found, places, route)
    assert isinstance(media, PackedFields) and places.controls is not None
    for name, by_stage in found.by_stage.items():
        by_stage = xp.moveaxis(by_stage, 1, -2)  # (rays, legs, branches, steps, stages, columns, k)
        fold = media.folds.nodes if name == FOLD and media.folds else None
        nodes = fold or media.nodes[name]
        contributes = np.ones(by_stage.shape[:5], bool)
        if not is_traced((found, places, route)):  # most stages pad a leg, or lie in no such field
            has_field = places.controls.take(nodes.offset, mode="clip")[route.medium.T] > 0
            contributes = by_stage.any((5, 6)) & has_field[:, :, None, None, None]
        at = np.nonzero(contributes)
        ray, leg = at[:2]
        point, medium, values = found.stages[at].T, route.medium[leg, ray], by_stage[at]
        if fold:
            around = window(take(fold, medium), point[:2]).places
            yield Pairs(ray, around.reshape(-1, len(ray)).T, values)
        elif len(ray):
            yield _through_field(take(media.nodes[name], medium), ray, point, values)


def _through_field(nodes: FieldNodes, ray: np.ndarray, point: Vector, by_term: AnyArray) -> Pairs:
    """The derivatives over a field's controls, from those (stages, columns, terms) over the field's
    value and spatial derivatives, its `ORDERS`, at some points of the rays.

    A term is Σ a_i·b_j·c_k·control_ijk, for the weights along each axis or their derivatives. A ray
    spends many stages in each cell, and on the host those are summed before they are placed.
    """
    xp = namespace(nodes, point, by_term)
    first, (a, b, c) = nodes.weights(point)
    by_term = xp.moveaxis(by_term, 0, -1)
    starts = np.arange(len(ray))  # of the runs of stages that share a ray and a cell
    if xp is np:
        starts = np.flatnonzero(np.diff(np.vstack([ray, nodes.offset, first]), prepend=-9).any(0))

    def at_node(n: int) -> AnyArray:
        """The derivatives (columns, j, k, starts) over the controls at the n-th node along x."""
        terms = [
            ((by_term[:, t] * a[i][n][None])[:, None] * b[j][None])[:, :, None] * c[k][None, None]
            for t, (i, j, k) in enumerate(ORDERS[: by_term.shape[1]])
        ]
        total = sum(terms[1:], terms[0])
        return np.add.reduceat(total, starts, -1) if xp is np else total

    values = xp.stack([at_node(n) for n in range(nodes.widths[0])], 1)
    places = take(nodes, starts).places(first[:, starts]).reshape(-1, len(starts))
    values = values.reshape(len(values), *places.shape)
    return Pairs(ray[starts], places.T, xp.moveaxis(values, -1, 0))
