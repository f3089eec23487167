"""Wells: the depth of an interface under a point."""

import re

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import Column, Kind, as_text
from jaxmoveout.data.quantities import DEPTH
from jaxmoveout.earth.model import (
    Model,
    all_interfaces,
    is_open,
    named_interfaces,
    reflector_label,
    resolve,
)
from jaxmoveout.earth.packing import Legs, model_origin
from jaxmoveout.earth.routes import Route, one_leg
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector

CONTACT_TOLERANCE = 1e-6  # km: interfaces this close coincide
_SIDETRACK = re.compile(
    r"(.*?\d)[ _-]*\(?(?:(?:ST|S|T|BP)[ _-]?\d+|[A-Z]{1,2}(?:T\d)?|pilot)\)?"
    r"|(.*?)[ _-]+\(?ST[ _-]?\d+\)?",
    re.IGNORECASE,
)


def _plan(model: Model, labels: list[np.ndarray]) -> Route:
    """A route of one leg that ends on each row's interface. No ray is traced along it.

    ``labels[0]`` gives each interface, by its layer's number or by its name. The missing bottom of
    a last layer is refused.
    """
    interfaces = list(named_interfaces(model))
    numbers = {label: reflector_label(model, label) for label in set(labels[0].tolist())}
    names = [
        f"layer{n}.bottom" if n.isdecimal() else n for n in map(numbers.__getitem__, labels[0])
    ]
    if is_open(model) and interfaces[len(model.layers)] in names:
        raise InputError(f"layer{len(model.layers)} has no bottom, so that has no depth")
    return one_leg(0, [interfaces.index(resolve(model, name, interfaces)) for name in names], 0)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[dict[str, AnyArray], Array]:
    """The depth (km) of each row's interface under its well, and a status that is always ok.

    The interface is the last of each row's ``legs``. ``keys`` (2, rows) holds the wells' x and y,
    in km from the model's origin.
    """
    return {"depth": legs.surface(-1).depth_at(keys)}, jnp.zeros(keys.shape[1], jnp.int32)


def depths_under(model: Model, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The depths (layers + 1, points) in km of the surface and of each layer's bottom, at points in
    survey coordinates. A bottom keeps its own depth where its layer is pinched out.
    """
    east, north = np.asarray(model_origin(model))
    stack = all_interfaces(model)[: len(model.layers) + 1]
    return np.array([interface_depth(interface, x - east, y - north) for interface in stack])


def pinched_out(model: Model, wells: Table) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows of a wells table whose layer is pinched out at the well.

    A layer is pinched out where its bottom lies above the bottom of an earlier layer. Returns two
    arrays (rows,). The first is the height (km) of the row's interface above the deepest earlier
    bottom, or zero if it is not above it. The second is the number of the bottom that the well
    meets instead, or else the row's own. Only a layer's bottom can be hidden in this way.
    """
    reflector = np.asarray(_plan(model, [as_text(wells["reflector"])]).reflector)
    gap, seen = np.zeros(wells.rows), reflector.copy()
    if (rows := np.flatnonzero(reflector <= len(model.layers))).size:
        depths = depths_under(model, wells["well_x"][rows], wells["well_y"][rows])
        number, columns = np.arange(len(depths))[:, None], np.arange(len(rows))
        down_to_reflector = np.where((number > 0) & (number <= reflector[rows]), depths, -np.inf)
        seen[rows] = down_to_reflector.argmax(0)
        gap[rows] = depths[seen[rows], columns] - depths[reflector[rows], columns]
    return np.where(gap > CONTACT_TOLERANCE, gap, 0), seen


def parent_names(names: np.ndarray) -> np.ndarray:
    """Well names without the ending of a sidetrack, as in 15/9-19 BT2, Auk-1 ST-1 or Auk-1A.

    Names that differ only in case take their first spelling.
    """
    spellings: dict[str, str] = {}
    parents = {}
    for name in dict.fromkeys(names.tolist()):
        match = _SIDETRACK.fullmatch(name)
        parent = (match[1] or match[2]) if match else name
        parents[name] = spellings.setdefault(parent.upper(), parent)
    return np.array([parents[name] for name in names.tolist()], str)


def connected_groups(*labels: np.ndarray) -> np.ndarray:
    """Group the rows that are connected, directly or through others, by an equal value in any of
    these label columns. It returns, for each row, the index of the first row of its group.
    """
    first = np.arange(len(labels[0]))
    codes = [np.unique(column, return_inverse=True)[1] for column in labels]
    while True:
        before = first
        for code in codes:
            least = np.full(len(first), len(first))
            np.minimum.at(least, code, first)
            first = least[code]
        if (first == before).all():
            return first


def _doubts(model: Model, table: Table) -> list[str]:
    """Warnings for well tops that lie above the surface, or where their layer is pinched out.

    Where a layer is pinched out, its bottom is hidden above an earlier one, and the prediction is
    still its own depth. If it were the earlier bottom's depth, a fit to the well could not pull
    down a layer that starts pinched out.
    """
    gap, seen = pinched_out(model, table)
    surface = depths_under(model, table["well_x"], table["well_y"])[0]
    above = np.flatnonzero(np.asarray(table.get("depth", np.nan), float) < surface)
    return [
        f"{len(above)} well top(s) lie above the surface; the first is {table.place(row)}. If "
        "these are elevations, head their column 'elevation'."
        for row in above[:1]
    ] + [
        f"{np.count_nonzero(gap)} well top(s) belong to a layer that is pinched out there, and are "
        f"predicted on the hidden part of its bottom; the first is {table.place(row)}, where a "
        f"well would meet it at the depth of reflector {seen[row]}."
        for row in np.flatnonzero(gap)[:1]
    ]


WELLS = Kind(
    "wells",
    ("well_x", "well_y"),
    ("reflector",),
    (Column("depth", DEPTH),),
    _plan,
    _predict,
    doubts=_doubts,
)
