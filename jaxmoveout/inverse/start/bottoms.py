"""First guesses at layers' bottoms, from whatever times and slopes the data hold."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.picks import ZERO_OFFSET
from jaxmoveout.data.registry import KINDS
from jaxmoveout.data.rows import Rows, as_text
from jaxmoveout.earth.interfaces import Interface, Plane, Spline, table_of
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.inverse.start.splines import spline_through
from jaxmoveout.inverse.system import System
from jaxmoveout.media.roles import number
from jaxmoveout.moveout.rebuild import fit_interface, foot_keys
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.pytree import take
from jaxmoveout.parameters.slots import for_lanes
from jaxmoveout.rays.blocks import trace_rays
from jaxmoveout.rays.continuation import continue_down


class BottomPicks(NamedTuple):
    """Rays whose τ0, p1 and p2 are ``factor`` times the data at ``places`` (3, rays)."""

    route: Route
    positions: np.ndarray
    places: np.ndarray
    factor: np.ndarray

    @property
    def layers(self) -> list[int]:
        return [int(bottom) - 1 for bottom in np.unique(self.route.reflector)]

    def guess(self, system: System, x: np.ndarray, observed: np.ndarray, layer: int) -> np.ndarray:
        """x (lanes, free) with one bottom where the layers down to it put its picks, or NaN."""
        parameters, lanes = system.parameters, len(x)
        model, prefix = parameters.layout.unflatten(parameters.numbers), f"layer{layer + 1}.bottom."
        picks = take(self, np.flatnonzero(self.route.reflector == layer + 1))
        route, count = for_lanes(picks.route, lanes), len(picks.route.legs)
        measured = np.moveaxis(observed[:, picks.places] * picks.factor, 0, -1).reshape(3, -1)
        measured = np.concatenate([picks.positions.repeat(lanes, -1), measured])
        keys = foot_keys(model, take(picks.route, np.arange(count).repeat(lanes)), measured)
        assert system.slots is not None
        packed = system.slots.filled(np.array([parameters.all_numbers(lane) for lane in x]))
        feet = trace_rays(continue_down, packed, route, keys, system.long_job)

        values, rays = np.array(parameters.values(x)), np.arange(padded_count(count))
        places = {name: k for k, name in enumerate(parameters.names) if name.startswith(prefix)}
        for lane in range(lanes):
            foot, bottom = take(feet, rays % count * lanes + lane), model.layers[layer].bottom
            if isinstance(bottom, Spline):
                has_slope = np.abs(picks.factor[1:]).sum(0) > 0
                built: Interface = spline_through(bottom, take(foot, rays[:count]), has_slope)
            else:
                built = fit_interface(bottom, foot, 1.0 * (rays < count))
            fitted = _numbers(bottom, built)
            values[lane, list(places.values())] = [fitted[n.removeprefix(prefix)] for n in places]
        return np.asarray(parameters.coordinates(values))


def find_bottom_picks(model: Model, datasets: list[Dataset]) -> BottomPicks | None:
    """Each bottom's come from the first kind of table that has any."""
    firsts = np.cumsum([0] + [dataset.observed.size for dataset in datasets])
    tables: list[Table] = []
    for kind in KINDS:
        covered = [bottom for table in tables for bottom in np.unique(table["bottom"])]
        for dataset, first in zip(datasets, firsts, strict=False):
            if dataset.kind == kind and kind.rough_picks:
                table = _as_table(dataset, first)
                wanted = (table["bottom"] <= len(model.layers)) & ~np.isin(table["bottom"], covered)
                tables.append(table.select(wanted & (table["tau0_factor"] > 0)))
    if not sum(table.rows for table in tables):
        return None
    rays = concatenate(tables)
    return BottomPicks(
        plan_route(model, rays["reflector"], [rays["mode"]], (rays.rows,)),
        np.array([rays["x"], rays["y"]], float),
        np.array([rays[name] for name in ZERO_OFFSET]),
        np.array([rays[f"{name}_factor"] for name in ZERO_OFFSET], float),
    )


def _numbers(written: Interface, fitted: Interface) -> dict[str, float]:
    if not isinstance(fitted, Plane):
        field, table = type(fitted).__name__.lower(), np.asarray(table_of(fitted))
        return {f"{field}[{i}][{j}]": value for (i, j), value in np.ndenumerate(table)}
    depth, dip, azimuth = (float(number(fitted, name)) for name in ("depth", "dip", "azimuth"))
    # Should the azimuth be held, the dip to start from is the one along it.
    if np.cos(np.radians(azimuth - number(written, "azimuth"))) < 0:
        dip, azimuth = -dip, azimuth + 180
    return dict(depth=depth, dip=dip, azimuth=azimuth)


def _as_table(dataset: Dataset, first: int) -> Table:
    """With the place among the data, and the factor, of each row's τ0, p1 and p2."""
    rows, count, values = dataset.source, dataset.table.rows, dataset.values
    assert isinstance(rows, Rows) and rows.kind.rough_picks
    bottom = np.asarray(rows.route.reflector)
    rough = rows.kind.rough_picks(dataset.table, values, bottom)
    columns = dict(x=rough.x, y=rough.y, mode=rough.mode, bottom=bottom)
    for name, terms in zip(ZERO_OFFSET, rough.terms, strict=True):
        index, factor = np.zeros(count, int), np.zeros(count)
        for column in reversed([column for column in terms if column in values]):
            measured = np.isfinite(values[column])
            place = first + dataset.columns.index(column) * count + np.arange(count)
            index, factor = (
                np.where(measured, place, index),
                np.where(measured, terms[column], factor),
            )
        columns |= {name: index, f"{name}_factor": factor}
    return Table(columns, reflector=as_text(dataset.table[rows.kind.labels[0]]))
