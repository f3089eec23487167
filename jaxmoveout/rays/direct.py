"""Direct rays from the surface to a receiver at depth. They are shot up from the receiver."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot, reciprocal
from jaxmoveout.rays.aiming import Judge, aim
from jaxmoveout.rays.pinch_outs import blame_wedge, outcrops
from jaxmoveout.rays.shooting import Ray, shoot_from
from jaxmoveout.rays.strays import Track, can_stray, empty_track, strays, track_of
from jaxmoveout.rays.zero_offset import is_folded

Well = tuple[Legs, Array, Vector, Vector]  # the legs, the mode, the source and the receiver


def direct_ray(legs: Legs, mode: Array, source: Vector, receiver: Vector) -> Ray:
    """Between a source (2, rays) and a receiver (3, rays), in km. The legs must be prepared.

    The unknown is the wave normal at the receiver, as tan(θ/2) along its azimuth, with θ from
    straight up. So a ray may arrive from below, after diving within the receiver's layer. For
    `Legs.first_order` the unknown has no derivatives, so take the time by `time_to`.
    """
    well = legs, mode, source, receiver
    start, offset, depth = jnp.zeros_like(source), source - receiver[:2], _depth(well)
    straight = offset * reciprocal(jnp.sqrt(dot(offset, offset) + depth**2) + depth)[None]
    judge = Judge(_verdict, empty_track(legs, mode)) if can_stray(legs) else None
    barred = first_failure(
        flag(receiver[2] <= legs.surface(0).depth_at(receiver[:2]), Status.ABOVE_SURFACE),
        outcrops(legs, source),
    )
    lean, spreading, status = aim(
        _miss, well, start, start + 1, straight, legs.first_order, judge, barred
    )
    ray = _shot(lean, well)
    if judge is None:
        found = jax.lax.stop_gradient((well, spreading, _track(well, ray)))
        status = first_failure(status, _verdict(*found))
    points = jnp.concatenate([_track(well, ray).ends, receiver[None]])
    status = blame_wedge(status, legs, points[None], ~_under(well))
    return ray._replace(status=first_failure(status, ray.status))


def _depth(well: Well) -> Scalar:
    legs, _, source, receiver = well
    return receiver[2] - legs.surface(0).depth_at(source)


def _under(well: Well) -> AnyArray:
    """Which legs (legs, rays) lie under the receiver. Where interfaces cross, the upper one cuts
    off the lower.
    """
    legs, _, _, receiver = well
    return jnp.cumsum(legs.depths_at(receiver[:2])[:-1] >= receiver[2][None], axis=0) > 0


def _shot(lean: Vector, well: Well) -> Ray:
    legs, mode, _, receiver = well
    xy, square = receiver[:2], dot(lean, lean)[None]
    normal = jnp.concatenate([2 * lean, square - 1]) / (1 + square)
    flat = jnp.zeros((2, *xy.shape)) if legs.surfaces.curved else None
    wavefront = Patch(receiver[2], normal, normal, flat)
    return shoot_from(legs, mode, xy, wavefront, jnp.zeros_like(xy), _under(well))


def _miss(lean: Vector, well: Well) -> tuple[Vector, Array, Track]:
    ray = _shot(lean, well)
    return ray.points[0, :2] - well[2], ray.status, _track(well, ray)


def _track(well: Well, ray: Ray) -> Track:
    """A leg starts where the one under it ends, so those passed over must end at the receiver."""
    ends = jnp.where(_under(well)[:, None], well[3][None], ray.points[:-1])
    return track_of(ray._replace(points=jnp.concatenate([ends, well[3][None]])))


def _verdict(well: Well, spreading: Matrix, track: Track) -> Array:
    legs, mode, _, receiver = well
    depths, crossed = legs.depths_at(receiver[:2])[1:], ~_under(well)
    # Under the last bottom the last layer's rock goes on, so that is no floor.
    bottomless = (depths == depths[-1:]) & (depths < receiver[2][None])
    status = strays(legs, mode, track, crossed, crossed & ~bottomless)
    if track.slowness is not None:
        # A ray that dives out of its receiver's layer meets the floor before the roof.
        holds = crossed & (depths >= receiver[2][None])
        dives = (holds & (track.slowness[:, 2] > 0)).any(0) & (status != 0)
        status = first_failure(flag(dives, Status.CROSSED_INTERFACES), status)
    folded = is_folded(spreading * reciprocal(_depth(well))[None, None])
    return first_failure(status, flag(folded, Status.CAUSTIC))
