"""Zero-offset rays: those whose slowness is normal to the reflector."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.interfaces import Patch
from jaxmoveout.earth.routes import Earth
from jaxmoveout.media.christoffel import refract
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, det2, dot, trace, unit
from jaxmoveout.rays.aiming import aim
from jaxmoveout.rays.shooting import Ray, shoot, time_to_reach

# Ray tubes squeezed below this fraction of their area on the reflector count as caustics.
CAUSTIC_AREA = 1e-4


def normal_ray(legs: Earth, mode: Array, cmp: Vector) -> Ray:
    return (_through_curves if legs.surfaces.curved else _through_planes)(legs, mode, cmp)


def depth_below(legs: Earth, xy: Vector) -> Array:
    """The reflector's depth under the surface, as a length to scale searches by."""
    depth = part(legs.surfaces, -1).at(xy).depth - part(legs.surfaces, 0).at(xy).depth
    return jnp.maximum(jnp.abs(depth), 1e-3)


def _through_planes(legs: Earth, mode: Array, cmp: Vector) -> Ray:
    """No search is needed: directions follow from the reflector up, then lengths from the top."""
    patches: Patch = jax.vmap(lambda surface: surface.at(cmp))(legs.surfaces)
    normals = jax.vmap(lambda patch: patch.normal)(patches)

    def climb(below: tuple, leg: tuple) -> tuple:
        (slowness, status), (media, mode, floor) = below, leg
        wave = refract(media, mode, slowness, unit(floor))
        status = first_failure(status, wave.status)
        return (choose(status == 0, wave.slowness, slowness), status), wave

    first = jnp.zeros_like(normals[0]), jnp.zeros(cmp.shape[1], jnp.int32)
    (_, status), waves = jax.lax.scan(climb, first, (legs.media, mode, normals[1:]), reverse=True)

    def descend(point: Vector, leg: tuple) -> tuple:
        floor, roof_normal, group = leg
        time, _ = time_to_reach(floor, point, -group)
        end = point - time[None] * group
        crossed = (time < -newton_tolerance()) | (dot(group, roof_normal) <= 0)
        return choose(crossed | (status != 0), point, end), (end, time, crossed)

    top = jnp.concatenate([cmp, patches.depth[:1]])
    steps = part(legs.surfaces, slice(1, None)), normals[:-1], waves.group
    _, (points, times, crossed) = jax.lax.scan(descend, top, steps)
    status = first_failure(status, flag(crossed.any(0), Status.CROSSED_INTERFACES))
    return Ray(jnp.concatenate([top[None], points]), patches, waves, times, status)


def _miss(foot: Vector, arguments: tuple[Earth, Array, Vector]) -> tuple[Vector, Array]:
    legs, mode, cmp = arguments
    ray = shoot(legs, mode, foot, jnp.zeros_like(foot))
    return ray.points[0, :2] - cmp, ray.status


def _through_curves(legs: Earth, mode: Array, cmp: Vector) -> Ray:
    spread = jnp.broadcast_to(depth_below(legs, cmp), cmp.shape)
    foot, spreading, status = aim(_miss, (legs, mode, cmp), cmp, spread)
    ray = shoot(legs, mode, foot, jnp.zeros_like(foot))
    folded = (det2(spreading) < CAUSTIC_AREA) | (trace(spreading) < 0)
    return ray._replace(status=first_failure(status, ray.status, flag(folded, Status.CAUSTIC)))
