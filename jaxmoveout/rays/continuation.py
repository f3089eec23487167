"""Rays followed back down from a time and slope measured at the surface."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.media.christoffel import speed_along
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.loops import scan_legs
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.descent import LegDown
from jaxmoveout.rays.ray import crossing, slack


class Foot(NamedTuple):
    """Where a ray ends in its last leg, and its (upgoing) slowness there."""

    point: Array
    slowness: Array
    status: Array


def continue_down(legs: Legs, modes: Array, keys: Vector) -> Foot:
    """Follow rays for a one-way time into their last leg, whose floor is never looked at.

    The keys are x, y, the time, its two slopes, and whether the last medium turns its x3 axis along
    the slowness, as an aligned layer does for a zero-offset ray. The point is then on the
    reflector's plane.
    """
    x, y, time, p1, p2, along_axis = keys
    surface = legs.surface(0).at(jnp.stack([x, y]))

    def leg_down(above: tuple, layer: tuple) -> tuple:
        point, arriving, normal, remaining, status = above
        media, mode, floor, number = layer
        rock = crossing(media.prepare(mode), mode).reading(legs.controls)
        floor = floor.reading(legs.controls)
        last = number == legs.counts
        absent = floor.depth_at(point[:2]) < point[2] - slack()
        slowness, failure = rock.enter(point, arriving, normal, derivatives=True)
        down = LegDown(rock, point, slowness, floor, jnp.where(last, -remaining, jnp.nan))
        span, _, search_status = down.searched()
        _, leg = down.evaluated(span, search_status)
        shift, slowness, time, stopped = leg.shift, leg.turned(slowness), leg.time, leg.status
        axial = _along_axis(rock.media, mode, arriving, normal, remaining)
        shift, slowness, failure = choose(
            last & (along_axis > 0),
            axial,
            (shift, slowness, first_failure(failure, stopped)),
        )
        crossed = flag(jnp.where(last, remaining < 0, absent), Status.CROSSED_INTERFACES)
        skipped = (number > legs.counts) | (absent & ~last & legs.layered)
        status = first_failure(status, jnp.where(skipped, 0, first_failure(failure, crossed)))
        end = point + shift
        below = end, slowness, floor.at(end[:2]).unit_normal, remaining + time
        return (*choose(skipped | (status != 0), above[:4], below), status), None

    top, slowness = jnp.stack([x, y, surface.depth]), jnp.stack([p1, p2, 0 * p1])
    first = top, slowness, surface.unit_normal, time, jnp.zeros(time.shape, jnp.int32)
    numbers = 1 + jnp.arange(len(modes[0]))
    layers = legs.media, modes[0], part(legs.surfaces, slice(1, None)), numbers
    last, _ = scan_legs(leg_down, lambda *_: None, first, layers, legs.used, upwards=False)
    point, slowness, _, _, status = last
    return Foot(point, slowness, status)


def _along_axis(
    media: Media, mode: Array, slowness: Vector, normal: Vector, time: Scalar
) -> tuple[Vector, Vector, Array]:
    """The displacement (km) down a leg of this ``time``, its slowness and a status, in rock whose
    x3 axis is turned along the wave normal.

    The wave then has the axial velocity, so Snell's law is that of isotropic rock.
    """
    x3 = jnp.zeros_like(normal).at[2].set(1)
    square = speed_along(media, mode, x3)[0] ** 2
    tangential = slowness - dot(slowness, normal)[None] * normal
    remainder = reciprocal(square) - dot(tangential, tangential)
    slowness = tangential + safe_sqrt(remainder)[None] * normal
    return -(time * square)[None] * slowness, slowness, flag(remainder <= 0, Status.POST_CRITICAL)
