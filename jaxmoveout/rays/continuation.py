"""Rays followed back down from a time and slope measured at the surface."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.media.christoffel import Wave, no_wave, speed_along
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.batching import scan_legs
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.leg import DOWN, cross_layer, enter_layer


class Foot(NamedTuple):
    """Where a ray ends in its last leg, and its (upgoing) slowness there."""

    point: Array
    slowness: Array
    status: Array


def continue_down(legs: Legs, modes: Array, keys: Vector) -> Foot:
    """Follow rays for a one-way time into their last leg, whose floor is never looked at.

    The keys are x, y, the time, its two slopes, the number of legs, and whether the last medium
    turns its x3 axis along the slowness, as an aligned layer does for a zero-offset ray. The point
    is then on the reflector's plane.
    """
    x, y, time, p1, p2, count, along_axis = keys
    surface = legs.surface(0).at(jnp.stack([x, y]))

    def descend(above: tuple, layer: tuple) -> tuple:
        (point, slowness, normal, remaining, status), (media, mode, floor, number) = above, layer
        media, floor, last = media.prepare(), floor.reading(legs.controls), number == count
        duration = jnp.where(last, remaining, jnp.nan)
        wave = enter_layer(media, mode, point, slowness, normal)
        leg = cross_layer(point, wave, floor, DOWN, (media, mode), duration)
        axial = _axial_wave(media, mode, slowness, normal)
        end, slowness, failure = choose(
            last & (along_axis > 0),
            (point - remaining[None] * axial.group, axial.slowness, axial.status),
            (leg.end, leg.slowness, first_failure(wave.status, leg.status)),
        )
        failure = first_failure(failure, flag(last & (remaining < 0), Status.CROSSED_INTERFACES))
        status = jnp.where(number > count, status, first_failure(status, failure))
        below = end, slowness, leg.patch.unit_normal, remaining - leg.time
        return (*choose((number > count) | (status != 0), above[:4], below), status), None

    top, slowness = jnp.stack([x, y, surface.depth]), jnp.stack([p1, p2, 0 * p1])
    first = top, slowness, surface.unit_normal, time, jnp.zeros(time.shape, jnp.int32)
    numbers = 1 + jnp.arange(len(modes[0]))
    layers = legs.media, modes[0], part(legs.surfaces, slice(1, None)), numbers
    last, _ = scan_legs(descend, lambda *_: None, first, layers, legs.used, upwards=False)
    point, slowness, _, _, status = last
    return Foot(point, slowness, status)


def _axial_wave(media: Media, mode: Array, slowness: Vector, normal: Vector) -> Wave:
    x3 = jnp.zeros_like(normal).at[2].set(1)
    square = speed_along(media, mode, x3)[0] ** 2
    tangential = slowness - dot(slowness, normal)[None] * normal
    remainder = reciprocal(square) - dot(tangential, tangential)
    slowness = tangential + safe_sqrt(remainder)[None] * normal
    status = flag(remainder <= 0, Status.POST_CRITICAL)
    return no_wave(slowness)._replace(group=square[None] * slowness, status=status)
