"""Converted-wave gathers: parametric moveout, CCP bins and RTM gathers (Tsvankin and Grechka)."""

from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Events, Route, model_origin, prepare_model
from jaxmoveout.moveout.picks import NO_VELOCITY
from jaxmoveout.moveout.resorting import rtm_shift
from jaxmoveout.moveout.times import (
    Times,
    components,
    join_branches,
    plan_routes,
    time_columns,
    two_point,
)
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.implicit import value_and_jacobian
from jaxmoveout.numerics.tensors import ArrayLike, Vector, inverse2, matvec
from jaxmoveout.rays.planes import directions_down, directions_up, walk_up


def parametric_moveout(
    model: Model,
    centre: ArrayLike,
    source_slope: ArrayLike,
    reflector: Events,
    down: Events = "P",
    up: Events = "SV",
    gather: Literal["cmp", "ccp"] = "cmp",
) -> Times:
    """A CMP or CCP gather through plane layers, with no two-point search (equations 1-3).

    Each ``source_slope`` (..., 2), ∂t/∂source in s/km, gives one trace, whose positions are the
    result's ``source`` and ``receiver``. ``centre`` (2,) or (..., 2), in km, is the midpoint or the
    horizontal position of the conversion point.
    """
    if gather not in ("cmp", "ccp"):
        raise InputError(f"gather must be 'cmp' or 'ccp', not {gather!r}")
    check_if_concrete(model)
    keys, shape = rays_last(components(centre, source_slope), [reflector, down, up])
    return _parametric(model, plan_routes(model, reflector, down, up, shape), keys, gather, shape)


def ccp_bins(
    model: Model,
    source: ArrayLike,
    receiver: ArrayLike,
    reflector: Events,
    size: float,
    down: Events = "P",
    up: Events = "SV",
) -> Array:
    """The centre (..., 2) of the square bin, ``size`` km wide, where each trace converts.

    Bins are centred on multiples of ``size``. A trace with no ray gets NaN.
    """
    point = two_point(model, source, receiver, reflector, down, up).point
    return jnp.round(point[..., :2] / size) * size


def rtm_gather(
    source: ArrayLike,
    receiver: ArrayLike,
    source_slope: ArrayLike,
    receiver_slope: ArrayLike,
    azimuth: ArrayLike,
    added_offset: ArrayLike,
) -> tuple[Array, Array]:
    """Sources and receivers (..., 2) of the gather whose time is stationary at a chosen pair.

    It needs only the two slopes measured there (s/km), and no model. The gather lies along
    ``azimuth`` (degrees), with ``added_offset`` (...) in km. NaN where the slopes cancel, as they
    do at any finite offset over flat layers.
    """
    vectors = components(source, receiver, source_slope, receiver_slope)
    keys, shape = rays_last([*vectors, azimuth, added_offset])
    shift = rtm_shift(keys[4:8], keys[8])
    ends = jnp.where((shift != 0).any(0, keepdims=True), keys[:4] + keys[9:] * shift, jnp.nan)
    return rays_first((ends[:2], ends[2:]), shape)


def rtm_velocity(
    model: Model,
    source: ArrayLike,
    receiver: ArrayLike,
    azimuth: ArrayLike,
    reflector: Events,
    down: Events = "P",
    up: Events = "SV",
) -> Array:
    """The NMO velocity (...) in km/s of `rtm_gather`, from second derivatives of the traveltime.

    NaN where there is no ray or gather, or where the time has no minimum.
    """
    check_if_concrete(model)
    keys, shape = rays_last([*components(source, receiver), azimuth], [reflector, down, up])
    return _rtm_velocity(model, plan_routes(model, reflector, down, up, shape), keys).reshape(shape)


@compiled()
def _rtm_velocity(model: Model, routes: tuple[Route, Route], keys: Vector) -> Array:
    keys = keys.at[:4].add(-jnp.tile(model_origin(model), (2, 1)))
    legs, modes = prepare_model(model).along(routes[0]), (routes[0].mode, routes[1].mode)
    columns, status = time_columns(legs, modes, keys, with_rtm=True)
    return jnp.where((status == 0) & (columns["vrtm"] < NO_VELOCITY / 2), columns["vrtm"], jnp.nan)


@compiled("gather", "shape")
def _parametric(
    model: Model, routes: tuple[Route, Route], keys: Vector, gather: str, shape: tuple[int, ...]
) -> Times:
    legs, origin = prepare_model(model).along(routes[0]), model_origin(model)
    if legs.surfaces.curved:
        raise InputError("parametric moveout needs plane interfaces; use two_point")
    centre = keys[:2] - origin
    incident = directions_down(legs, routes[0].mode, keys[2:])
    reflected = directions_up(legs, routes[1].mode, -incident.slowness[-1])
    point = centre
    if gather == "cmp":
        # Equation 3: the midpoint is a linear function of the conversion point.
        def midpoint(xy: Vector) -> Vector:
            ends = [walk_up(legs, waves, xy).points[0, :2] for waves in (incident, reflected)]
            return (ends[0] + ends[1]) / 2

        reached, gain = value_and_jacobian(midpoint, centre)
        point = centre - matvec(inverse2(gain), reached - centre)
    down, up = walk_up(legs, incident, point), walk_up(legs, reflected, point)
    return rays_first(join_branches(down, up, down.status, origin), shape)
