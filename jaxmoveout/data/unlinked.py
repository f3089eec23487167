"""Unlinked events: stacking velocities that belong to no reflector of the model.

Each is a small plane reflector of its own. Its zero-offset ray leaves the surface with the slope of
the event's one-way time, and ends when half of t0 has passed. The model then gives the NMO velocity
of a reflector at that end. Over flat layers this is Dix's formula.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import CROSSINGS, RAYS, Column, Kind, through_fields
from jaxmoveout.data.quantities import VELOCITY
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.moveout.picks import as_velocity, heading
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector, dot, matvec, trace
from jaxmoveout.rays.descent import DownwardRays, descend

LAST_LAYER = "last_layer"  # the deepest that an event feels, where a fit has settled that


def descent_of(legs: Legs, modes: Array, keys: Vector) -> DownwardRays:
    """The zero-offset rays of unlinked events, each traced down until half of its t0 has passed.

    The rows of ``keys`` are x, y, t0, p1, p2, the line's azimuth and `LAST_LAYER`.
    """
    return descend(legs, modes[0], keys[:2], keys[3:5], keys[2] / 2, keys[6])


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """A route through every layer for each event, since a fit may move it from one to another."""
    if not model.layers:
        raise InputError("unlinked events need layers, and the model has only blocks")
    return plan_route(model, len(model.layers), labels, labels[0].shape, reflects=False)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[dict[str, AnyArray], Array]:
    """Each event's NMO velocity (km/s) along its line, and its status. With no azimuth, 1/vnmo² is
    the mean over all azimuths, which is half the trace of W.
    """
    ray = descent_of(legs, modes, keys)
    azimuth = keys[5]
    ellipse, status = ray.ellipse()
    line = heading(jnp.nan_to_num(azimuth))
    square = jnp.where(jnp.isnan(azimuth), trace(ellipse) / 2, dot(line, matvec(ellipse, line)))
    crossings = ray.contacts.points[None, :, :2]
    return {"vnmo": as_velocity(square), CROSSINGS: crossings, RAYS: ray.packed()}, status


def _recognizes(table: Table) -> bool:
    """Whether a table may hold unlinked events: it has times t0, and names no reflector."""
    return "t0" in table and "reflector" not in table


UNLINKED = Kind(
    "unlinked events",
    positions=("x", "y"),
    labels=("mode",),
    columns=(Column("vnmo", VELOCITY),),
    plan=_plan,
    predict=_predict,
    by_layer=False,
    searches=through_fields,
    given=(("t0", None), ("p1", 0.0), ("p2", 0.0), ("line_azimuth", np.nan), (LAST_LAYER, np.nan)),
    recognizes=_recognizes,
)
