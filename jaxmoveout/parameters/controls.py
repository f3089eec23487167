"""A ray's derivatives with respect to the control values of splines, as indices and values.

The splines are interfaces, and fields: 3D splines that vary a rock parameter within a layer. A ray
through a field is integrated in steps, and a stage is a point at which a step evaluates the field.
The columns are the quantities that are predicted for each ray, such as its time.
"""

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
    """Sparse derivatives of rays' values with respect to control values: which controls, and how
    much.

    Each row belongs to one ray, which may have any number of rows. Repeated places add up.
    """

    ray: np.ndarray  # (rows,)
    places: AnyArray  # (rows, k), in `PackedModel.controls`
    values: AnyArray  # (rows, columns, k)


def control_pairs(places: PackedModel, route: Route, found: Derivatives) -> Iterator[Pairs]:
    """Yield the derivatives of some rays' values with respect to the controls of spline interfaces
    and of fields.

    ``places`` is the packed model with each number's index in place of its value (`Slots.places`),
    and ``found`` holds the ray kernel's derivatives for the rays of ``route``. The controls of a
    field get theirs by the chain rule, from the derivatives with respect to the field at each stage
    of a ray's integration. In a folded layer, whose axis follows the normal of its bottom, each
    stage also gives derivatives with respect to the controls of that bottom.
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
    """The derivatives of rays' values with respect to a field's controls, by the chain rule.

    Each stage has its ``ray`` index, its ``point`` (3, stages) in km, and the ``nodes`` of its
    field. ``by_term`` (stages, columns, terms) holds the derivatives with respect to the field's
    value and spatial derivatives there, which are the terms of `ORDERS`.

    A term is Σ a_i·b_j·c_k·control_ijk, for the spline's weights along each axis or their
    derivatives. A ray spends many stages in each cell, and on the host those are summed first.
    """
    xp = namespace(nodes, point, by_term)
    first, (a, b, c) = nodes.weights(point)
    by_term = xp.moveaxis(by_term, 0, -1)
    starts = np.arange(len(ray))  # of the runs of stages that share a ray and a cell
    if xp is np:
        starts = np.flatnonzero(np.diff(np.vstack([ray, nodes.offset, first]), prepend=-9).any(0))

    def at_node(n: int) -> AnyArray:
        """The derivatives (columns, j, k, starts) with respect to the controls at the n-th node
        along x.
        """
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
