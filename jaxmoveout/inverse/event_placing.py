"""The dips and the layers of unlinked events, which velocity functions do not state.

An unlinked event is a stacking-velocity pick that belongs to no interface of the model. Its
zero-offset ray is traced down until half of its t0 has passed. Dip raises a stacking velocity, by
15 % at 30°. So an event is taken to lie along the layering: its slope is between those of the top
and the bottom of its layer, in proportion to its depth.

Many picks are reflections from the model's own interfaces. The NMO velocity has a kink there, as a
function of time, at which a fit would stall. So after a first fit each event keeps to its layer,
and one just under an interface counts as that interface's reflection.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.data.rows import plan_rows
from jaxmoveout.data.unlinked import LAST_LAYER, UNLINKED, descent_of
from jaxmoveout.earth.interfaces import Plane
from jaxmoveout.earth.model import UNREACHED_DEPTH, Model, all_interfaces, is_open
from jaxmoveout.earth.packing import Legs, pack_model
from jaxmoveout.earth.surfaces import broadcast_interface
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.parameters.naming import flatten
from jaxmoveout.rays.batches import trace_rays

ASSUMED = "slope_is_assumed"  # the column that marks the rows whose slopes come from the model
# s, two-way, or about one period: an event this soon after an interface is its reflection
INTERFACE_WINDOW = 0.02
# If a smaller fraction of the events change their layer, that is not worth another fit.
LEAST_MOVED_FRACTION = 0.02
MOST_NEWTON_STEPS = 8
SLOPE_STEP = 1e-4  # s/km: a change of slope, for finite differences
LEAST_SPREADING = 0.1  # a fraction of the spreading in flat layers: rays with less are focused
DIP_TOLERANCE = 2e-3  # in the sine of a dip, which changes a velocity by 0.1 % at 30°
NOTE = "The events of {} state no dip, so they are taken to lie along the layering."


def with_placed_events(setup: Setup, x: np.ndarray, is_fitted: bool = True) -> Setup | None:
    """The setup with the slopes and layers that the model at x gives its unlinked events, or None
    if they hardly change.

    x is the vector of free parameters. Slopes that a table states are kept. Layers are assigned
    only if x ``is_fitted``: a start is too rough to say where an event is.
    """
    revised = None
    for index, dataset in enumerate(setup.datasets):
        if dataset.kind is not UNLINKED:
            continue
        model, table = setup.parameters.model(x), dataset.table
        notes = setup.assumptions if revised is None else revised.assumptions
        has_changed = False
        if not _is_level(model):
            stated = np.isfinite(table.get("p1", np.nan)) | np.isfinite(table.get("p2", np.nan))
            assumed = np.broadcast_to(table.get(ASSUMED, ~stated), table.rows)
            slopes, change = _along_layering(model, table, assumed)
            has_changed = change > DIP_TOLERANCE
            if has_changed:
                table = Table(table, p1=slopes[0], p2=slopes[1], **{ASSUMED: assumed})
                notes = list(dict.fromkeys([*notes, NOTE.format(table.source)]))
        if is_fitted and (count := len(model.layers)) > 1:
            layers = _layers(model, table)
            has_changed |= bool(
                np.mean(layers != table.get(LAST_LAYER, count)) > LEAST_MOVED_FRACTION
            )
            table = Table(table, **{LAST_LAYER: layers})
        if has_changed:
            revised = (revised or setup).with_keys(index, table)._replace(assumptions=notes)
    return revised


def _layers(model: Model, table: Table) -> np.ndarray:
    """The number, from 1, of the layer that each event's ray is in at `INTERFACE_WINDOW` before the
    event's t0, or at t0/2 if that is later. An event with no ray gets the last layer.
    """
    before = np.maximum(table["t0"] - INTERFACE_WINDOW, table["t0"] / 2)
    layers = event_planes(model, Table(table, t0=before, **{LAST_LAYER: np.nan}))[2]
    return np.where(layers > 0, layers, len(model.layers))


def event_planes(model: Model, events: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the rays of unlinked events end: each one's point (3, rows) in km and in survey
    coordinates, the slopes ∂z/∂x and ∂z/∂y (2, rows) of the plane that is normal to its slowness
    there, and the number of its layer, which is 0 if it has no ray.
    """
    rows = plan_rows(model, events)
    found = trace_rays(_end, pack_model(model), rows.route, rows.keys)
    point, slowness, layer, status = map(np.asarray, found)
    has_ray = (status == 0) & (slowness[2] != 0)
    point = point + np.r_[rows.origin, 0][:, None]
    return point, -slowness[:2] / np.where(has_ray, slowness[2], 1), layer * has_ray


