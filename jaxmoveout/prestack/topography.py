"""Sources and receivers at their elevations.

Rays start from a smooth surface through the stations. What that surface leaves of each elevation
is taken out of the trace as a vertical static, with the velocity of the start's first layer.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.earth.interfaces import Plane, Spline, SplineSpacing
from jaxmoveout.earth.model import Layer, Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.earth.unbuilt import with_all_bottoms
from jaxmoveout.gathers.conditioning import band_of, delayed
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.lazy import LazyGathers, position_of
from jaxmoveout.inverse.bottoms import spline_through
from jaxmoveout.prestack.recording import Some, evenly, geometry_of, places_of
from jaxmoveout.prestack.reflectors import surface_depth, vertical_speed

MOST_SAMPLED = 300  # gathers whose stations give the surface
CELLS_IN_SPREAD, MOST_CELLS = 10, 60  # of the surface, in the longest offset and along the survey
LEVEL = 1 / 20  # of a period: relief that delays a trace by less needs no spline


def with_surface(model: Model, gathers: Sequence[Gather]) -> tuple[Model, list[str]]:
    """With a surface through the stations, unless it has one; and what to say of that."""
    if all(one.elevations is None for one in Some(gathers, evenly(len(gathers), 5))):
        return model, []
    sampled = Some(gathers, evenly(len(gathers), MOST_SAMPLED))
    some = [replace(one, data=one.data[:, :0]) for one in sampled if one.elevations is not None]
    places = _ends(some).reshape(-1, 2).T - np.asarray(model_origin(model))
    points = np.vstack(
        [places, -np.concatenate([np.asarray(one.elevations) for one in some]).ravel()]
    )
    points = points[:, np.isfinite(points[2])]
    speed, period = (
        float(vertical_speed(model.layers[0], points[2].mean())),
        band_of(gathers).period,
    )
    surface, notes = model.surface, []
    if surface is None:
        surface = Plane(round(float(points[2].mean()), 6))
        if np.ptp(points[2]) > LEVEL * period * speed:
            spread = max(one.distance.max() for one in some)
            spacing = max(spread / CELLS_IN_SPREAD, np.ptp(points[:2], axis=1).max() / MOST_CELLS)
            blank = Model([Layer(model.layers[0].medium, SplineSpacing(float(f"{spacing:.2g}")))])
            nodes = with_all_bottoms(blank, points[:2]).layers[0].bottom
            assert isinstance(nodes, Spline)
            surface = spline_through(nodes, points)
        notes.append(
            f"Sources and receivers stand at their elevations, {-1000 * points[2].max():.0f} to "
            f"{-1000 * points[2].min():.0f} m, and depths count from an elevation of zero."
        )
    left = np.sqrt(np.mean((points[2] - interface_depth(surface, *points[:2])) ** 2))
    if left > period * speed:
        raise InputError(
            f"the elevations of sources and receivers lie {1000 * left:.0f} m rms off the model's "
            'surface; correct the traces to one datum, and say `headers={"selev": 0, "gelev": 0}`'
        )
    return replace(model, surface=surface), notes


class OnSurface(LazyGathers):
    """Gathers as if recorded on a model's surface; or on a ``level`` through it at each CMP."""

    def __init__(self, model: Model, gathers: Sequence[Gather], level: bool = False) -> None:
        self._model, self._gathers, self._level = model, gathers, level

    def __len__(self) -> int:
        return len(self._gathers)

    def position(self, index: int) -> tuple[float, float]:
        return position_of(self._gathers, index)

    def _gather(self, index: int) -> Gather:
        gather, model = self._gathers[index], self._model
        if model.surface is None:
            return gather
        ends = _ends([gather])
        depth, late = surface_depth(model, ends), relief_times(model, ends) * self._level
        if gather.elevations is not None:
            height = np.nan_to_num(gather.elevations + depth)
            late += (height / vertical_speed(model.layers[0], depth)).sum(1)
        return replace(gather, data=delayed(gather.data, -late / gather.dt), elevations=None)


def relief_times(model: Model, ends: np.ndarray) -> np.ndarray:
    """How much later (s) traces are than if their sources and receivers (traces, 2, 2) stood level
    with their midpoints.
    """
    level = surface_depth(model, ends.mean(1))
    return (2 * level - surface_depth(model, ends).sum(1)) / vertical_speed(model.layers[0], level)


def ends_of(rays: Table) -> np.ndarray:
    return np.stack([rays[name] for name in ("sx", "sy", "rx", "ry")], 1).reshape(-1, 2, 2)


def _ends(gathers: Sequence[Gather]) -> np.ndarray:
    midpoint, offset = map(np.vstack, zip(*geometry_of(gathers, places_of(gathers)), strict=True))
    return np.stack([midpoint - offset / 2, midpoint + offset / 2], 1)
