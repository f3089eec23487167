"""The layout and the NMO velocity of RTM gathers (Tsvankin and Grechka).

RTM stands for resorted to a traveltime minimum, and not for reverse-time migration. Such a gather
holds the converted-wave traces near one source-receiver pair, chosen so that the time is stationary
there as offset is added.
"""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs, model_origin, pack_model
from jaxmoveout.earth.routes import Events, Route, plan_route
from jaxmoveout.moveout.picks import NO_VELOCITY
from jaxmoveout.moveout.resorting import rtm_shift
from jaxmoveout.moveout.times import (
    components,
    from_origin,
    trace_times,
)
from jaxmoveout.numerics.arrays import ArrayLike, namespace
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.batches import trace_rays


def rtm_gather(
    source: ArrayLike,
    receiver: ArrayLike,
    source_slope: ArrayLike,
    receiver_slope: ArrayLike,
    azimuth: ArrayLike,
    added_offset: ArrayLike,
) -> tuple[Array, Array]:
    """Lay out the gather whose time is stationary at a chosen source-receiver pair.

    It needs only the two slopes there, and no model. Along a line, source and receiver move by
    Δs and Δr, which add Δr − Δs to the offset and obey

        Δs·∂t/∂s + Δr·∂t/∂r = 0    (Tsvankin and Grechka, converted waves, equation 5)

    `resort_rtm` measures the slopes on recorded traces, and makes the gather from them.

    Args:
        source: The pair's source (..., 2), km.
        receiver: The pair's receiver (..., 2), km.
        source_slope: The gradient of time with respect to the source's position (..., 2), s/km.
        receiver_slope: Its gradient with respect to the receiver's position (..., 2), s/km.
        azimuth: That of the line (...), degrees.
        added_offset: Δr − Δs for each trace (...), km.

    Returns:
        The sources and the receivers, (..., 2) each, in km. They are NaN where the slopes cancel,
            as they do at any finite offset over flat layers.
    """
    vectors = components(source, receiver, source_slope, receiver_slope)
    keys, shape = rays_last([*vectors, azimuth, added_offset])
    chosen, at_source, at_receiver, line, added = jnp.split(keys, [4, 6, 8, 9])
    shift = rtm_shift(at_source, at_receiver, line[0])
    ends = jnp.where((shift != 0).any(0, keepdims=True), chosen + added * shift, jnp.nan)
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
    """Compute a model's NMO velocity on the gather of `rtm_gather`.

    With the added offset X (Tsvankin and Grechka, converted waves, who print no formula), it is

        1/V² = t·d²t/dX²    at X = 0

    A times table holds it as `vrtm`, and `scan` measures it on the gathers of `resort_rtm`.

    Args:
        model: The model in which the rays are traced.
        source: The pair's source (..., 2), km.
        receiver: The pair's receiver (..., 2), km.
        azimuth: That of the line along which both move (...), degrees.
        reflector: The number or name of the interface; it broadcasts with the pairs.
        down: The mode on the way down.
        up: The mode on the way up.

    Returns:
        The velocity (...), km/s. It is NaN where there is no ray or no gather, or where the time
            has no minimum.
    """
    check_if_concrete(model)
    keys, shape = rays_last([*components(source, receiver), azimuth], [reflector, down, up])
    return _rtm_velocity(model, plan_route(model, reflector, [down, up], shape), keys, shape)


@host_or_traced("shape")
def _rtm_velocity(model: Model, route: Route, keys: Vector, shape: tuple[int, ...]) -> Array:
    """The NMO velocity (km/s) of RTM gathers in a given ``shape``, or NaN where there is none.

    The ``keys`` (5, rays) are the pair's sx, sy, rx and ry in km, and the line's azimuth in
    degrees.
    """
    xp = namespace(model, keys)
    ends, azimuth = keys[:4], keys[4:]
    keys = xp.concatenate([from_origin(ends, model_origin(model)), azimuth])
    velocity, status = trace_rays(_rtm_kernel, pack_model(model), route, keys)
    return rays_first(
        xp.where((status == 0) & (velocity < NO_VELOCITY / 2), velocity, xp.nan), shape
    )


def _rtm_kernel(legs: Legs, modes: Array, keys: Vector) -> tuple[Array, Array]:
    """The NMO velocity (km/s) of the RTM gather and a status, for each of a batch of rays.

    The ``keys`` (5, rays) are the pair's sx, sy, rx and ry in km, and the line's azimuth in
    degrees.
    """
    *ends, azimuth = keys
    found = trace_times(legs, modes, jnp.stack(ends), azimuth)
    assert found.vrtm is not None
    return found.vrtm, found.status
