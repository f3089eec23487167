"""The traveltimes of unlinked events, which belong to no reflector of the model.

Each event has a plane reflector of its own. A row gives that plane by the depth under the row's
midpoint and the slopes of depth. The plane takes the place of the bottom of the row's layer. Its
depth is not known, so it counts as an error that all times of the event have in common: what is
left to fit is their moveout.
"""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import Kind, always
from jaxmoveout.data.times import TIMES
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.earth.surfaces import Planes, Surfaces
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, unit

PLANE = "plane_depth", "plane_slope_x", "plane_slope_y"
EVENT = "event"  # its number
# In s: what a standard deviation of the plane's depth does to the time, and one of the moveout.
SHARED = "plane_error", "moveout_error"
ZERO_OFFSET = "event_t0", "event_p1", "event_p2"  # from which another model places the plane


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """The route of each row down to its layer and back, whose bottom its plane will replace.

    ``labels`` holds the columns ``layer``, ``down`` and ``up``.
    """
    return plan_route(model, labels[0], labels[1:], labels[0].shape, reflects=False)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[Mapping[str, AnyArray | None], Array]:
    """The columns of `TIMES` for each row's reflection from its event's plane, and its status.

    ``legs`` holds the media and interfaces that each ray crosses, of which the plane replaces the
    last. ``modes`` holds the wave mode in each medium, and ``wanted`` the names of the columns.
    ``keys`` (keys, rays) starts with sx, sy, rx and ry in km, then the plane's depth under the
    midpoint in km, and its slopes ∂z/∂x and ∂z/∂y.
    """
    ends, slope = keys[:4], keys[5:7]
    depth = keys[4] - dot(slope, (ends[:2] + ends[2:]) / 2)  # under the model's origin

    def replaced(surface: Surfaces, index: Array) -> Surfaces:
        return choose(index >= legs.counts, _plane(surface, depth, slope), surface)

    surfaces = jax.vmap(replaced)(legs.surfaces, jnp.arange(modes.shape[1] + 1))
    return TIMES.predict(legs._replace(surfaces=surfaces), modes, keys[:5], wanted)


def _plane(like: Surfaces, depth: Scalar, slope: Vector) -> Surfaces:
    """The plane z = depth + slope·(x, y), packed in the same form as the surfaces ``like``."""
    if isinstance(like, Planes):
        normal = jnp.vstack([slope, -jnp.ones_like(depth)])
        return Planes(depth, normal, unit(normal))
    polynomial = None if like.polynomial is None else 0 * like.polynomial
    nodes = like.nodes and like.nodes._replace(size=0 * like.nodes.size)
    return replace(like, depth=depth, slope=slope, polynomial=polynomial, nodes=nodes)


def _shared(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The two error patterns (rows, 2) that an event's times have in common, and each row's event.

    The patterns are the changes in time (s) for one standard deviation of the plane's depth, and
    for one of the event's moveout. Events are numbered from 0.
    """
    patterns = [np.nan_to_num(table.get(name, np.zeros(table.rows))) for name in SHARED]
    return np.stack(patterns, 1), np.unique(table[EVENT], return_inverse=True)[1]


UNLINKED_TIMES = Kind(
    "times of unlinked events",
    positions=TIMES.positions,
    labels=("layer", "down", "up"),
    columns=(TIMES.column("time"),),
    plan=_plan,
    predict=_predict,
    shared=_shared,
    by_layer=False,
    searches=always,
    given=(
        *((name, None) for name in (*PLANE, EVENT, SHARED[0])),
        *((name, 0.0) for name in (SHARED[1], *ZERO_OFFSET)),
    ),
    recognizes=lambda table: PLANE[0] in table,
    field_orders=TIMES.field_orders,
)
