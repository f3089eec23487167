"""Rays shot from a reflector up to the surface. Every kind of ray is made of these.

Starting at the reflector, and not the surface, means that the first trial of a zero-offset ray
through planes is the true one, however steep the dips.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.interfaces import Patch, Surfaces
from jaxmoveout.earth.routes import Earth
from jaxmoveout.media.christoffel import Wave, refract
from jaxmoveout.numerics.implicit import newton_tolerance, scalar_root, value_and_slope
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, unit

MAX_INTERSECTION_STEPS = 30
RAYS_PER_BLOCK = 256


class Ray(NamedTuple):
    """Upgoing rays. Legs and interfaces count from the top along the first axis."""

    points: Array  # (legs + 1, 3, rays)
    patches: Patch  # the interfaces at those points
    waves: Wave
    times: Array  # (legs, rays)
    status: Array

    @property
    def slope(self) -> Vector:
        """The gradient of time over the horizontal position of the ray's upper end."""
        slowness = self.waves.slowness[0]
        return slowness[:2] + slowness[2:] * self.patches.slope[0]


def shoot(legs: Earth, mode: Array, xy: Vector, slope: Vector) -> Ray:
    """From the reflector at ``xy``, with ``slope`` the gradient of time over xy along it."""
    reflector = part(legs.surfaces, -1).at(xy)
    start = jnp.concatenate([xy, reflector.depth[None]])

    def climb(below: tuple, leg: tuple) -> tuple:
        (point, slowness, normal, status), (media, mode, roof) = below, leg
        wave = refract(media, mode, slowness, unit(normal))
        time, met = time_to_reach(roof, point, wave.group)
        end = point + time[None] * wave.group
        patch = roof.at(end[:2])
        crossed = (time < -newton_tolerance()) | ~met | (dot(wave.group, patch.normal) <= 0)
        status = first_failure(status, wave.status, flag(crossed, Status.CROSSED_INTERFACES))
        # A failed ray stays put, so that it cannot run off to overflow.
        above = choose(status == 0, (end, wave.slowness, patch.normal), (point, slowness, normal))
        return (*above, status), (end, patch, wave, time)

    slowness = jnp.concatenate([slope, jnp.zeros_like(slope[:1])])
    first = start, slowness, reflector.normal, jnp.zeros(xy.shape[1], jnp.int32)
    steps = legs.media, mode, part(legs.surfaces, slice(-1))
    climbed: tuple = jax.lax.scan(climb, first, steps, reverse=True)
    (*_, status), (points, patches, waves, times) = climbed
    points, patches = jax.tree.map(
        lambda upper, last: jnp.concatenate([upper, last[None]]),
        (points, patches),
        (start, reflector),
    )
    return Ray(points, patches, waves, times, status)


def time_to_reach(surface: Surfaces, point: Vector, velocity: Vector) -> tuple[Scalar, Array]:
    """When a straight ray meets a surface (negative if behind it), and whether it does."""
    if not surface.curved:
        patch = surface.at(point[:2])
        approach = dot(patch.normal, velocity)
        return (point[2] - patch.depth) * reciprocal(approach), approach != 0
    line = surface, point, velocity
    time, met = _intersect(jax.lax.stop_gradient(line))
    return scalar_root(_height_below, time, line), met


def _height_below(time: Scalar, line: tuple[Surfaces, Vector, Vector]) -> Scalar:
    surface, point, velocity = line
    end = point + time[None] * velocity
    return end[2] - surface.at(end[:2]).depth


def _intersect(line: tuple[Surfaces, Vector, Vector]) -> tuple[Scalar, Array]:
    speed = jnp.sqrt(dot(line[2], line[2]))

    def improve(state: tuple) -> tuple:
        time, met, count = state
        height, rate = value_and_slope(lambda t: _height_below(t, line), time)
        # A grazing ray would leap far past the first crossing.
        limit = 5 * jnp.abs(height) * reciprocal(speed)
        step = jnp.clip(-height * reciprocal(rate), -limit * 2**count, limit * 2**count)
        arrived = jnp.abs(step) < newton_tolerance() * (1 + jnp.abs(time))
        return jnp.where(met, time, time + step), met | arrived, count + 1

    time, met, _ = jax.lax.while_loop(
        lambda state: ~state[1].all() & (state[2] < MAX_INTERSECTION_STEPS),
        improve,
        (jnp.zeros_like(speed), jnp.zeros(speed.shape, bool), 0.0),
    )
    return jnp.where(met, time, 0), met
