"""Slopes and curvatures of splines, which are linear in their control points."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.splines import node_positions, nodes_of, spline_axes, window
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.tensors import Vector


class Stencils(NamedTuple):
    """Linear functions of control values. Row i is Σ_k factors[i, k]·controls[places[i, k]]."""

    places: np.ndarray
    factors: np.ndarray


def spline_stencils(spline: Spline, xy: Vector, orders: list[tuple[int, int]]) -> Stencils:
    """Stencils for a spline's derivatives along its grid, at points (2, points).

    Each of the ``orders`` says how often to differentiate along x and y. The rows run through all
    points for the first order, then for the next.
    """
    nodes = take(nodes_of([spline]), np.zeros(xy.shape[1], int))
    places, along_x, along_y = window(nodes, xy)
    factors = [(along_x[i][:, None] * along_y[j][None]).reshape(-1, xy.shape[1]) for i, j in orders]
    return Stencils(np.tile(places.reshape(-1, xy.shape[1]), len(orders)).T, np.hstack(factors).T)


def curvature_stencils(spline: Spline) -> Stencils:
    """Stencils for a spline's z_xx, z_xy and z_yy (1/km) at its nodes.

    Those that are always zero are left out: across an edge, or along a direction in which the
    spline is a line.
    """
    nodes = nodes_of([spline])
    index = np.indices(nodes.size[:, 0].tolist()).reshape(2, -1)
    stencils = spline_stencils(spline, node_positions(spline), [(2, 0), (1, 1), (0, 2)])
    inner = (index > 0) & (index < nodes.size - 1)
    used = np.concatenate([inner[0], np.full(index.shape[1], (nodes.size > 1).all()), inner[1]])
    return Stencils(stencils.places[used], stencils.factors[used])


def slope_stencils(spline: Spline, at: Spline) -> Stencils:
    """Stencils for the slopes of a spline at the nodes of another one, ``at``.

    The slopes are along those axes of the other's grid on which it has several nodes.
    """
    places, factors = spline_stencils(spline, node_positions(at), [(1, 0), (0, 1)])
    several = np.array(np.shape(np.asarray(at.spline))) > 1
    turn = (spline_axes(at.x_azimuth) @ spline_axes(spline.x_azimuth).T)[several]
    turned = np.tensordot(turn, factors.reshape(2, -1, factors.shape[1]), 1)
    turned = turned.reshape(-1, factors.shape[1])
    return Stencils(places[: len(turned)], turned)
