"""Picks: zero-offset times, their slopes and NMO ellipses at CMPs.

τ0 is the one-way zero-offset time (s), and (p1, p2) its gradient with respect to the CMP's x and y
(s/km). The symmetric matrix W (s²/km²) gives the NMO velocity along a unit vector l, by
1/vnmo² = lᵀ·W·l. In this module ``values`` are a table's measured columns, by name.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import (
    CROSSINGS,
    RAYS,
    TYPICAL_SLOWNESS,
    Column,
    Kind,
    RoughPicks,
    Values,
    norm,
    plan_reflections,
)
from jaxmoveout.data.quantities import SLOWNESS, SQUARED_SLOWNESS, TIME, VELOCITY
from jaxmoveout.earth.packing import Legs, PackedModel
from jaxmoveout.moveout.picks import as_velocity, heading, trace_picks
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector, dot, entries, matvec
from jaxmoveout.rays.ray import is_straight_through_planes

ELLIPSE = ("w11", "w12", "w22")
MOVEOUT = (*ELLIPSE, "vnmo")
ZERO_OFFSET = ("tau0", "p1", "p2")


def with_line_azimuth(table: Table) -> Table:
    """The table with its ``azimuth`` copied to ``line_azimuth``, as the direction of its ``vnmo``.

    It is unchanged if it lacks ``azimuth`` or ``vnmo``, has a ``line_azimuth`` already, or has the
    columns of an NMO ellipse, to which the azimuth then belongs.
    """
    has_other_meaning = any(name in table for name in ("line_azimuth", "vfast", "vslow", *ELLIPSE))
    if "azimuth" not in table or "vnmo" not in table or has_other_meaning:
        return table
    return Table(table, line_azimuth=table["azimuth"])


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[Mapping[str, AnyArray | None], Array]:
    """Trace each row's zero-offset ray, and return the columns of picks and the ray's status.

    ``legs`` holds the media and interfaces that each ray crosses, and ``modes`` its wave mode in
    each. ``keys`` (3, rays) holds the CMP's x and y, in km from the model's origin, and the line's
    azimuth in degrees. For the unit vector l along the line, p_line = l·p and 1/vnmo² = lᵀ·W·l.

    All columns are computed, whichever are ``wanted``. With them come the x and y at which each ray
    meets each interface, and the rays themselves, from which a later search can start.
    """
    x, y, line_azimuth = keys
    picks = trace_picks(legs, modes, jnp.stack([x, y]))
    line = heading(line_azimuth)
    p1, p2 = jnp.unstack(picks.p)
    w11, w12, _, w22 = entries(picks.w)
    along = dict(p_line=dot(line, picks.p), vnmo=as_velocity(dot(line, matvec(picks.w, line))))
    columns = dict(tau0=picks.tau0, p1=p1, p2=p2, w11=w11, w12=w12, w22=w22) | along
    return columns | {CROSSINGS: picks.points[None, :, :2], RAYS: picks.rays}, picks.status


def _ellipse_size(values: Values) -> np.ndarray:
    """The size (s²/km²) of each row's NMO ellipse, which is the scale of the errors in W.

    It is the rms of W's eigenvalues. In a row with no W it is 1/vnmo², and with no vnmo either it
    is the square of `TYPICAL_SLOWNESS`.
    """
    measured = sum(np.isfinite(values[name]) for name in ("w11", "w22") if name in values)
    size = norm(values, ("w11", "w12", "w12", "w22")) / np.sqrt(np.maximum(measured, 1))
    speed = norm(values, ("vnmo",))
    fallback = np.where(speed > 0, 1 / np.maximum(speed, 1e-9), TYPICAL_SLOWNESS) ** 2
    return np.where(size > 0, size, fallback)


def _slowness(values: Values) -> np.ndarray:
    """The rms NMO slowness (s/km) of each row, which is the scale of its slopes."""
    return np.sqrt(_ellipse_size(values))


def _slope_error(values: Values) -> np.ndarray:
    """The default standard deviation (s/km) of a slope: 1 % of the length of the slope vector, and
    at least 0.1 % of the NMO slowness.
    """
    return 0.01 * np.maximum(norm(values, ("p1", "p2", "p_line")), 0.1 * _slowness(values))


def _rough_picks(table: Table, values: Values, reflector: np.ndarray) -> RoughPicks:
    """The picks' τ0 and slopes, from which to guess the starting shape of a reflector.

    Where p1 and p2 are not measured, they are taken as p_line·cos α and p_line·sin α, for the
    line's azimuth α. ``values`` and ``reflector`` are not used.
    """
    line = np.radians(np.nan_to_num(table.get("line_azimuth", np.zeros(table.rows))))
    p1, p2 = dict(p1=1.0, p_line=np.cos(line)), dict(p2=1.0, p_line=np.sin(line))
    return RoughPicks(table["x"], table["y"], table["mode"], (dict(tau0=1.0), p1, p2))


def _searches(model: PackedModel) -> bool:
    """Whether the model's zero-offset rays need aiming. Straight rays through planes do not."""
    return not is_straight_through_planes(model.media, model.interfaces)


PICKS = Kind(
    "picks",
    positions=("x", "y"),
    labels=("reflector", "mode"),
    columns=(
        Column("tau0", TIME, one_way=1.0),
        Column("p1", SLOWNESS, _slope_error, _slowness, ("p",), headings=(0,)),
        Column("p2", SLOWNESS, _slope_error, _slowness, ("p",), headings=(90,)),
        Column("w11", SQUARED_SLOWNESS, 0.02, _ellipse_size, ("w",), headings=(0,)),
        Column("w12", SQUARED_SLOWNESS, 0.02 / np.sqrt(2), _ellipse_size, ("w",), headings=(0, 90)),
        Column("w22", SQUARED_SLOWNESS, 0.02, _ellipse_size, ("w",), headings=(90,)),
        Column("p_line", SLOWNESS, _slope_error, _slowness, along_line=True),
        Column("vnmo", VELOCITY, along_line=True),
    ),
    plan=plan_reflections,
    predict=_predict,
    column_sets=((*ZERO_OFFSET, *ELLIPSE),),
    noise_example="tau0=1%,p=1%,w=2%",
    rough_picks=_rough_picks,
    searches=_searches,
)
