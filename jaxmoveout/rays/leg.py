"""Into a layer, and the one function that carries a ray across it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Patch, Planes, Surfaces
from jaxmoveout.media.christoffel import Wave, refract
from jaxmoveout.media.packing import Media
from jaxmoveout.media.sheets import changes_sheet
from jaxmoveout.numerics.batching import searched
from jaxmoveout.numerics.implicit import newton_tolerance, scalar_root, value_and_slope
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, matvec, reciprocal
from jaxmoveout.rays.arc_ends import Course, end_of_arc
from jaxmoveout.rays.arcs import arc_from

MAX_INTERSECTION_STEPS = 30
FARTHEST = 1e3  # km along a leg, before it counts as missing its interface
UP, DOWN = 1, -1

Line = tuple[Surfaces, Vector, Vector]  # the surface to reach, the start and the velocity


class Leg(NamedTuple):
    time: Scalar
    end: Vector
    patch: Patch  # of the surface there
    slowness: Vector  # of the upgoing wave there
    status: Array
    arc: Scalar | None = None  # the parameter t at the end, in a gradient


def enter_layer(media: Media, mode: Array, point: Vector, slowness: Vector, normal: Vector) -> Wave:
    """`refract` with the velocities that the rock has at a point."""
    if media.gradient is None:
        return refract(media, mode, slowness, normal)
    factor = media.gradient.factor(point)
    sound, factor = factor > 0, jnp.where(factor > 0, factor, 1)[None]
    wave = refract(media, mode, factor * slowness, normal)
    status = first_failure(flag(~sound & media.physical, Status.ZERO_VELOCITY), wave.status)
    curvature = wave.curvature * factor[None] ** 2
    return Wave(wave.slowness / factor, wave.group * factor, curvature, status)


def cross_layer(
    start: Vector,
    wave: Wave,
    surface: Surfaces,
    sense: int = UP,
    rock: tuple[Media, Array] | None = None,
    duration: Scalar | None = None,
) -> Leg:
    """Follow an upgoing wave from ``start`` (3, rays; km) to a surface, or back `DOWN` to one.

    A leg is straight, x(τ) = start ± τ·group, unless ``rock`` (the media and the mode) has a
    gradient. Where ``duration`` (s) is a number and not NaN, it ends after that time instead.
    """
    if rock is None or rock[0].gradient is None:
        leg = _straight(start, wave, surface, sense, duration)
    else:
        leg = _bent(start, wave, surface, sense, rock, duration)
    behind = flag(leg.time < -newton_tolerance(), Status.CROSSED_INTERFACES)
    return leg._replace(status=first_failure(leg.status, behind))


def _straight(
    start: Vector, wave: Wave, surface: Surfaces, sense: int, duration: Scalar | None
) -> Leg:
    velocity = wave.group if sense == UP else -wave.group
    line, status = (surface, start, velocity), jnp.zeros(start.shape[1], jnp.int32)
    if isinstance(surface, Planes):
        approach = dot(surface.normal, velocity)
        time = -(dot(surface.normal, start) + surface.depth) * reciprocal(approach)
    else:
        time, status = searched(_intersect(jax.lax.stop_gradient(line), sense))
        time = scalar_root(_height_below, time, line)
    time = time if duration is None else jnp.where(jnp.isnan(duration), time, duration)
    end = _position(time, line)
    patch = surface.at(end[:2])
    met = dot(wave.group, patch.normal) > 0
    status = first_failure(status, flag(~met, Status.CROSSED_INTERFACES))
    status = status if duration is None else jnp.where(jnp.isnan(duration), status, 0)
    return Leg(time, end, patch, wave.slowness, status)


def _bent(
    start: Vector,
    wave: Wave,
    surface: Surfaces,
    sense: int,
    rock: tuple[Media, Array],
    duration: Scalar | None,
) -> Leg:
    """A ray runs back along itself with the opposite slowness."""
    media, mode = rock
    arc = arc_from(media, mode, start, sense * wave.slowness)
    course = Course(arc, surface, duration)
    t, end, time, status = end_of_arc(course, sense * wave.group, sense, media.rough)
    slowness = sense * arc.slowness_at(t)
    if arc.sheet is not None:
        along = [matvec(media.axes, p) for p in (wave.slowness, arc.slowness_at(t / 2), slowness)]
        swapped = flag(changes_sheet(media, mode, along), Status.SHEAR_SINGULARITY)
        status = first_failure(status, swapped)
    return Leg(time, end, surface.at(end[:2]), slowness, status, t)


def _position(time: Scalar, line: Line) -> Vector:
    _, start, velocity = line
    return start + time[None] * velocity


def _height_below(time: Scalar, line: Line) -> Scalar:
    end = _position(time, line)
    return end[2] - line[0].depth_at(end[:2])


def _intersect(line: Line, sense: int) -> tuple[Scalar, Array]:
    """The time to a curved surface, and a status. Newton's steps are kept within a bracket, since
    a ray may draw away from a surface before that bends round to meet it.
    """
    pace = reciprocal(jnp.sqrt(dot(line[2], line[2])))

    def improve(state: tuple) -> tuple:
        time, before, after, status, count = state
        height, rate = value_and_slope(lambda t: sense * _height_below(t, line), time)
        before, after = jnp.where(height > 0, time, before), jnp.where(height > 0, after, time)
        # A grazing ray would leap far past the first crossing.
        reach = jnp.abs(height) * pace
        step = jnp.clip(-height * reciprocal(rate), -5 * reach * 2**count, 5 * reach * 2**count)
        arrived = jnp.abs(step) < newton_tolerance() * (1 + jnp.abs(time))
        onward = jnp.where(jnp.isinf(after), time + jnp.maximum(reach, time), (before + after) / 2)
        trusted = arrived | ((time + step > before) & (time + step < after))
        lost = first_failure(
            flag(after == 0, Status.CROSSED_INTERFACES),
            flag(~(time < FARTHEST * pace), Status.SHADOW),
            flag(True, Status.NOT_CONVERGED),
        )
        new = jnp.where(trusted, time + step, onward), before, after, jnp.where(arrived, 0, lost)
        return *choose(status == Status.NOT_CONVERGED, new, state[:4]), count + 1

    zero = jnp.zeros_like(pace)
    time, _, _, status, _ = jax.lax.while_loop(
        lambda state: (
            (state[3] == Status.NOT_CONVERGED).any() & (state[4] < MAX_INTERSECTION_STEPS)
        ),
        improve,
        (zero, zero, zero + jnp.inf, flag(zero == 0, Status.NOT_CONVERGED), 0.0),
    )
    return jnp.where(status == 0, time, 0), status
