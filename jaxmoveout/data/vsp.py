"""VSP and check-shot times: one way, from a source at the surface to a receiver at depth."""

import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import CROSSINGS, RAYS, Column, Kind, always
from jaxmoveout.data.quantities import TIME
from jaxmoveout.data.times import time_error
from jaxmoveout.earth.model import Model, written_bottom
from jaxmoveout.earth.packing import Legs, model_origin
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.direct import direct_ray

OVERSHOOT = 0.02  # of its depth: a receiver may lie this far under the last bottom unremarked


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """A route through every layer for each row, since a fit may move its receiver from one layer to
    another.
    """
    if not model.layers:
        raise InputError("a VSP needs layers, and the model has only blocks")
    return plan_route(model, len(model.layers), labels, labels[0].shape, reflects=False)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[dict[str, AnyArray], Array]:
    """The one-way time (s) of the direct ray from each source to its receiver, and its status.

    ``legs`` holds the model's layers for each ray, and ``modes`` its wave mode in each. ``keys``
    (5, rays) holds sx, sy, rx and ry, in km from the model's origin, and the receiver's depth in
    km. With the time come the x and y at which each ray meets each interface, and the rays
    themselves.
    """
    direct = direct_ray(legs, modes[0], source=keys[:2], receiver=keys[2:])
    crossings = direct.ray.points[None, :, :2]
    return {"time": direct.time, CROSSINGS: crossings, RAYS: direct.packed()}, direct.status


def _doubts(model: Model, table: Table) -> list[str]:
    """A warning if any receiver is deeper than the model's last bottom, by more than 2 %."""
    bottom = written_bottom(model.layers[-1])
    east, north = np.asarray(model_origin(model))
    if bottom is None:
        return []
    depth = np.asarray(interface_depth(bottom, table["rx"] - east, table["ry"] - north))
    deep = np.flatnonzero(table["rz"] - depth > OVERSHOOT * np.abs(depth))
    return [
        f"{len(deep)} receiver(s) lie under the last bottom, where the last layer's rock is taken "
        f"to go on; the first is {table.place(row)}."
        for row in deep[:1]
    ]


VSP = Kind(
    "VSP times",
    positions=("sx", "sy", "rx", "ry"),
    labels=("mode",),
    columns=(Column("time", TIME, time_error, one_way=1.0),),
    plan=_plan,
    predict=_predict,
    depths=("rz",),
    by_layer=False,
    doubts=_doubts,
    searches=always,
    field_orders=(("time", 0),),
)
