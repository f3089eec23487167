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
from jaxmoveout.gathers.conditioning import band_of, delayed_traces
from jaxmoveout.gathers.gather import Gather, LazyGathers, position_of
from jaxmoveout.inverse.bottoms import spline_through
from jaxmoveout.prestack.recording import GatherSubset, even_indices, geometry_of, places_of
from jaxmoveout.prestack.reflectors import surface_depth, vertical_speed

MOST_SAMPLED = 300  # gathers whose stations give the surface
CELLS_IN_SPREAD, MOST_CELLS = 10, 60  # of the surface, in the longest offset and along the survey
NEGLIGIBLE_RELIEF = 1 / 20  # of a period: relief that delays a trace by less needs no spline


def with_surface(model: Model, gathers: Sequence[Gather]) -> tuple[Model, list[str]]:
    """The model with a surface through the stations' elevations, unless it has one; and a note.

    The surface is a level plane, or a spline if the relief matters. Gathers with no elevations
    leave the model as it is. It raises `InputError` if the stations lie more than a wavelength
    (rms) off the surface.
    """
    if all(
        gather.elevations is None for gather in GatherSubset(gathers, even_indices(len(gathers), 5))
    ):
        return model, []
    sampled = GatherSubset(gathers, even_indices(len(gathers), MOST_SAMPLED))
    stations = [
        replace(gather, data=gather.data[:, :0])
        for gather in sampled
        if gather.elevations is not None
    ]
    places = _ends(stations).reshape(-1, 2).T - np.asarray(model_origin(model))
    points = np.vstack(
        [places, -np.concatenate([np.asarray(gather.elevations) for gather in stations]).ravel()]
    )
    points = points[:, np.isfinite(points[2])]
    velocity = float(vertical_speed(model.layers[0], points[2].mean()))
    period = band_of(gathers).period
    surface, notes = model.surface, []
    if surface is None:
        surface = Plane(round(float(points[2].mean()), 6))
        if np.ptp(points[2]) > NEGLIGIBLE_RELIEF * period * velocity:
            spread = max(gather.distance.max() for gather in stations)
            spacing = max(spread / CELLS_IN_SPREAD, np.ptp(points[:2], axis=1).max() / MOST_CELLS)
            blank = Model([Layer(model.layers[0].medium, SplineSpacing(float(f"{spacing:.2g}")))])
            nodes = with_all_bottoms(blank, points[:2]).layers[0].bottom
            assert isinstance(nodes, Spline)
            surface = spline_through(nodes, points)
        notes.append(
            f"Sources and receivers stand at their elevations, {-1000 * points[2].max():.0f} to "
            f"{-1000 * points[2].min():.0f} m, and depths count from an elevation of zero."
        )
    rms_misfit = np.sqrt(np.mean((points[2] - interface_depth(surface, *points[:2])) ** 2))
    if rms_misfit > period * velocity:
        raise InputError(
            f"the elevations of sources and receivers lie {1000 * rms_misfit:.0f} m rms off "
            "the model's surface; correct the traces to one datum, and say "
            '`headers={"selev": 0, "gelev": 0}`'
        )
    return replace(model, surface=surface), notes


class OnSurface(LazyGathers):
    """Gathers with vertical statics applied, as if they were recorded on the model's surface.

    With ``level``, the datum is instead horizontal, at the surface's depth under each midpoint.
    """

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
        depth, static = surface_depth(model, ends), relief_times(model, ends) * self._level
        if gather.elevations is not None:
            height = np.nan_to_num(gather.elevations + depth)
            static += (height / vertical_speed(model.layers[0], depth)).sum(1)
        return replace(
            gather, data=delayed_traces(gather.data, -static / gather.dt), elevations=None
        )


def relief_times(model: Model, ends: np.ndarray) -> np.ndarray:
    """The delay in s that relief gives each trace, against a level datum at its midpoint.

    ``ends`` (traces, 2, 2) holds the x and y of each source and receiver.
    """
    level = surface_depth(model, ends.mean(1))
    return (2 * level - surface_depth(model, ends).sum(1)) / vertical_speed(model.layers[0], level)


def ends_of(rays: Table) -> np.ndarray:
    """The x and y of each row's source and receiver, (rows, 2, 2) in km."""
    return np.stack([rays[name] for name in ("sx", "sy", "rx", "ry")], 1).reshape(-1, 2, 2)


def _ends(gathers: Sequence[Gather]) -> np.ndarray:
    """The x and y of each trace's source and receiver, (traces, 2, 2) in km."""
    midpoint, offset = map(np.vstack, zip(*geometry_of(gathers, places_of(gathers)), strict=True))
    return np.stack([midpoint - offset / 2, midpoint + offset / 2], 1)
