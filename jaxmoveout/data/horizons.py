"""Horizons that were picked on a time-migrated volume.

Time migration puts a point of a reflector under the place where its image ray leaves the surface,
at that ray's two-way time. An image ray leaves with no horizontal slowness (Hubral, 1977).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import (
    CROSSINGS,
    RAYS,
    Column,
    Kind,
    RoughPicks,
    Values,
    as_text,
    plan_reflections,
    through_fields,
)
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.quantities import TIME
from jaxmoveout.data.times import TIME_ERROR
from jaxmoveout.data.wells import pinched_out
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.descent import descend

MIGRATED = "migrated_t0"


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """The media and interfaces that a P wave crosses to each row's reflector, ``labels[0]``."""
    return plan_reflections(model, [labels[0], np.array("P")])


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[dict[str, AnyArray], Array]:
    """The two-way time (s) along the image ray from each (x, y) to its reflector, and a status.

    ``legs`` holds the media and interfaces that each ray crosses, and ``modes`` its wave mode in
    each. ``keys`` (2, rays) holds x and y, in km from the model's origin. With the time come the x
    and y at which each ray meets each interface, and the rays themselves.
    """
    image_ray = descend(legs, modes[0], keys, jnp.zeros_like(keys), None)
    crossings = image_ray.contacts.points[None, :, :2]
    return {
        MIGRATED: 2 * image_ray.time,
        CROSSINGS: crossings,
        RAYS: image_ray.packed(),
    }, image_ray.status


def _error(values: Values) -> np.ndarray:
    """The default standard deviation (s) of each migrated time."""
    return np.full(len(values[MIGRATED]), TIME_ERROR)


def _rough_picks(table: Table, values: Values, reflector: np.ndarray) -> RoughPicks:
    """A horizon as zero-offset P picks, from which to guess the starting shape of its reflector.

    Their one-way time is half the migrated time, and they have no slopes.
    """
    return RoughPicks(table["x"], table["y"], np.full(table.rows, "P"), ({MIGRATED: 0.5}, {}, {}))


def _doubts(model: Model, table: Table) -> list[str]:
    """A warning if any point of a horizon lies where the model has its layer pinched out.

    A pick shows that its layer is there, but a fit does not insist on that.
    """
    route = plan_reflections(model, [as_text(table["reflector"]), np.array("P")])
    as_wells = Table(well_x=table["x"], well_y=table["y"], reflector=np.asarray(route.legs))
    rows = np.flatnonzero(route.layered)
    hidden = rows[pinched_out(model, as_wells.select(rows))[0] > 0] if rows.size else rows
    return [
        f"{len(hidden)} point(s) of a horizon lie where the model has its layer pinched out, so "
        f"depths are doubtful there; the first is {table.place(row)}."
        for row in hidden[: int(MIGRATED in table)]
    ]


def _recognizes(table: Table) -> bool:
    """Whether a table may hold horizons rather than picks, which have the same keys and a mode.

    It may if it has migrated times, or none of the columns of picks.
    """
    of_picks = any(name in table for name in ("mode", "t0", *PICKS.names()))
    return any(name.endswith(MIGRATED) for name in table) or not of_picks


HORIZONS = Kind(
    "horizons",
    positions=("x", "y"),
    labels=("reflector",),
    columns=(Column(MIGRATED, TIME, _error, one_way=0.5),),
    plan=_plan,
    predict=_predict,
    rough_picks=_rough_picks,
    doubts=_doubts,
    searches=through_fields,
    recognizes=_recognizes,
    field_orders=((MIGRATED, 1),),
)
