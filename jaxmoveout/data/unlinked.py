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

LAST_LAYER = "last_layer"  # the deepest layer that an event's ray may enter, if a fit has set one


def descent_of(legs: Legs, modes: Array, keys: Vector) -> DownwardRays:
    """The zero-offset rays of unlinked events, each traced down until half of its t0 has passed.

    ``legs`` holds the model's layers for each ray, and ``modes`` its wave mode in each. ``keys``
    (7, rays) holds x and y (km), the two-way t0 (s), the slopes p1 and p2 of the one-way time
    (s/km), the line's azimuth (degrees), and the number of the deepest layer that the ray may
    enter, or NaN.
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
    """Each event's NMO velocity (km/s) along its line, and the status of its ray.

    ``legs`` holds the model's layers for each ray, and ``modes`` its wave mode in each. ``keys``
    (7, rays) holds x, y, t0, p1, p2, the line's azimuth in degrees, and `LAST_LAYER`. For the NMO
    ellipse W and the unit vector l along the line, 1/vnmo² = lᵀ·W·l. Where the azimuth is NaN,
    1/vnmo² is the mean over all azimuths, which is half the trace of W.

    With the velocity come the x and y at which each ray meets each interface, and the rays
    themselves.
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
