"""Rays followed back down from a time and slope measured at the surface."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.routes import Earth, Route
from jaxmoveout.media.christoffel import refract, speed_along
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, safe_sqrt, unit
from jaxmoveout.rays.shooting import time_to_reach


class Foot(NamedTuple):
    """Where a ray ends in its last leg, and its (upgoing) slowness there."""

    point: Array
    slowness: Array
    status: Array


def continue_down(
    earth: Earth, route: Route, xy: Vector, slope: Vector, time: Scalar, along_axis: Array
) -> Foot:
    """Follow rays for a one-way ``time`` into their last leg, whose floor is never looked at.

    Where ``along_axis``, the last medium is taken to turn its x3 axis along the slowness, as an
    aligned layer does for a zero-offset ray. The point is then on the reflector's plane.
    """
    legs = earth.along(route)
    surface = part(legs.surfaces, 0).at(xy)

    def descend(above: tuple, leg: tuple) -> tuple:
        (point, slowness, normal, remaining, status, ended), (media, mode, floor, last) = above, leg
        wave = refract(media, mode, slowness, unit(normal))
        axial = _axial_wave(media, mode, slowness, unit(normal))
        slowness, group, failure = choose(
            last & along_axis, axial, (wave.slowness, wave.group, wave.status)
        )
        to_floor, met = time_to_reach(floor, point, -group)
        spent = jnp.where(last, remaining, to_floor)
        point = point - spent[None] * group
        crossed = flag((spent < 0) | ~(met | last), Status.CROSSED_INTERFACES)
        failure = first_failure(failure, crossed)
        below = point, slowness, floor.at(point[:2]).normal, remaining - spent
        state = choose(ended | (failure != 0), above[:4], below)
        return (*state, jnp.where(ended, status, failure), ended | last | (failure != 0)), None

    none = jnp.zeros(time.shape, jnp.int32)
    top = jnp.concatenate([xy, surface.depth[None]])
    first = top, jnp.concatenate([slope, 0 * slope[:1]]), surface.normal, time, none, none > 0
    is_last = route.interface[1:] == route.interface[-1:]
    steps = legs.media, route.mode, part(legs.surfaces, slice(1, None)), is_last
    (point, slowness, _, _, status, _), _ = jax.lax.scan(descend, first, steps)
    return Foot(point, slowness, status)


def _axial_wave(media: Media, mode: Array, slowness: Vector, normal: Vector) -> tuple:
    x3 = jnp.zeros_like(normal).at[2].set(1)
    square = speed_along(media, mode, x3)[0] ** 2
    tangential = slowness - dot(slowness, normal)[None] * normal
    remainder = reciprocal(square) - dot(tangential, tangential)
    slowness = tangential + safe_sqrt(remainder)[None] * normal
    return slowness, square[None] * slowness, flag(remainder <= 0, Status.POST_CRITICAL)
