"""Rays shot from a reflector up to the surface. Every kind of ray is made of these.

Starting at the reflector, and not the surface, means that the first trial of a zero-offset ray
through planes is the true one, however steep the dips.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.media.christoffel import Wave, no_wave
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import scan_legs
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot
from jaxmoveout.rays.arcs import arc_from
from jaxmoveout.rays.leg import UP, cross_layer, enter_layer

ARC_PIECES, DRAWN_NODES = 8, 3


class Ray(NamedTuple):
    """Upgoing rays. Legs and interfaces count from the top along the first axis."""

    points: Array  # (legs + 1, 3, rays)
    roofs: Patch  # the interface at the upper end of each leg
    waves: Wave
    times: Array  # (legs, rays)
    slope: Array  # (2, rays): the gradient of time over the horizontal position of the upper end
    status: Array
    arcs: Array | None = None  # each leg's parameter t, if the model has a gradient


def surface_slope(slowness: Vector, surface: Patch) -> Array:
    """∂t/∂x_i = p_i + p_3·∂z/∂x_i, in s/km."""
    horizontal, vertical = jnp.split(slowness, [2])
    return horizontal + vertical * surface.slope


def shoot(legs: Legs, mode: Array, xy: Vector, slope: Vector) -> Ray:
    """From the reflector at ``xy``, with ``slope`` the gradient of time over xy along it."""
    return shoot_from(legs, mode, xy, legs.surface(-1).at(xy), slope)


def shoot_from(
    legs: Legs, mode: Array, xy: Vector, base: Patch, slope: Vector, under: AnyArray | None = None
) -> Ray:
    """From any surface ``base``. The legs that lie ``under`` it (legs, rays) are passed over."""
    start = jnp.concatenate([xy, base.depth[None]])

    def climb(below: tuple, layer: tuple) -> tuple:
        (point, slowness, normal, status), (media, mode, roof, passed) = below, layer
        media = media.prepare()
        wave = enter_layer(media, mode, point, slowness, normal)
        leg = cross_layer(point, wave, roof.reading(legs.controls), UP, (media, mode))
        failure = first_failure(_as_turned(wave.status, media, normal), leg.status)
        moves = (status == 0) & (failure == 0)
        if passed is not None:
            leg = leg._replace(time=jnp.where(passed, 0, leg.time))
            failure, moves = jnp.where(passed, 0, failure), moves & ~passed
        # A failed ray stays put, so that it cannot run off to overflow.
        above = choose(moves, (leg.end, leg.slowness, leg.patch.unit_normal), below[:3])
        found = leg.end, leg.patch, wave, leg.time, leg.arc
        return (*above, first_failure(status, failure)), found

    def idle(below: tuple, _: tuple) -> tuple:
        zero = jnp.zeros(xy.shape[1])
        return start, base, no_wave(below[1]), zero, zero if legs.graded else None

    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    first = start, slowness, base.unit_normal, jnp.zeros(xy.shape[1], jnp.int32)
    layers = legs.media, mode, part(legs.surfaces, slice(-1)), under
    last, found = scan_legs(climb, idle, first, layers, legs.used, True)
    points, roofs, waves, times, arcs = found
    points, slope = jnp.concatenate([points, start[None]]), surface_slope(last[1], part(roofs, 0))
    return Ray(points, roofs, waves, times, slope, last[3], arcs)


def time_to(ray: Ray, xy: Vector) -> Array:
    """The time at xy of a ray that arrives all but there: t + slope·(xy − end).

    By Fermat's principle it is stationary over the way that the ray is shot. So its first
    derivatives over the model need none of that.
    """
    slope = jax.lax.stop_gradient(ray.slope)
    return ray.times.sum(0) + dot(slope, xy - ray.points[0, :2])


def drawn_points(legs: Legs, mode: Array, ray: Ray) -> Array:
    """A ray's points, with each leg through a gradient cut into `ARC_PIECES`.

    The legs must be prepared.
    """
    if ray.arcs is None:
        return ray.points

    def inner(media: Media, mode: Array, start: Vector, slowness: Vector, t: Array) -> Vector:
        arc, fractions = arc_from(media, mode, start, slowness), np.arange(ARC_PIECES - 1, 0, -1)
        return jax.vmap(lambda n: arc.follow(t * n / ARC_PIECES, DRAWN_NODES)[0])(fractions)

    starts, media = ray.points[1:], legs.media.prepare()
    between = jax.vmap(inner)(media, mode, starts, ray.waves.slowness, ray.arcs)
    pieces = jnp.concatenate([between, starts[:, None]], axis=1)
    return jnp.concatenate([ray.points[:1], pieces.reshape(-1, *starts.shape[1:])])


def _as_turned(status: Array, media: Media, normal: Vector) -> Array:
    """A wave that is too oblique for the fast floor of a layer turns on its way down to it."""
    if media.gradient is None:
        return status
    turns = (status == Status.POST_CRITICAL) & (dot(media.gradient.k, normal) < 0)
    return first_failure(flag(turns, Status.TURNED), status)
