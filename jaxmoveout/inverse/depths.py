"""The depth of a fitted interface at any place, with its error."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import dataset
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, named_interfaces
from jaxmoveout.earth.splines import node_positions, nodes_of, spline_axes
from jaxmoveout.inverse.large import sparse_pieces
from jaxmoveout.inverse.null_space import null_space
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.inverse.terms import term_of
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.naming import splines_of

NEAR_LINE = 0.05  # km


def depths_with_errors(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """At the keys of a wells table: σ² = j·C·j, with j the depth's gradient over the parameters."""
    system, parameters = setup.system, setup.parameters
    if not isinstance(setup.resolved.model, Model):
        raise InputError("only a Model has depths")
    if system.rebuilt:
        raise InputError("rebuilt interfaces have no errors of their own; use the joint objective")
    rows = dataset(setup.resolved.model, Table(wells, depth=1.0), setup.noise)
    terms, priors = (term_of(rows, parameters.layout, system.slots),), part(system.priors, slice(0))
    at_wells = replace(system, terms=terms, sizes=(wells.rows,), priors=priors).for_fits(1, steps=1)
    null = null_space(parameters, found.singular_values, found.vectors)
    depth, std = np.empty((2, wells.rows))
    for piece in sparse_pieces(at_wells, x, np.ones(wells.rows, bool)):
        data, depth[data], _, gradient = piece()
        gradient.data /= parameters.scale[gradient.indices]
        variance = gradient.multiply(gradient @ found.covariance).sum(1)
        gradient.data *= found.scale[gradient.indices]
        error, size = np.sqrt(np.maximum(variance, 0)), np.sqrt(gradient.power(2).sum(1))
        move = np.linalg.norm(gradient @ null.moves.T, axis=1)
        std[data] = np.where(null.hides(move, error, size), np.inf, error)
    assert isinstance(rows.source, Rows)
    return depth, np.where(_out_of_reach(setup, rows.source), np.inf, std)


def _out_of_reach(setup: Setup, wells: Rows) -> np.ndarray:
    """Over a cell beyond the data and its nodes, a free spline merely runs on, and is not known.
    Nor is a plane away from the line across which it was assumed level.
    """
    model, beyond = setup.resolved.model, np.zeros(wells.keys.shape[1], bool)
    data = [one.table for one in setup.datasets if one.kind]
    survey = survey_positions(data, slice(None)) - wells.origin[:, None]
    free = splines_of([*setup.resolved.free, *setup.resolved.ties])
    for index, (name, spline) in enumerate(named_interfaces(model).items()):
        if setup.line and name in setup.line.level:
            across = spline_axes(setup.line.azimuth)[1]
            off = np.abs(across @ wells.keys[:2] - (across @ survey).mean())
            beyond |= (off > np.ptp(across @ survey) + NEAR_LINE) & (wells.route.reflector == index)
        if not isinstance(spline, Spline) or name not in free:
            continue
        axes, nodes = spline_axes(spline.x_azimuth), nodes_of([spline])
        on_line = survey.size and nodes.size.min() == 1  # then the nodes have no place across it
        known = axes @ (survey if on_line else np.hstack([survey, node_positions(spline)]))
        cell, at = np.max(nodes.spacing * (nodes.size > 1)) or np.inf, axes @ wells.keys[:2]
        outside = (at < known.min(1)[:, None] - cell) | (at > known.max(1)[:, None] + cell)
        beyond |= outside.any(0) & (wells.route.reflector == index)
    return beyond
