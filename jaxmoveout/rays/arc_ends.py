"""Where an arc meets an interface."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.surfaces import Surfaces
from jaxmoveout.numerics.batching import searched
from jaxmoveout.numerics.implicit import newton_tolerance, solved_root
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.arcs import NODES, ROUGH_NODES, Arc, Heading

MAX_STEPS = 30
MISSES = 3  # in a row, before a ray counts as turned
SLOWEST = 1e-2  # of the velocity at the start: beyond this the ray is running into zero
MOST_DRIFT = 1e-5  # of f·g from 1, which is how far the quadrature is off


class Course(NamedTuple):
    arc: Arc
    surface: Surfaces
    duration: Scalar | None  # where it is a number, the arc ends after it instead


class _Search(NamedTuple):
    t: Scalar
    point: Vector
    time: Scalar
    heading: Heading
    step: Scalar
    misses: Array
    done: Array


def end_of_arc(
    course: Course, group: Vector, sense: int, rough: bool
) -> tuple[Scalar, Vector, Scalar, Array]:
    """t, the point, the time and a status. ``group`` is the velocity at the start, and ``sense``
    is 1 to pass the surface upwards and −1 downwards. ``rough`` is of the derivatives alone.
    """
    ends, status = searched(_search(*jax.lax.stop_gradient((course, group)), sense))
    mismatch = partial(_mismatch, nodes=ROUGH_NODES if rough else NODES)
    t, point, time = _parts(solved_root(mismatch, _correction, ends, course))
    return t, point, time, status


def _parts(ends: Vector) -> tuple[Scalar, Vector, Scalar]:
    t, x, y, z, time = jnp.unstack(ends)
    return t, jnp.stack([x, y, z]), time


def _whole(t: Scalar, point: Vector, time: Scalar) -> Vector:
    return jnp.concatenate([t[None], point, time[None]])


def _mismatch(ends: Vector, course: Course, nodes: int) -> Vector:
    """The point and the time are unknowns too, so that a derivative takes one quadrature."""
    t, point, time = _parts(ends)
    reached, taken = course.arc.follow(t, nodes)
    gap = point[2] - course.surface.depth_at(point[:2])
    if course.duration is not None:
        gap = jnp.where(jnp.isnan(course.duration), gap, time - jnp.nan_to_num(course.duration))
    return _whole(gap, point - reached, time - taken)


def _correction(ends: Vector, course: Course, change: Vector) -> Vector:
    """The change of the unknowns that changes `_mismatch` by this much."""
    (t, point, _), (gap, shift, delay) = _parts(ends), _parts(change)
    (velocity, pace), normal = course.arc.rates(t), course.surface.at(point[:2]).normal
    step = -(gap + dot(normal, shift)) * reciprocal(dot(normal, velocity))
    if course.duration is not None:
        step = jnp.where(jnp.isnan(course.duration), step, (gap - delay) * reciprocal(pace))
    return _whole(step, shift + velocity * step[None], delay + pace * step)


def _search(course: Course, group: Vector, sense: int) -> tuple[Vector, Array]:
    arc, k = course.arc, course.arc.gradient.k
    first_factor = arc.gradient.factor(arc.start)

    def stepped(old: _Search) -> Scalar:
        """Parameters add as hyperbolic tangents do."""
        return (old.t + old.step) * reciprocal(1 + dot(k, k) * old.t * old.step / 4)

    def aimed(state: _Search, count: Array | int) -> _Search:
        step, missed = _step(course, state, sense, count)
        misses = jnp.where(missed, state.misses + 1, 0)
        # What the last, straight step leaves is the square of this.
        arrived = jnp.abs(step) < newton_tolerance() ** 0.7
        vanishing = arc.gradient.factor(state.point) < SLOWEST * first_factor
        done = arrived | vanishing | (misses >= MISSES)
        return state._replace(step=step, misses=misses, done=done)

    def improve(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        old, count = carry
        t = stepped(old)
        point, time = arc.follow(t)
        new = old._replace(t=t, point=point, time=time, heading=arc.heading(t))
        return choose(old.done, old, aimed(new, count)), count + 1

    zero, never = jnp.zeros_like(first_factor), jnp.zeros(first_factor.shape, bool)
    heading = Heading(arc.normal, arc.speed, group * reciprocal(first_factor)[None], never)
    first = _Search(zero, arc.start, zero, heading, zero, never.astype(jnp.int32), never)
    last, _ = jax.lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[1] < MAX_STEPS),
        improve,
        (aimed(first, 0), jnp.float32(1)),
    )
    factor, slowness = arc.gradient.factor(last.point), arc.slowness_at(last.t)
    missed, xy = last.misses > 0, arc.start[:2]
    beyond_zero = arc.gradient.factor(jnp.vstack([xy, course.surface.depth_at(xy)])) <= 0
    drift = factor * last.heading.speed * jnp.sqrt(dot(slowness, slowness)) - 1
    status = first_failure(
        flag((factor < SLOWEST * first_factor) | (missed & beyond_zero), Status.ZERO_VELOCITY),
        flag(missed & (dot(k, k) > 0), Status.TURNED),
        flag(missed | ~last.done, Status.CROSSED_INTERFACES),
        flag(last.heading.singular, Status.SHEAR_SINGULARITY),
        flag(~(jnp.abs(drift) < MOST_DRIFT), Status.NOT_CONVERGED),
    )
    delay = last.step * reciprocal(last.heading.speed)
    point = last.point + (factor * delay)[None] * last.heading.group
    ends = _whole(stepped(last), point, last.time + delay)
    return choose(status == 0, ends, _whole(zero, arc.start, zero)), status


def _step(course: Course, at: _Search, sense: int, count: Array | int) -> tuple[Scalar, Array]:
    """The parameter u at which a circle along the ray meets the surface's tangent plane:

        A·u² − B·u + h = 0,    A = h·|k|²/4 + f·(N·k)/2,    B = f·(N·G)/V + h·(e·k)

    for the normal N and the height h to climb. If it misses the plane, u is its nearest approach.
    """
    k, factor = course.arc.gradient.k, course.arc.gradient.factor(at.point)
    patch, wave = course.surface.at(at.point[:2]), at.heading
    height, normal = sense * (at.point[2] - patch.depth), sense * patch.normal
    a = height * dot(k, k) / 4 + factor * dot(normal, k) / 2
    b = factor * dot(normal, wave.group) * reciprocal(wave.speed) + height * dot(wave.normal, k)
    discriminant = b**2 - 4 * a * height
    approach = b + safe_sqrt(discriminant)
    missed = (discriminant < 0) | (approach <= 0)
    step = jnp.where(discriminant < 0, b * reciprocal(2 * a), 2 * height * reciprocal(approach))
    step = jnp.where(approach <= 0, 0, step)
    if course.surface.curved:  # a grazing ray would leap far past the first crossing
        limit = 5 * 2.0**count * jnp.abs(height * reciprocal(factor))
        step = jnp.clip(step, -limit, limit)
    if course.duration is not None:
        timed = ~jnp.isnan(course.duration)
        step = jnp.where(timed, (course.duration - at.time) * wave.speed, step)
        missed &= ~timed
    # The circle reaches zero velocity at u = 2/|k|.
    limit = 1.6 * jax.lax.rsqrt(dot(k, k) + 1e-12)
    return jnp.clip(step, -limit, limit), missed
