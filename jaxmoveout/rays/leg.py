"""The one function that carries a ray across a layer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Patch, Planes, Surfaces
from jaxmoveout.numerics.batching import searched
from jaxmoveout.numerics.implicit import newton_tolerance, scalar_root, value_and_slope
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal

MAX_INTERSECTION_STEPS = 30

Line = tuple[Surfaces, Vector, Vector]  # the surface to reach, the start and the velocity


class Leg(NamedTuple):
    time: Scalar  # negative if the surface lies behind the start
    end: Vector
    patch: Patch  # of the surface there
    met: Array  # whether the ray meets it at all


def cross_layer(
    start: Vector, velocity: Vector, surface: Surfaces, duration: Scalar | None = None
) -> Leg:
    """A straight leg x(t) = start + t·velocity, up to the root of x3 = z(x1, x2) on a surface.

    Points are (3, rays) in km, and the group velocity is in km/s. Where ``duration`` (s) is a
    number and not NaN, the leg ends after that time instead.
    """
    line = surface, start, velocity
    if isinstance(surface, Planes):
        approach = dot(surface.normal, velocity)
        time = -(dot(surface.normal, start) + surface.depth) * reciprocal(approach)
        met = approach != 0
    else:
        time, met = searched(_intersect(jax.lax.stop_gradient(line)))
        time = scalar_root(_height_below, time, line)
    if duration is not None:
        time, met = jnp.where(jnp.isnan(duration), time, duration), met | ~jnp.isnan(duration)
    end = _position(time, line)
    return Leg(time, end, surface.at(end[:2]), met)


def _position(time: Scalar, line: Line) -> Vector:
    _, start, velocity = line
    return start + time[None] * velocity


def _height_below(time: Scalar, line: Line) -> Scalar:
    end = _position(time, line)
    return end[2] - line[0].at(end[:2]).depth


def _intersect(line: Line) -> tuple[Scalar, Array]:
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
