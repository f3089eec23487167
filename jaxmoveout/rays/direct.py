"""Rays from the surface straight to a receiver at depth. They are shot up from the receiver."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.media.modes import P
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot, reciprocal
from jaxmoveout.rays.aiming import aim
from jaxmoveout.rays.shooting import Ray, shoot_from
from jaxmoveout.rays.zero_offset import is_folded

Well = tuple[Legs, Array, Vector, Vector]  # the legs, the mode, the source and the receiver


def direct_ray(legs: Legs, mode: Array, source: Vector, receiver: Vector) -> Ray:
    """Between a source (2, rays) and a receiver (3, rays), in km. The legs must be prepared.

    The unknown is the horizontal slowness at the receiver, over its value for a level ray. For
    `Legs.first_order` it has no derivatives, so take the time by `time_to`.
    """
    well, depth = (legs, mode, source, receiver), receiver[2] - legs.surface(0).depth_at(source)
    start, spread = jnp.zeros_like(source), jnp.full_like(source, 0.9)
    offset = source - receiver[:2]
    straight = offset * jax.lax.rsqrt(dot(offset, offset) + depth**2 + 1e-12)[None]
    sine, spreading, status = aim(_miss, well, start, spread, 0.7 * straight, legs.first_order)
    ray = _shot(sine, well)
    in_the_air = flag(receiver[2] <= legs.surface(0).depth_at(receiver[:2]), Status.ABOVE_SURFACE)
    folded = flag(is_folded(spreading * reciprocal(depth)[None, None]), Status.CAUSTIC)
    return ray._replace(status=first_failure(in_the_air, status, ray.status, folded))


def _shot(sine: Vector, well: Well) -> Ray:
    legs, mode, _, receiver = well
    xy, depth = receiver[:2], receiver[2]
    under = legs.depths_at(xy)[:-1] >= depth[None]
    up = jnp.zeros_like(receiver).at[2].set(-1)
    level = Patch(depth, up, up, jnp.zeros((2, *xy.shape)) if legs.surfaces.curved else None)
    # The receiver's own layer is the last whose roof is above it.
    last = jnp.where(under, 0, jnp.arange(len(under))[:, None]).max(0)
    speeds = legs.speeds_at(xy, jnp.broadcast_to(depth, under.shape))
    speed = jnp.take_along_axis(jnp.where(mode == P, speeds[:, 0], speeds[:, 1]), last[None], 0)
    return shoot_from(legs, mode, xy, level, sine / jax.lax.stop_gradient(speed), under)


def _miss(sine: Vector, well: Well) -> tuple[Vector, Array]:
    ray = _shot(sine, well)
    return ray.points[0, :2] - well[2], ray.status
