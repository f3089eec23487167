"""Placeholders for the bottoms and fields that a starting model leaves to be built from data.

A field is a smooth change of a rock parameter, given by a spline. A `FieldSpacing` or a
`SplineSpacing` gives only the distance between a spline's nodes. A ``footprint`` is the points
(2, points) that the nodes must cover, in km; without one they cover three cells each way. A model
is open if its last layer has a field and no bottom.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.fields import MAX_FIELD_NODES, Field, FieldSpacing
from jaxmoveout.earth.interfaces import MAX_CONTROL_POINTS, Interface, Plane, Spline, SplineSpacing
from jaxmoveout.earth.model import Block, Layer, Model, is_open, named_bodies, written_bottom
from jaxmoveout.earth.splines import spline_axes

B = TypeVar("B", Layer, Block)
LINE_ASPECT = 0.03  # of its length: a survey no wider than this, or than a quarter cell, is a line
WORTH_TURNING = 0.8  # a grid turns only if it then needs at most this fraction of the nodes


def spaced_bottoms(model: Model) -> list[str]:
    """The names of the bottoms that are given only by a `SplineSpacing`."""
    layers = enumerate(model.layers, 1)
    return [f"layer{n}.bottom" for n, layer in layers if isinstance(layer.bottom, SplineSpacing)]


def spaced_fields(model: Model) -> list[str]:
    """The names of the fields that are given only by a `FieldSpacing`."""
    bodies = named_bodies(model).items()
    return [
        f"{name}.field.{key}"
        for name, body in bodies
        for key, field in body.field.items()
        if isinstance(field, FieldSpacing)
    ]


def missing_bottoms(model: Model) -> list[str]:
    """The names of the bottoms that are left out, or given only by their spacing.

    The last layer of an open model needs no bottom, and does not count.
    """
    layers = model.layers[: -1 if is_open(model) else None]
    return [f"layer{n}.bottom" for n, layer in enumerate(layers, 1) if not written_bottom(layer)]


def with_closed_bottom(model: Model) -> Model:
    """The model, with a placeholder plane at z = 0 under its last layer if that is open."""
    return model.with_layer(-1, bottom=Plane(0.0, 0.0, 0.0)) if is_open(model) else model


def with_all_fields(model: Model, footprint: np.ndarray | None, ranges: np.ndarray | None) -> Model:
    """The model with a zero `Field` in place of each `FieldSpacing`.

    Its nodes cover the points ``footprint`` (2, points) and the depths of its layer. ``ranges``
    (layers + 1, 2) has each interface's least and greatest depth, in km; without it all run from 0
    to 1. A block's field covers all the layers' depths.
    """
    ranges = np.tile([0.0, 1.0], (len(model.layers) + 1, 1)) if ranges is None else ranges

    def placed(body: B, name: str, top: float, bottom: float) -> B:
        asked = {key: field for key, field in body.field.items() if isinstance(field, FieldSpacing)}
        made = {
            key: _covering_field(field, footprint, (top, bottom), f"{name}.field.{key}")
            for key, field in asked.items()
        }
        return replace(body, field=body.field | made)

    layers = [
        placed(layer, f"layer{k + 1}", ranges[k, 0], ranges[k + 1, 1])
        for k, layer in enumerate(model.layers)
    ]
    blocks = {
        name: placed(block, name, ranges[0, 0], ranges[-1, 1])
        for name, block in model.blocks.items()
    }
    return replace(model, layers=layers, blocks=blocks)


def _covering_field(
    asked: FieldSpacing, footprint: np.ndarray | None, depths: tuple[float, float], name: str
) -> Field:
    """A zero field with the spacing asked for, whose nodes cover the points ``footprint`` (2,
    points) and a range of ``depths`` (km).
    """
    *across, down = np.broadcast_to(np.asarray(asked.spacing, float), 3).tolist()
    plan = _covering_spline(SplineSpacing(tuple(across)), footprint, name, MAX_FIELD_NODES)
    cells = max(int(np.ceil((depths[1] - depths[0]) / down - 1e-6)), 1)
    nodes = np.size(plan.spline) * (cells + 1)  # type: ignore[arg-type]
    if nodes > MAX_FIELD_NODES:
        raise InputError(
            f"{name}: that spacing needs {nodes:,} nodes to cover the data, and the limit is "
            f"{MAX_FIELD_NODES:,}; give a wider one, in km"
        )
    z_range = round(float(depths[0]), 3), round(float(depths[0]), 3) + cells * down
    table = np.zeros((*np.shape(plan.spline), cells + 1))  # type: ignore[arg-type]
    return Field(table, plan.x_range, plan.y_range, z_range, plan.x_azimuth)


def with_all_bottoms(model: Model, footprint: np.ndarray | None = None) -> Model:
    """The model with a level placeholder at z = 0 for each bottom that is still to be built.

    That is a plane, or for a `SplineSpacing` a spline that covers the points ``footprint`` (2,
    points).
    """

    def bottom(given: Interface | SplineSpacing | None, n: int) -> Interface | None:
        if f"layer{n}.bottom" not in missing_bottoms(model):
            return written_bottom(model.layers[n - 1])
        if isinstance(given, SplineSpacing):
            return _covering_spline(given, footprint, f"layer{n}.bottom", MAX_CONTROL_POINTS)
        return Plane(0.0, 0.0, 0.0)

    layers = [
        replace(layer, bottom=bottom(layer.bottom, n)) for n, layer in enumerate(model.layers, 1)
    ]
    return replace(model, layers=layers)


def _covering_spline(
    asked: SplineSpacing, footprint: np.ndarray | None, name: str, most: int
) -> Spline:
    """A zero spline with the spacing asked for, whose nodes cover the points ``footprint``.

    Its grid turns with an oblique survey, and has a single node across a line. More than ``most``
    nodes raise `InputError`.
    """
    spacing = np.broadcast_to(np.asarray(asked.spacing, float), 2)
    points = (
        3 * spacing[:, None] * np.indices((2, 2)).reshape(2, -1) if footprint is None else footprint
    )

    def shape_along(azimuth: float) -> np.ndarray:
        """The numbers of nodes along the two axes of a grid that is turned to this azimuth."""
        width = np.ptp(spline_axes(azimuth) @ points, axis=1)
        narrow = width < np.maximum(spacing / 4, LINE_ASPECT * width.max())
        return np.where(narrow, 1, np.ceil(width / spacing - 1e-6) + 1)

    east, north = np.linalg.eigh(np.cov(points, bias=True))[1][:, 1]
    principal_azimuth = round(float(np.degrees(np.arctan2(north, east)) + 90) % 180 - 90, 3)
    others = range(1, 90 if spacing[0] == spacing[1] else 0)
    azimuth = float(
        min([principal_azimuth, *others], key=lambda candidate: shape_along(candidate).prod())
    )
    # A line keeps its own azimuth, since the spline is level across it.
    is_line = shape_along(azimuth).min() == 1 and principal_azimuth % 90 != 0
    if not is_line and shape_along(azimuth).prod() > WORTH_TURNING * shape_along(0).prod():
        azimuth = 0.0
    shape = shape_along(azimuth)
    if shape.prod() > most:
        raise InputError(
            f"{name}: that spacing needs {shape[0]:,.0f} x {shape[1]:,.0f} nodes to cover the "
            f"data, and the limit is {most:,}; give a wider one, in km"
        )
    turned = spline_axes(azimuth) @ points
    half = np.maximum(shape - 1, 1) * spacing / 2
    ends = (turned.min(1) + turned.max(1))[:, None] / 2 + np.outer(half, [-1, 1])
    x_range, y_range = map(tuple, np.round(ends, 9).tolist())
    return Spline(np.zeros(tuple(shape.astype(int))), x_range, y_range, azimuth or None)
