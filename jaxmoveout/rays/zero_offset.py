"""Zero-offset rays: those whose slowness is normal to the reflector."""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Vector, det2, trace
from jaxmoveout.rays.aiming import Judge, aim
from jaxmoveout.rays.bending import bend
from jaxmoveout.rays.pinch_outs import outcrops
from jaxmoveout.rays.planes import directions_up, walk_down
from jaxmoveout.rays.shooting import Ray, shoot
from jaxmoveout.rays.strays import Track, empty_track, strays, track_of

Sounding = tuple[Legs, Array, Vector]  # the legs, the mode and the CMP

# Ray tubes squeezed below this fraction of their area on the reflector count as caustics.
CAUSTIC_AREA = 1e-4


def normal_ray(legs: Legs, mode: Array, cmp: Vector) -> Ray:
    """Through homogeneous layers."""
    if legs.surfaces.curved:
        return _aimed(legs.prepared(), mode, cmp)
    return walk_down(legs, directions_up(legs, mode, jnp.zeros((3, cmp.shape[1]))), cmp)


def depth_below(legs: Legs, xy: Vector) -> Array:
    """The reflector's depth under the surface, as a length to scale searches by."""
    depth = legs.surface(-1).depth_at(xy) - legs.surface(0).depth_at(xy)
    return jnp.maximum(jnp.abs(depth), 1e-3)


def is_folded(spreading: Matrix) -> Array:
    """Whether rays are at or past a focus, from d(surface position)/d(reflection point)."""
    return jnp.logical_or(det2(spreading) < CAUSTIC_AREA, trace(spreading) < 0)


def _miss(foot: Vector, arguments: Sounding) -> tuple[Vector, Array, Track]:
    legs, mode, cmp = arguments
    ray = shoot(legs, mode, foot, jnp.zeros_like(foot))
    return ray.points[0, :2] - cmp, ray.status, track_of(ray)


def _verdict(arguments: Sounding, spreading: Matrix, track: Track) -> Array:
    return strays(*arguments[:2], track)


def _bent(arguments: Sounding, foot: Vector) -> tuple[Vector, Array]:
    legs, mode, cmp = arguments
    foot, _, status = bend(legs, jnp.stack([mode, mode]), jnp.concatenate([cmp, cmp]), foot)
    return foot, status


def _aimed(legs: Legs, mode: Array, cmp: Vector) -> Ray:
    foot, status = normal_foot(legs, mode, cmp)
    ray = shoot(legs, mode, foot, jnp.zeros_like(foot))
    return ray._replace(status=first_failure(status, ray.status))


def normal_foot(legs: Legs, mode: Array, cmp: Vector) -> tuple[Vector, Array]:
    """Where the ray leaves the reflector, found by a search, and that search's status."""
    spread = jnp.broadcast_to(depth_below(legs, cmp), cmp.shape)
    judge, barred = Judge(_verdict, empty_track(legs, mode), _bent), outcrops(legs, cmp)
    foot, spreading, status = aim(_miss, (legs, mode, cmp), cmp, spread, judge=judge, barred=barred)
    # A folded ray marks a bow tie, where no one branch is the pick. So no other is looked for.
    return foot, first_failure(status, flag(is_folded(spreading), Status.CAUSTIC))
