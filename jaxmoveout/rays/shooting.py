"""Rays shot from a reflector up to the surface. Every kind of ray is made of these.

Starting at the reflector, and not the surface, means that the first trial of a zero-offset ray
through planes is the true one, however steep the dips.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.media.christoffel import Wave, no_wave, refract
from jaxmoveout.numerics.batching import scan_legs
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot
from jaxmoveout.rays.leg import cross_layer


class Ray(NamedTuple):
    """Upgoing rays. Legs and interfaces count from the top along the first axis."""

    points: Array  # (legs + 1, 3, rays)
    roofs: Patch  # the interface at the upper end of each leg
    waves: Wave
    times: Array  # (legs, rays)
    slope: Array  # (2, rays): the gradient of time over the horizontal position of the upper end
    status: Array


def surface_slope(slowness: Vector, surface: Patch) -> Array:
    """∂t/∂x_i = p_i + p_3·∂z/∂x_i, in s/km."""
    horizontal, vertical = jnp.split(slowness, [2])
    return horizontal + vertical * surface.slope


def shoot(legs: Legs, mode: Array, xy: Vector, slope: Vector) -> Ray:
    """From the reflector at ``xy``, with ``slope`` the gradient of time over xy along it."""
    reflector = part(legs.surfaces, -1).at(xy)
    start = jnp.concatenate([xy, reflector.depth[None]])

    def climb(below: tuple, layer: tuple) -> tuple:
        (point, slowness, normal, status), (media, mode, roof) = below, layer
        wave = refract(media.prepare(), mode, slowness, normal)
        leg = cross_layer(point, wave.group, roof)
        rising = dot(wave.group, leg.patch.normal) > 0
        crossed = (leg.time < -newton_tolerance()) | ~leg.met | ~rising
        status = first_failure(status, wave.status, flag(crossed, Status.CROSSED_INTERFACES))
        # A failed ray stays put, so that it cannot run off to overflow.
        above = choose(status == 0, (leg.end, wave.slowness, leg.patch.unit_normal), below[:3])
        return (*above, status), (leg.end, leg.patch, wave, leg.time)

    def idle(below: tuple, _: tuple) -> tuple:
        return start, reflector, no_wave(below[1]), jnp.zeros(xy.shape[1])

    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    first = start, slowness, reflector.unit_normal, jnp.zeros(xy.shape[1], jnp.int32)
    layers = legs.media, mode, part(legs.surfaces, slice(-1))
    last, (points, roofs, waves, times) = scan_legs(climb, idle, first, layers, legs.used, True)
    points = jnp.concatenate([points, start[None]])
    return Ray(points, roofs, waves, times, surface_slope(last[1], part(roofs, 0)), last[3])
