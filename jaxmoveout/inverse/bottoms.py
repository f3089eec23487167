"""First guesses at the bottoms that a start leaves out, from the data's times and slopes.

A bottom is the interface under a layer. The vector x holds a model's free parameters, each divided
by its natural scale. Arrays have one row for each of several fits, and the data are (fits, data). A
pick is a one-way zero-offset time τ0 (s) with its slopes p1 and p2 (s/km).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kind import as_text
from jaxmoveout.data.registry import KINDS
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.interfaces import Interface, Plane, Spline, table_of
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.earth.splines import curvature_stencils, spline_axes, spline_stencils
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.system import System
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.rebuild import continuation_keys, fit_interface
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.pytree import joined, take
from jaxmoveout.numerics.sparse import solve_sparse, sparse_rows
from jaxmoveout.parameters.naming import owner, role_of
from jaxmoveout.parameters.slots import for_each_fit
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.descent import RayEnd, continue_down

# How far a first guess trusts a reflection point's depth (km) and slope, and its own smoothness.
DEPTH_ERROR, SLOPE_ERROR, CURVATURE = 0.02, 0.01, 0.2


class BottomPicks(NamedTuple):
    """The zero-offset picks from which bottoms are guessed, as references into the data.

    Each ray's τ0, p1 and p2 are ``factor`` times the data at ``places``, both (3, rays).
    """

    route: Route
    positions: np.ndarray
    places: np.ndarray
    factor: np.ndarray

    def guess(self, system: System, x: np.ndarray, observed: np.ndarray, layer: int) -> np.ndarray:
        """x (fits, free) with the bottom of one ``layer``, counted from 0, fitted to its picks.

        Each pick is map-migrated: its zero-offset ray is traced down through the fit's own layers
        until τ0 has passed. The bottom is NaN if no pick has a ray.
        """
        parameters, fits = system.parameters, len(x)
        model = parameters.layout.unflatten(parameters.numbers)
        prefix = f"layer{layer + 1}.bottom."
        picks = take(self, np.flatnonzero(self.route.reflector == layer + 1))
        route, count = for_each_fit(picks.route, fits), len(picks.route.legs)
        measured = np.moveaxis(observed[:, picks.places] * picks.factor, 0, -1).reshape(3, -1)
        measured = np.concatenate([picks.positions.repeat(fits, -1), measured])
        keys = continuation_keys(model, take(picks.route, np.arange(count).repeat(fits)), measured)
        assert system.slots is not None
        packed = system.slots.filled(np.array([parameters.all_numbers(fit) for fit in x]))
        feet = trace_rays(continue_down, packed, route, keys, system.long_job)

        values, rays = np.array(parameters.values(x)), np.arange(padded_count(count))
        places = {name: k for k, name in enumerate(parameters.names) if name.startswith(prefix)}
        for fit in range(fits):
            foot, bottom = take(feet, rays % count * fits + fit), model.layers[layer].bottom
            if isinstance(bottom, Spline):
                has_slope = np.abs(picks.factor[1:]).sum(0) > 0
                built: Interface = _spline_of(bottom, take(foot, rays[:count]), has_slope)
            else:
                built = fit_interface(bottom, foot, 1.0 * (rays < count))
            fitted = _numbers(bottom, built)
            values[fit, list(places.values())] = [fitted[n.removeprefix(prefix)] for n in places]
        return np.asarray(parameters.coordinates(values))


class Bottoms(NamedTuple):
    """Builds bottoms from picks.

    Attributes:
        unbuilt: The layers, counted from 0, whose bottoms must be built.
        slowdown, tries: A layer too fast for its slopes has no rays, so it is slowed by this
            factor, in so many tries.
    """

    picks: BottomPicks | None
    unbuilt: Sequence[int]
    slowdown: float = 0.8
    tries: int = 6

    @staticmethod
    def of(setup: Setup, unbuilt: Sequence[int]) -> "Bottoms":
        """The builder of a problem's ``unbuilt`` bottoms. Each must have times to build it from."""
        if not setup.layers or setup.system.rebuilds:
            return Bottoms(None, ())
        picks = _find_picks(setup)
        without_times = [k for k in unbuilt if not picks or k + 1 not in picks.route.reflector]
        for index in without_times[:1]:
            raise InputError(
                f"layer{index + 1}.bottom is left out, and no time from reflector {index + 1} "
                "is there to build it; write it in the model"
            )
        return Bottoms(picks, unbuilt)

    def built(self, system: System, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """x (fits, free) with each missing bottom estimated by map migration of its picks in the
        ``observed`` data, from the top down.
        """
        for index in self.unbuilt:
            x = self.guessed(system, x, observed, index)
        return x

    def guessed(self, system: System, x: np.ndarray, data: np.ndarray, index: int) -> np.ndarray:
        """x (fits, free) with the bottom of layer ``index``, counted from 0, estimated by map
        migration of its picks in the ``data``. A bottom that is held or has no picks stays as it
        is.

        In a fit whose picks have no rays, the layer's velocities are multiplied by ``slowdown``
        until they have, and the x that is returned keeps the lower velocities. If all ``tries``
        fail, that fit's x is unchanged.
        """
        layer, names = f"layer{index + 1}", system.parameters.names
        bottom = np.array([name.startswith(f"{layer}.bottom.") for name in names])
        powers = np.array([role_of(name).speed_power * (owner(name) == layer) for name in names])
        x, trial = x.copy(), x.copy()
        waiting = np.arange(len(x) if bottom.any() else 0)  # the fits that have no guess yet
        for _ in range(self.tries):
            if not (waiting.size and self.picks and index + 1 in self.picks.route.reflector):
                break
            with np.errstate(all="ignore"):
                guess = self.picks.guess(system, trial[waiting], data[waiting], index)
            guess = np.where(bottom, guess, trial[waiting])
            found = np.isfinite(guess).all(1)
            x[waiting[found]] = guess[found]
            trial, waiting = trial * self.slowdown**powers, waiting[~found]
        return x


def _find_picks(setup: Setup) -> BottomPicks | None:
    """The picks from which to guess a problem's bottoms, or None if its tables give none.

    Each bottom takes its picks from the first kind of table that has any for it.
    """
    found, firsts = list[tuple[np.ndarray, ...]](), np.cumsum([0, *setup.system.sizes])
    for kind in KINDS:
        covered = [bottom for columns in found for bottom in np.unique(columns[0])]
        for dataset, first in zip(setup.datasets, firsts, strict=False):
            if dataset.kind == kind and kind.rough_picks and isinstance(dataset.source, Rows):
                bottom = np.asarray(dataset.source.route.reflector)
                rough = kind.rough_picks(dataset.table, dataset.values, bottom)
                places, factor = _in_data(dataset, rough.terms)
                wanted = (bottom <= setup.layers) & ~np.isin(bottom, covered) & (factor[0] > 0)
                rays = as_text(dataset.table[kind.labels[0]]), rough.mode, 1.0 * np.array(rough[:2])
                found.append(take((bottom, *rays, first + places, factor), np.flatnonzero(wanted)))
    if not sum(columns[0].size for columns in found):
        return None
    _, event, mode, *rest = joined(found, -1)
    return BottomPicks(plan_route(setup.resolved.model, event, [mode], event.shape), *rest)


def _in_data(dataset: Dataset, terms: Sequence[Mapping]) -> tuple[np.ndarray, np.ndarray]:
    """Where to read each row's τ0, p1 and p2: an index into the table's data, which run column by
    column, and a factor on that datum. Both are (3, rows).

    ``terms`` has a mapping for each of the three, from the columns that can give it to their
    factors. The first column that is measured in a row counts. With none, the factor is zero.
    """
    count, values = dataset.table.rows, dataset.values
    places, factor = np.zeros((3, count), int), np.zeros((3, count))
    for k, factors in enumerate(terms):
        for column in reversed([column for column in factors if column in values]):
            rows = np.flatnonzero(np.isfinite(values[column]))
            places[k, rows] = dataset.columns.index(column) * count + rows
            factor[k, rows] = np.broadcast_to(factors[column], count)[rows]
    return places, factor


def _numbers(written: Interface, fitted: Interface) -> dict[str, float]:
    """The numbers of a ``fitted`` interface, by keys such as ``dip`` or ``spline[0][1]``.

    A plane's azimuth is kept within 90° of the ``written`` one, with a negative dip if need be.
    """
    if not isinstance(fitted, Plane):
        field, table = type(fitted).__name__.lower(), np.asarray(table_of(fitted))
        return {f"{field}[{i}][{j}]": value for (i, j), value in np.ndenumerate(table)}
    depth, dip, azimuth = (float(number(fitted, name)) for name in ("depth", "dip", "azimuth"))
    # Should the azimuth be held, the dip to start from is the one along it.
    if np.cos(np.radians(azimuth - number(written, "azimuth"))) < 0:
        dip, azimuth = -dip, azimuth + 180
    return dict(depth=depth, dip=dip, azimuth=azimuth)


def _spline_of(spline: Spline, foot: RayEnd, has_slope: np.ndarray) -> Spline:
    """The ``spline`` refitted to the reflection points of zero-offset rays. It is NaN if no ray
    exists.

    ``foot`` holds each ray's end point and its slowness p there. Where a pick ``has_slope``, the
    spline is also fitted to the slopes −(p_x, p_y)/p_z of the plane normal to p.
    """
    if not (found := np.asarray(foot.status) == 0).any():
        return replace(spline, spline=np.nan * np.asarray(spline.spline))
    point, slowness = np.asarray(foot.point)[:, found], np.asarray(foot.slowness)[:, found]
    slope = np.where(has_slope[found], -slowness[:2] / slowness[2], np.nan)
    return spline_through(spline, point, slope)


def spline_through(spline: Spline, point: np.ndarray, slope: np.ndarray | None = None) -> Spline:
    """The spline fitted to points (3, n) in km and to any slopes (2, n) of depth, by least squares
    with a penalty on curvature. Away from the points it continues its trend.
    """
    slope = np.nan * point[:2] if slope is None else spline_axes(spline.x_azimuth) @ slope
    shape = np.shape(np.asarray(spline.spline))
    level, count = point[2].mean(), int(np.prod(shape))
    measured = np.nan_to_num(np.concatenate([point[2] - level, *slope]))
    weight = np.concatenate([0 * point[2] + 1 / DEPTH_ERROR, *np.isfinite(slope) / SLOPE_ERROR])
    places, factors = spline_stencils(spline, point[:2], [(0, 0), (1, 0), (0, 1)])
    data = sparse_rows(factors * weight[:, None], places, count)
    places, factors = curvature_stencils(spline)
    smooth = sparse_rows(factors / CURVATURE, places, count)
    # What is still open, such as the slope across a line, stays level.
    ridge = sparse_rows(np.full((count, 1), 1e-4), np.arange(count)[:, None], count)
    change = solve_sparse(data.T @ data + smooth.T @ smooth + ridge, data.T @ (measured * weight))
    return replace(spline, spline=level + change.reshape(shape))
