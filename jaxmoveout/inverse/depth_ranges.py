"""How deep each layer of a start lies, roughly, so that the nodes of its fields can cover it.

A start is the model from which a fit sets out. A field is a 3D spline that varies one rock
parameter within a layer. An unlinked event is a reflection that belongs to no interface.
"""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.horizons import MIGRATED
from jaxmoveout.data.kind import as_text
from jaxmoveout.data.registry import kind_of
from jaxmoveout.data.unlinked import UNLINKED
from jaxmoveout.data.unlinked_times import UNLINKED_TIMES
from jaxmoveout.data.wells import WELLS
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, named_interfaces
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import node_positions
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.inverse.survey import midpoints
from jaxmoveout.media.packing import local_stiffness, local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.parameters.constraints import ResolvedConstraints

MEAN_DEPTH_POINTS = 48  # in a spline's mean depth; each is an entry in every row of its prior
SHALLOWEST = 0.01  # km under the surface, for a prior to scale with depth
MARGIN = 0.15  # of a depth, for what the start has wrong
DEFAULT_THICKNESS = 1.0  # km: the thickness of a layer whose bottom no datum tells of
NEAR_OFFSETS = 0.25  # the part of an event's times that stands for zero offset


def interface_ranges(depths: np.ndarray) -> np.ndarray:
    """The least and the greatest depth (layers + 1, 2) in km of the surface and of each bottom.

    ``depths`` (layers + 1, 3) holds their least, middling and greatest depths, from `rough_depths`.
    Each end of a bottom's range is moved outwards by the fraction `MARGIN` of its depth.
    """
    ranges = depths[:, ::2].copy()
    ranges[1:] += MARGIN * np.abs(ranges[1:]) * [-1, 1]
    return ranges


def with_mean_depths(
    resolved: ResolvedConstraints, tables: Sequence[Table], rough: np.ndarray
) -> ResolvedConstraints:
    """The constraints with the starting depths (km) by which priors on the shapes of splines are
    scaled. ``rough`` holds the start's `rough_depths`.

    A spline with a prior on curvature gets ``mean_depths``: its nodes nearest the data, their mean
    depth, and the depth of the surface. A layer whose bottom has data other than well tops gets
    ``middle_depths``: the depth of its middle.

    A spline's mean is taken under the data. Elsewhere a fit could deepen it at no cost, only to
    loosen its prior.
    """
    model, means, middles = resolved.model, {}, {}
    for n, layer in enumerate(model.layers, 1):
        if any(table.rows and kind_of(table) is not WELLS for table in _of_reflector(tables, n)):
            middles[f"layer{n}"] = float(rough[n - 1 : n + 1, 1].mean())
        if f"layer{n}.bottom" not in resolved.smoothing or not isinstance(layer.bottom, Spline):
            continue
        data_points = [midpoints(table) for table in _of_reflector(tables, n) if table.rows]
        nodes = node_positions(layer.bottom)
        points = np.hstack(data_points) - np.asarray(model_origin(model)) if data_points else nodes
        points = points[:, np.linspace(0, points.shape[1] - 1, MEAN_DEPTH_POINTS).astype(int)]
        near = np.unique(((points[:, :, None] - nodes[:, None]) ** 2).sum(0).argmin(1))
        written = float(np.ravel(np.asarray(layer.bottom.spline))[near].mean())
        depth = rough[n, 1] if n - 1 in resolved.unbuilt else written
        surface = rough[0, 1]
        if depth - surface > SHALLOWEST:
            means[f"layer{n}.bottom"] = near, float(depth), float(surface)
    return resolved._replace(mean_depths=means, middle_depths=middles)


def rough_depths(model: Model, tables: Sequence[Table], lit: np.ndarray) -> np.ndarray:
    """The least, a middling and the greatest depth (layers + 1, 3) in km of the surface and of each
    bottom, under the map points ``lit`` (2, n).

    A bottom may end up where it is written, where wells meet it, or where its times put it down
    vertical rays. A last layer with no bottom reaches the deepest receiver or unlinked event.
    """
    surface, *bottoms = list(named_interfaces(model).values())[: len(model.layers) + 1]
    assert surface is not None
    ranges = [np.percentile(interface_depth(surface, *lit), [0, 50, 100])]
    time_above = 0.0  # the one-way vertical time to the top of the layer
    for n, (layer, bottom) in enumerate(zip(model.layers, bottoms, strict=True), 1):
        top, vp0, kz = ranges[-1][1], local_vp0(layer.medium), float(number(layer, "kz"))
        speed = max(vp0 + kz * (top - number(layer, "datum")), vp0 / 2)
        vp_over_vs = vp0 / (float(np.sqrt(local_stiffness(layer.medium)[3, 3])) or vp0)
        of_bottom = _of_reflector(tables, n)
        is_open = n == len(model.layers) and bottom is None
        events = [
            table for table in tables if is_open and kind_of(table) in (UNLINKED, UNLINKED_TIMES)
        ]
        times = [
            _vertical_times(table, speed, vp_over_vs) - time_above for table in of_bottom + events
        ]
        # Down a vertical ray through v = speed + kz·(z − top).
        estimates = [top + speed * (np.expm1(kz * time) / kz if kz else time) for time in times]
        estimates += [table["depth"] for table in of_bottom if "depth" in table]
        estimates += [] if bottom is None else [np.asarray(interface_depth(bottom, *lit))]
        if is_open:
            estimates += [np.max(table["rz"], keepdims=True) for table in tables if "rz" in table]
        known = [z[np.isfinite(z)] for z in estimates if np.isfinite(z).any()]
        spreads = np.array(
            [np.percentile(z, [1, 50, 99]) for z in known or [top + DEFAULT_THICKNESS]]
        )
        ranges.append(
            np.maximum([spreads[:, 0].min(), spreads[0, 1], spreads[:, 2].max()], ranges[-1])
        )
        time_above += (ranges[-1][1] - top) / (speed + max(kz, 0) * (ranges[-1][1] - top) / 2)
    return np.array(ranges)


def _of_reflector(tables: Sequence[Table], number: int) -> list[Table]:
    """The rows of one reflector, from each table that names reflectors."""
    named = [table for table in tables if "reflector" in table]
    return [table.select(as_text(table["reflector"]) == str(number)) for table in named]


def _vertical_times(rows: Table, speed: float, vp_over_vs: float) -> np.ndarray:
    """Rough one-way vertical P times (s) from a table's reflections, whatever their kind.

    A shear leg takes ``vp_over_vs`` times as long. Traveltimes are corrected for hyperbolic moveout
    at the P velocity ``speed`` (km/s), and only their near offsets count. Unlinked events give
    their latest time alone.
    """

    def slowness(mode: str) -> np.ndarray:
        return np.where(as_text(rows[mode]) == "P", 1.0, vp_over_vs)

    if MIGRATED in rows:
        return rows[MIGRATED] / 2
    if "reflector" not in rows:
        return np.nanmax(rows["t0" if "t0" in rows else "event_t0"], keepdims=True) / 2
    if "tau0" in rows:
        return rows["tau0"] / slowness("mode")
    if "time" not in rows or not rows.rows:
        return np.zeros(0)
    down, up = slowness("down"), slowness("up")
    offset = np.hypot(rows["rx"] - rows["sx"], rows["ry"] - rows["sy"])
    vertical = np.sqrt(np.maximum(rows["time"] ** 2 - down * up * (offset / speed) ** 2, 0))
    return (vertical / (down + up))[offset <= np.quantile(offset, NEAR_OFFSETS)]
