"""Finite-offset traveltimes of a model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Earth, Events, Route, model_origin, plan_route, prepare_model
from jaxmoveout.moveout.picks import survey_points
from jaxmoveout.moveout.resorting import velocity_on_line
from jaxmoveout.numerics.batching import in_blocks, rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import blank_failed, first_failure
from jaxmoveout.numerics.tensors import ArrayLike, Vector, floats
from jaxmoveout.rays.shooting import RAYS_PER_BLOCK, Ray
from jaxmoveout.rays.two_point import Modes, connect, shoot_both, time_hessian


class Times(NamedTuple):
    """Reflections for source-receiver pairs of shape (...). NaN where ``status`` is not OK.

    Attributes:
        time: Two-way traveltime (...), s.
        source_slope: Its gradient over the source's position (..., 2), s/km.
        receiver_slope: Its gradient over the receiver's position (..., 2), s/km.
        point: The reflection or conversion point (..., 3), km.
        path: Points from the source to the receiver (..., 2·legs + 1, 3), km.
        status: `Status` codes (...).
    """

    time: Array
    source_slope: Array
    receiver_slope: Array
    point: Array
    path: Array
    status: Array

    @property
    def source(self) -> Array:
        """(..., 2), km."""
        return self.path[..., 0, :2]

    @property
    def receiver(self) -> Array:
        """(..., 2), km."""
        return self.path[..., -1, :2]


def two_point(
    model: Model,
    source: ArrayLike,
    receiver: ArrayLike,
    reflector: Events,
    down: Events = "P",
    up: Events = "P",
) -> Times:
    """Trace reflections between sources and receivers (..., 2), in km, on the surface.

    ``down`` and ``up`` are the modes before and after the reflection; they and ``reflector``
    broadcast with the pairs as in `zero_offset`. Derivatives over the model and the end points are
    implicit, so they are exact and cost no iteration.

    >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.5))])
    >>> round(float(jm.two_point(model, [-2.0, 0.0], [2.0, 0.0], reflector=1).time), 12)
    2.5
    """
    check_if_concrete(model)
    ends, shape = rays_last(components(source, receiver), [reflector, down, up])
    return _two_point(model, plan_routes(model, reflector, down, up, shape), ends, shape)


def components(*vectors: ArrayLike) -> list[Array]:
    """x and y of each of some arrays (..., 2)."""
    arrays = [floats(vector) for vector in vectors]
    if any(array.shape[-1:] != (2,) for array in arrays):
        raise InputError("positions and slopes need a last axis of length 2, for x and y")
    return [array[..., axis] for array in arrays for axis in (0, 1)]


def plan_routes(
    model: Model, reflector: Events, down: Events, up: Events, shape: tuple[int, ...]
) -> tuple[Route, Route]:
    return plan_route(model, reflector, down, shape), plan_route(model, reflector, up, shape)


def join_branches(down: Ray, up: Ray, status: Array, origin: Vector) -> Times:
    status = first_failure(status, down.status, up.status)
    descent, ascent = survey_points(down, origin), survey_points(up, origin)
    path = jnp.concatenate([descent, ascent[-2::-1]])
    values = down.times.sum(0) + up.times.sum(0), down.slope, up.slope, descent[-1], path
    return Times._make([*(blank_failed(value, status) for value in values), status])


def time_columns(
    legs: Earth, modes: Modes, keys: Vector, with_rtm: bool
) -> tuple[dict[str, Array], Array]:
    """A times table's columns for ``keys`` = (sx, sy, rx, ry, line azimuth), always finite."""
    unknowns, status = connect(legs, modes, keys[:4])
    down, up = shoot_both(legs, modes, unknowns)
    time, slopes = down.times.sum(0) + up.times.sum(0), jnp.concatenate([down.slope, up.slope])
    names = "time", "dt_dsx", "dt_dsy", "dt_drx", "dt_dry", "point_x", "point_y", "point_z"
    columns = dict(zip(names, [time, *slopes, *down.points[-1]], strict=True))
    if with_rtm:
        hessian = time_hessian(legs, modes, unknowns)
        columns["vrtm"] = velocity_on_line(time, slopes, hessian, keys[4])
    return columns, first_failure(status, down.status, up.status)


@compiled("shape")
def _two_point(
    model: Model, routes: tuple[Route, Route], ends: Vector, shape: tuple[int, ...]
) -> Times:
    earth, origin = prepare_model(model), model_origin(model)

    def block(routes: tuple[Route, Route], ends: Vector) -> Times:
        legs, modes = earth.along(routes[0]), (routes[0].mode, routes[1].mode)
        unknowns, status = connect(legs, modes, ends - jnp.tile(origin, (2, 1)))
        return join_branches(*shoot_both(legs, modes, unknowns), status, origin)

    return rays_first(in_blocks(block, routes, ends, size=RAYS_PER_BLOCK), shape)
