"""Rays through plane interfaces, where directions follow from Snell's law before any position."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.interfaces import Patch
from jaxmoveout.earth.routes import Earth
from jaxmoveout.media.christoffel import Wave, refract
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Vector, unit
from jaxmoveout.rays.shooting import Ray, time_to_reach


def directions_up(legs: Earth, mode: Array, slowness: Vector) -> Wave:
    """Each leg's upgoing wave, given the slowness along the reflector."""
    return _chain(legs, mode, slowness, _normals(legs)[1:], upwards=True)


def directions_down(legs: Earth, mode: Array, slope: Vector) -> Wave:
    """Each leg's upgoing wave, given the gradient of time along the surface."""
    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    return _chain(legs, mode, slowness, _normals(legs)[:-1], upwards=False)


def walk_down(legs: Earth, waves: Wave, xy: Vector) -> Ray:
    """The ray with these directions that reaches the surface at ``xy``."""
    return _walk(legs, waves, xy, upwards=False)


def walk_up(legs: Earth, waves: Wave, xy: Vector) -> Ray:
    """The ray with these directions that leaves the reflector at ``xy``."""
    return _walk(legs, waves, xy, upwards=True)


def _normals(legs: Earth) -> Array:
    slopes = legs.surfaces.coefficients[:, 1:]
    return jnp.concatenate([slopes, -jnp.ones_like(slopes[:, :1])], axis=1)


def _chain(legs: Earth, mode: Array, slowness: Vector, normals: Array, upwards: bool) -> Wave:
    def cross(before: tuple, leg: tuple) -> tuple:
        (slowness, status), (media, mode, normal) = before, leg
        wave = refract(media, mode, slowness, unit(normal))
        status = first_failure(status, wave.status)
        return (choose(status == 0, wave.slowness, slowness), status), wave._replace(status=status)

    first = slowness, jnp.zeros(slowness.shape[1], jnp.int32)
    return jax.lax.scan(cross, first, (legs.media, mode, normals), reverse=upwards)[1]


def _walk(legs: Earth, waves: Wave, xy: Vector, upwards: bool) -> Ray:
    patches: Patch = jax.vmap(lambda surface: surface.at(xy))(legs.surfaces)
    status, normals = waves.status.max(0), _normals(legs)

    def cross(point: Vector, leg: tuple) -> tuple:
        surface, velocity = leg
        time, _ = time_to_reach(surface, point, velocity)
        end = point + time[None] * velocity
        return choose(status == 0, end, point), (end, time)

    start = jnp.concatenate([xy, patches.depth[-1:] if upwards else patches.depth[:1]])
    ahead = part(legs.surfaces, slice(-1) if upwards else slice(1, None))
    velocities = waves.group if upwards else -waves.group
    crossings: tuple = jax.lax.scan(cross, start, (ahead, velocities), reverse=upwards)[1]
    points, times = crossings
    points = jnp.concatenate([points, start[None]] if upwards else [start[None], points])
    rising = [(waves.group * side).sum(1) > 0 for side in (normals[:-1], normals[1:])]
    crossed = ((times < -newton_tolerance()) | ~rising[0] | ~rising[1]).any(0)
    status = first_failure(status, flag(crossed, Status.CROSSED_INTERFACES))
    return Ray(points, patches, waves, times, status)
