"""Whether a ray keeps between the floor and the roof of each leg, all the way along it."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Curves, Surfaces
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import scan_legs
from jaxmoveout.numerics.implicit import newton_tolerance, value_and_slope
from jaxmoveout.numerics.pytree import choose, joined, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.arcs import arc_from
from jaxmoveout.rays.shooting import Ray

SLACK = 1e-6  # km
ARC_NODES = 8
PIECES_PER_ARC, PIECES_PER_CELL, MOST_PIECES = 4, 2, 1000
REFINEMENTS = 2


class Track(NamedTuple):
    """As much of a ray as fixes its course. Legs count from the top along the first axis."""

    starts: Array  # (legs, 3, rays): their lower ends
    ends: Array
    slowness: AnyArray | None  # at the starts, if the model has a gradient
    arcs: Array | None


def track_of(ray: Ray) -> Track:
    slowness = None if ray.arcs is None else ray.waves.slowness
    return Track(ray.points[1:], ray.points[:-1], slowness, ray.arcs)


def empty_track(legs: Legs, mode: Array) -> Track:
    points = jnp.zeros((len(mode), 3, mode.shape[1]))
    return Track(points, points, *((points, points[:, 0]) if legs.graded else (None, None)))


def can_stray(legs: Legs) -> bool:
    """A straight leg that runs from one plane to the next stays between them."""
    return legs.surfaces.curved or legs.graded


def strays(
    legs: Legs,
    mode: Array,
    track: Track,
    roofed: AnyArray | None = None,
    floored: AnyArray | None = None,
) -> Array:
    """A status for each ray. The legs must be prepared, and nothing may carry derivatives.

    ``roofed`` and ``floored`` (legs, rays) say which legs are held to those bounds, if not all.
    """
    rays = mode.shape[-1]
    held = [jnp.ones(mode.shape, bool) if one is None else one for one in (floored, roofed)]

    def check(status: Array, leg: tuple) -> tuple[Array, None]:
        media, mode, track, floor, roof, held = leg
        # Floors and roofs share one axis of rays, so that the program holds one search.
        course = _course(media, mode, track)
        course, bound = joined([(course, floor), (course, roof)], -1)
        side = jnp.repeat(jnp.array([1.0, -1.0]), rays)
        clearances = jnp.stack(_clearances(course, bound.reading(legs.controls), side))
        out = jnp.concatenate(held)[None] & (clearances < -max(SLACK, 10 * newton_tolerance()))
        at_an_end, anywhere = out[:, :rays] | out[:, rays:]
        # An end lies on one bound, so if it is beyond the other, the two have crossed.
        crossed = flag(at_an_end, Status.CROSSED_INTERFACES)
        return first_failure(crossed, status, flag(anywhere, Status.LEAVES_LAYER)), None

    bounds = part(legs.surfaces, slice(1, None)), part(legs.surfaces, slice(-1))
    each = legs.media, mode, track, *bounds, held
    return scan_legs(check, lambda *_: None, jnp.zeros(rays, jnp.int32), each, legs.used, True)[0]


def _course(media: Media, mode: Array, leg: Track) -> Array:
    """The c_n (powers, 3, rays; km) of x(s) = Σ c_n·sⁿ, as s runs from 0 to 1 along a leg."""
    chord = leg.ends - leg.starts
    if leg.arcs is None or leg.slowness is None:
        return jnp.stack([leg.starts, chord])
    arc, t = arc_from(media, mode, leg.starts, leg.slowness), leg.arcs
    places, integral = _integration()
    velocities = jax.vmap(lambda s: arc.rates(s * t)[0] * t[None])(places)
    bends = (integral[:, :, None, None] * velocities[None]).sum(1)
    return jnp.concatenate([jnp.stack([leg.starts, chord - bends.sum(0)]), bends])


@cache
def _integration() -> tuple[np.ndarray, np.ndarray]:
    """Places along a leg, and the matrix from dx/ds there to c_2, c_3, …"""
    places, power = (np.polynomial.legendre.leggauss(ARC_NODES)[0] + 1) / 2, np.arange(ARC_NODES)
    return places, (np.linalg.inv(places[:, None] ** power) / (power[:, None] + 1))[1:]


class _Sample(NamedTuple):
    s: Scalar
    clearance: Scalar
    slope: Scalar  # over s


def _clearances(course: Array, bound: Surfaces, side: Scalar) -> tuple[Scalar, Scalar]:
    """The least of side·(z_bound − z) in km, at the ends of each course and all along it.

    The leg is walked in pieces. A cubic through the values and slopes at a piece's ends shows any
    dip within it, however narrow, and the lowest dip is then closed in on. Only true values count.
    """

    def clearance(s: Scalar) -> Scalar:
        point: Vector = course[-1]
        for term in course[-2::-1]:
            point = point * s[None] + term
        return side * (bound.depth_at(point[:2]) - point[2])

    zero = jnp.zeros_like(side)
    if len(course) == 2 and not bound.curved:
        return (jnp.minimum(clearance(zero), clearance(zero + 1)),) * 2
    pieces = _pieces(course, bound)

    def advance(state: tuple) -> tuple:
        count, last, (lowest, left, right), at_ends, least = state
        walking = count <= pieces
        s = jnp.where(walking, count / pieces, _dip(left, right)[0])
        new = _Sample(s, *value_and_slope(clearance, s))
        depth = jnp.where(count > 0, _dip(last, new)[1], jnp.inf)
        walked = choose(depth < lowest, (depth, last, new), (lowest, left, right))
        halved = choose(new.slope > 0, (lowest, left, new), (lowest, new, right))
        # A ray's answer must not depend on how long its neighbours take.
        counts = count <= pieces + REFINEMENTS * jnp.isfinite(lowest)
        least = jnp.where(counts, jnp.minimum(least, new.clearance), least)
        is_end = (count == 0) | (count == pieces)
        at_ends = jnp.where(is_end, jnp.minimum(at_ends, new.clearance), at_ends)
        return count + 1, new, choose(walking, walked, halved), at_ends, least

    def unfinished(state: tuple) -> Array:
        count, _, (lowest, _, _), *_ = state
        return (count <= pieces + REFINEMENTS * jnp.isfinite(lowest)).any()

    start, far = _Sample(zero, zero, zero), zero + jnp.inf
    first = jnp.zeros((), zero.dtype), start, (far, start, start), far, far
    return jax.lax.while_loop(unfinished, advance, first)[-2:]


def _pieces(course: Array, bound: Surfaces) -> Scalar:
    """So many that the clearance is all but a cubic in each."""
    count = jnp.full(course.shape[-1], 1.0 if len(course) == 2 else float(PIECES_PER_ARC))
    if isinstance(bound, Curves) and bound.polynomial is not None:
        count = jnp.maximum(count, sum(bound.polynomial.shape[:2]) - 4)
    if isinstance(bound, Curves) and bound.nodes is not None:
        run, size = course[1:, :2].sum(0), bound.nodes.size
        spacing = jnp.where(size > 1, bound.nodes.spacing, jnp.inf).min(0)
        count = jnp.maximum(
            count, 1 + jnp.ceil(PIECES_PER_CELL * safe_sqrt(dot(run, run)) / spacing)
        )
    return jnp.minimum(jnp.nan_to_num(count, nan=1), MOST_PIECES)


def _dip(left: _Sample, right: _Sample) -> tuple[Scalar, Scalar]:
    """s and the value at the minimum of the cubic between two samples, or infinity if it has none.

    With u from 0 to 1,  c(u) = c0 + a·u + b·u² + d·u³  is least at  u = −a/(b + √(b² − 3·a·d)).
    """
    width, rise = right.s - left.s, right.clearance - left.clearance
    a, last = width * left.slope, width * right.slope
    b, d = 3 * rise - 2 * a - last, a + last - 2 * rise
    u = -a * reciprocal(b + safe_sqrt(b**2 - 3 * a * d))
    inside = (b**2 > 3 * a * d) & (u >= 0) & (u <= 1)
    value = left.clearance + u * (a + u * (b + u * d))
    return left.s + width * jnp.where(inside, u, 0.5), jnp.where(inside, value, jnp.inf)