def _is_level(model: Model) -> bool:
    """Whether the surface and all bottoms are horizontal planes."""

    def is_level(interface: object) -> bool:
        return isinstance(interface, Plane) and not flatten(interface)[1][1:2].any()

    return all(map(is_level, all_interfaces(model)[: len(model.layers) + 1]))


def _along_layering(model: Model, table: Table, assumed: np.ndarray) -> tuple[np.ndarray, float]:
    """The time slopes (2, rows) in s/km that make the ``assumed`` events dip with the layering, and
    the rms change in the sine of the dip that they bring.

    Newton's method turns each ray until its slowness at the event is normal to the layering there.
    Events outside the mask ``assumed`` keep their slopes.
    """
    rows, packed = plan_rows(model, table), pack_model(model)
    keys, size = np.array(rows.keys), np.ones(table.rows)
    slopes = traced = old = keys[3:5].copy()

    def shot(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Trace the rays with these slopes. It returns the horizontal slowness that the layering
        asks for at each event minus the ray's own, the slowness's size, and a status.
        """
        keys[3:5] = slopes
        point, slowness, _, status = map(np.asarray, trace_rays(_end, packed, rows.route, keys))
        dip = _layering(model, point)
        size = np.linalg.norm(slowness, axis=0)
        return size * dip / np.sqrt(1 + (dip**2).sum(0)) - slowness[:2], size, status

    for _ in range(MOST_NEWTON_STEPS):
        mismatch, new_size, status = shot(slopes)
        has_ray = assumed & (status == 0)
        size, traced = np.where(has_ray, new_size, size), np.where(has_ray, slopes, traced)
        if (np.abs(mismatch / size) < DIP_TOLERANCE / 4)[:, has_ray].all() and (
            has_ray == assumed
        ).all():
            break
        jacobian = (
            np.array([mismatch - shot(slopes + SLOPE_STEP * e[:, None])[0] for e in np.eye(2)]).T
            / SLOPE_STEP
        )
        # Where a syncline focuses the rays, the step of flat layers is taken instead.
        jacobian[~(has_ray & (np.linalg.det(np.nan_to_num(jacobian)) > LEAST_SPREADING))] = np.eye(
            2
        )
        step = np.linalg.solve(jacobian, mismatch.T[..., None])[..., 0].T
        # A ray that is lost goes half way back to the last that was not.
        slopes = np.where(has_ray, slopes + step, (slopes + traced) / 2)
    return traced, float(np.sqrt((((traced - old) / size) ** 2).sum(0).mean()))


def _layering(model: Model, point: np.ndarray) -> np.ndarray:
    """The slopes ∂z/∂x and ∂z/∂y (2, n) of the layering at points (3, n).

    They are interpolated in depth between the top and the bottom of each point's layer. Under the
    last bottom they are that bottom's.
    """
    stack = all_interfaces(model)[: len(model.layers) + 1 - is_open(model)]
    above = broadcast_interface(stack[0], point.shape[1]).at(point[:2])
    depth, slope = np.asarray(above.depth), np.asarray(above.slope)
    layering = slope
    for bottom in stack[1:]:
        below = broadcast_interface(bottom, point.shape[1]).at(point[:2])
        thickness = np.asarray(below.depth) - depth
        share = np.clip((point[2] - depth) / np.clip(thickness, 1e-9, UNREACHED_DEPTH), 0, 1)
        layering = np.where(
            (thickness > 0) & (share > 0), slope + share * (below.slope - slope), layering
        )
        depth, slope = depth + np.maximum(thickness, 0), np.where(thickness > 0, below.slope, slope)
    return layering


def _end(legs: Legs, modes: Array, keys: Vector) -> tuple[Array, Array, Array, Array]:
    """Trace each event's zero-offset ray down until half of its t0 has passed. It returns the end
    point (3, rays) in km, the slowness there in s/km, the number of its layer from 1, and the
    status.

    ``legs`` and ``modes`` hold the layers and the wave modes along each ray. The rows of ``keys``
    are x, y, t0, p1, p2, the line's azimuth and the last layer that the ray may enter.
    """
    found = descent_of(legs, modes, keys)
    layer = (found.present * (1 + jnp.arange(len(found.present)))[:, None]).max(0)
    return jnp.asarray(found.contacts.points[-1]), jnp.asarray(found.foot), layer, found.status
