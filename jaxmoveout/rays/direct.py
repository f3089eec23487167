"""Direct rays from the surface to a receiver at depth. They are shot up from the receiver."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch, Surfaces
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, dot, reciprocal
from jaxmoveout.rays.aiming import aim
from jaxmoveout.rays.shooting import ARC_PIECES, Ray, drawn_points, shoot_from
from jaxmoveout.rays.zero_offset import is_folded

Well = tuple[Legs, Array, Vector, Vector]  # the legs, the mode, the source and the receiver


def direct_ray(legs: Legs, mode: Array, source: Vector, receiver: Vector) -> Ray:
    """Between a source (2, rays) and a receiver (3, rays), in km. The legs must be prepared.

    The unknown is the wave normal at the receiver, as tan(θ/2) along its azimuth, with θ from
    straight up. So a ray may arrive from below, after diving within the receiver's layer. For
    `Legs.first_order` the unknown has no derivatives, so take the time by `time_to`.
    """
    well, depth = (legs, mode, source, receiver), receiver[2] - legs.surface(0).depth_at(source)
    start, offset = jnp.zeros_like(source), source - receiver[:2]
    straight = offset * reciprocal(jnp.sqrt(dot(offset, offset) + depth**2) + depth)[None]
    lean, spreading, status = aim(_miss, well, start, start + 1, straight, legs.first_order)
    ray = _shot(lean, well)
    status = first_failure(
        flag(receiver[2] <= legs.surface(0).depth_at(receiver[:2]), Status.ABOVE_SURFACE),
        status,
        ray.status,
        flag(is_folded(spreading * reciprocal(depth)[None, None]), Status.CAUSTIC),
        flag(_dives_out(*jax.lax.stop_gradient((well, ray))), Status.CROSSED_INTERFACES),
    )
    return ray._replace(status=status)


def _under(well: Well) -> AnyArray:
    """Which legs (legs, rays) lie under the receiver."""
    legs, _, _, receiver = well
    return legs.depths_at(receiver[:2])[:-1] >= receiver[2][None]


def _shot(lean: Vector, well: Well) -> Ray:
    legs, mode, _, receiver = well
    xy, square = receiver[:2], dot(lean, lean)[None]
    normal = jnp.concatenate([2 * lean, square - 1]) / (1 + square)
    flat = jnp.zeros((2, *xy.shape)) if legs.surfaces.curved else None
    wavefront = Patch(receiver[2], normal, normal, flat)
    return shoot_from(legs, mode, xy, wavefront, jnp.zeros_like(xy), _under(well))


def _miss(lean: Vector, well: Well) -> tuple[Vector, Array]:
    ray = _shot(lean, well)
    return ray.points[0, :2] - well[2], ray.status


def _dives_out(well: Well, ray: Ray) -> Array:
    """Whether an arc passes under the floor of the layer that holds the receiver."""
    legs, mode, _, receiver = well
    if not legs.graded:
        return jnp.zeros(receiver.shape[1], bool)
    holds = ~_under(well) & (legs.depths_at(receiver[:2])[1:] >= receiver[2][None])
    # A leg starts where the one under it ends, so those passed over must end at the receiver.
    starts = jnp.where(_under(well)[:, None], receiver[None], ray.points[:-1])
    points = drawn_points(legs, mode, ray._replace(points=jnp.vstack([starts, receiver[None]])))
    points = points[:-1].reshape(len(holds), ARC_PIECES, *receiver.shape)

    def below(floor: Surfaces, points: Array) -> Array:
        depths = jax.vmap(floor.reading(legs.controls).depth_at)(points[:, :2])
        return (points[:, 2] > depths + 1e-6).any(0)

    return jnp.any(holds & jax.vmap(below)(part(legs.surfaces, slice(1, None)), points), axis=0)
