"""The depth of a fitted interface at any place, with its error."""

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.rows import Rows, plan_rows
from jaxmoveout.data.wells import pinched_out
from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import named_interfaces
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.parameters.naming import splines_of
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.propagation import propagated

NEAR_LINE = 0.05  # km: beyond a line's own width, a point this near it is still on it


def depths_with_errors(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """The depths of the model at x and their standard deviations, both in km, at the keys of a
    wells table.

    Where a layer is pinched out, its bottom takes the depth of the one that hides it.
    """
    if not setup.parameters.layout.is_earth:
        raise InputError("only a Model has depths")
    if setup.system.rebuilds:
        raise InputError("rebuilt interfaces have no errors of their own; use the joint objective")
    depth, std = _interface_depths(setup, x, found, wells)
    gap, seen = pinched_out(setup.system.model(x, setup.observed), wells)
    if (hidden := gap > 0).any():
        earlier = Table(wells.select(hidden), reflector=seen[hidden])
        depth[hidden], of_earlier = _interface_depths(setup, x, found, earlier)
        # A bottom that is poorly known may reach under the one that hides it.
        std[hidden] = np.maximum(of_earlier, std[hidden] - gap[hidden])
    return depth, std


def _interface_depths(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """The depth (km) of each row's interface, even where it is hidden, and its standard deviation,
    which is infinite where the depth is unresolved or out of the data's reach.
    """
    at_wells = setup.system_of(Table(wells, depth=1.0)).for_fits(1, steps=1)
    (depth,), _, jacobian = at_wells.linearize(x[None], np.zeros(0))[:3]
    std = propagated(setup.parameters, x, found, jacobian)
    unknown = _out_of_reach(setup, plan_rows(setup.resolved.model, wells))
    return np.array(depth), np.where(unknown, np.inf, std)


def _out_of_reach(setup: Setup, wells: Rows) -> np.ndarray:
    """Which rows ask for a depth where the data say nothing of their interface.

    Over a cell beyond the data and its nodes, a free spline is merely extrapolated. Nor is a plane
    known away from the line across which it was assumed level.
    """
    model, beyond = setup.resolved.model, np.zeros(wells.keys.shape[1], bool)
    survey = acquisition_positions(setup)
    free = splines_of([*setup.resolved.free, *setup.resolved.ties])
    for index, (name, spline) in enumerate(named_interfaces(model).items()):
        if setup.line and name in setup.line.level:
            across = spline_axes(setup.line.azimuth)[1]
            off = np.abs(across @ wells.keys[:2] - (across @ survey).mean())
            beyond |= (off > np.ptp(across @ survey) + NEAR_LINE) & (wells.route.reflector == index)
        if isinstance(spline, Spline) and name in free:
            beyond |= beyond_nodes(spline, survey, wells.keys[:2]) & (
                wells.route.reflector == index
            )
    return beyond


def acquisition_positions(setup: Setup) -> np.ndarray:
    """The positions (2, points) of all sources, receivers and wells, from the model's origin."""
    data = [dataset.table for dataset in setup.datasets if dataset.kind]
    return survey_positions(data, slice(None)) - np.asarray(model_origin(setup.resolved.model))


def beyond_nodes(grid: Spline | Field, survey: np.ndarray, points: AnyArray) -> np.ndarray:
    """Which points (2, n) lie over a cell beyond both a grid's nodes and the ``survey`` (2, m)."""
    axes, counts = spline_axes(grid.x_azimuth), np.array(np.shape(np.asarray(grid.spline))[:2])
    ends = np.array([grid.x_range, grid.y_range])
    on_line = survey.size and counts.min() == 1  # then the nodes have no place across it
    known = axes @ survey if on_line else np.hstack([axes @ survey, ends])
    cell = np.max(np.ptp(ends, axis=1) / np.maximum(counts - 1, 1) * (counts > 1)) or np.inf
    at = axes @ np.asarray(points)
    return ((at < known.min(1)[:, None] - cell) | (at > known.max(1)[:, None] + cell)).any(0)
