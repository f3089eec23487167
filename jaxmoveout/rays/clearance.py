"""Whether a ray keeps within the layer of each leg, all the way along it.

A leg is the part of a ray within one layer, between its roof above and its floor below. Its
clearance from an interface is the vertical distance to it, which is negative on the wrong side.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.surfaces import Curves, Surfaces
from jaxmoveout.numerics.implicit import value_and_slope
from jaxmoveout.numerics.loops import fori_loop, scan_legs, while_loop
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Scalar, Vector, dot, reciprocal, safe_sqrt
from jaxmoveout.rays.ray import Ray, RayGeometry, slack

# A leg's clearance is sampled in pieces: at least so many for a curved leg, and so many for each
# spline cell that it runs through.
PIECES_PER_ARC = 4
PIECES_PER_CELL = 2
MOST_PIECES = 1000
REFINEMENTS = 2  # further samples that close in on the least clearance


def layer_exit_status(geometry: RayGeometry, ray: Ray, roofed: Array, floored: Array) -> Array:
    """A status for each branch of a ray, which is not zero if one of its legs leaves its layer.

    The legs that are ``floored`` (legs, rays) must keep above their floors. Those that are
    ``roofed`` must keep under their roofs, and in a stack of layers under every interface above
    those too.

    The status is `CROSSED_INTERFACES` where an end of a leg shows that interfaces are out of order,
    and otherwise `LEAVES_LAYER`. No argument may carry derivatives.
    """
    legs, tolerance = geometry.legs, slack()

    def check(status: Array, leg: tuple) -> tuple[Array, None]:
        """The status after one leg is checked against all the interfaces that bound it."""
        roof, roofed, floored, rock, *course = leg
        points = rock.reading(legs.controls).points(*course)

        def against(index: Array, status: Array) -> Array:
            """The status after this leg is checked against the interface of a given index."""
            interface = part(legs.surfaces, index).reading(legs.controls)  # type: ignore[arg-type]
            applies = jnp.where(index > roof, floored, roofed & (legs.layered | (index == roof)))
            side = jnp.where(index > roof, 1.0, -1.0)
            if not interface.curved:
                # A curve lies among its Bézier points, so most legs need no closer look.
                hull = jnp.moveaxis(_combined(_to_bezier(len(points)), points), 0, 1)
                depths = jax.vmap(interface.depth_at, 1)(hull[:2])
                applies &= (side * (depths - hull[2]) < -tolerance).any(0)
            if not interface.curved and len(points) == 2:
                return first_failure(flag(applies, Status.CROSSED_INTERFACES), status)
            clearances = _clearances(
                _combined(_to_powers(len(points)), points), interface, side, applies
            )
            at_an_end, anywhere = (applies & (clearance < -tolerance) for clearance in clearances)
            # An end lies on one interface, so if it is beyond another, the two have crossed. Among
            # layers that is so only at a hidden reflector, or where a leg has left by its floor.
            crossed = flag(at_an_end & ((index <= roof) | ~legs.layered), Status.CROSSED_INTERFACES)
            return first_failure(crossed, status, flag(anywhere, Status.LEAVES_LAYER))

        return fori_loop(roof + 2, against, status), None

    course = ray.points[1:], ray.points[:-1], ray.slowness[1:-1], ray.spans
    per_leg = jnp.arange(len(roofed)), roofed, floored, geometry.rock, *course
    ok = jnp.zeros(roofed.shape[1], jnp.int32)
    return scan_legs(check, lambda *_: None, ok, per_leg, legs.used, upwards=True)[0]


def _combined(matrix: np.ndarray, points: Array) -> Array:
    """The linear combinations of points (n, 3, rays) that the rows of a matrix give."""
    return (matrix[:, :, None, None] * points[None]).sum(1)


@cache
def _to_powers(count: int) -> np.ndarray:
    """The matrix from ``count`` evenly spaced points to the coefficients c_n of the polynomial Σ
    c_n·(2·s − 1)ⁿ through them, for s from 0 to 1.
    """
    return np.linalg.inv(np.vander(np.linspace(-1, 1, count), increasing=True))


@cache
def _to_bezier(count: int) -> np.ndarray:
    """The matrix from ``count`` evenly spaced points on a curve to its Bézier points."""
    s, n = np.linspace(0, 1, count)[:, None], np.arange(count)
    return np.linalg.inv([comb(count - 1, k) for k in n] * s**n * (1 - s) ** n[::-1])


class _Sample(NamedTuple):
    """A leg's clearance (km) from an interface at the parameter s, which runs from 0 to 1."""

    s: Scalar
    clearance: Scalar
    slope: Scalar  # d(clearance)/ds


def _clearances(
    course: Array, bound: Surfaces, side: Scalar, wanted: Array
) -> tuple[Scalar, Scalar]:
    """A leg's least clearance (km) from the interface ``bound``: at its two ends, and anywhere.

    The clearance is side·(z_bound − z), where ``side`` is 1 for a floor and −1 for a roof.
    ``course`` (n, 3, rays) holds the coefficients of the leg x(s) = Σ c_n·(2·s − 1)ⁿ, for s from 0
    to 1. The results are reliable only for the rays that are ``wanted``.

    The leg is sampled in pieces. A cubic through the values and slopes at a piece's ends shows any
    minimum within it, however narrow, and further samples close in on the lowest. Only sampled
    values count, not the cubics'.
    """

    def clearance(s: Scalar) -> Scalar:
        point: Vector = course[-1]
        for term in course[-2::-1]:
            point = point * (2 * s - 1)[None] + term
        return side * (bound.depth_at(point[:2]) - point[2])

    zero = jnp.zeros_like(course[0, 0])
    pieces = _pieces(course, bound)

    def advance(state: tuple) -> tuple:
        """Take one more sample: at the next piece's end, and finally near the lowest minimum."""
        # The lowest minimum that the cubics have shown lies between the samples left and right.
        count, last, (lowest, left, right), at_ends, least = state
        walking = count <= pieces
        s = jnp.where(walking, count / pieces, _cubic_minimum(left, right)[0])
        new = _Sample(s, *value_and_slope(clearance, s))
        minimum = jnp.where(count > 0, _cubic_minimum(last, new)[1], jnp.inf)
        walked = choose(minimum < lowest, (minimum, last, new), (lowest, left, right))
        halved = choose(new.slope > 0, (lowest, left, new), (lowest, new, right))
        # A ray's answer must not depend on how long its neighbours take.
        counts = count <= pieces + REFINEMENTS * jnp.isfinite(lowest)
        least = jnp.where(counts, jnp.minimum(least, new.clearance), least)
        is_end = (count == 0) | (count == pieces)
        at_ends = jnp.where(is_end, jnp.minimum(at_ends, new.clearance), at_ends)
        return count + 1, new, choose(walking, walked, halved), at_ends, least

    def unfinished(state: tuple) -> Array:
        count, _, (lowest, _, _), *_ = state
        return (wanted & (count <= pieces + REFINEMENTS * jnp.isfinite(lowest))).any()

    start, far = _Sample(zero, zero, zero), zero + jnp.inf
    first = jnp.zeros((), zero.dtype), start, (far, start, start), far, far
    return while_loop(unfinished, advance, first)[-2:]


def _pieces(course: Array, bound: Surfaces) -> Scalar:
    """How many pieces to cut each leg into, so that its clearance is nearly a cubic in each.

    ``course`` holds the leg's polynomial coefficients (n, 3, rays). The count grows with the degree
    of a polynomial interface ``bound``, or with the number of its spline cells that the leg
    crosses.
    """
    count = jnp.full(course.shape[-1], 1.0 if len(course) == 2 else float(PIECES_PER_ARC))
    if isinstance(bound, Curves) and bound.polynomial is not None:
        count = jnp.maximum(count, sum(bound.polynomial.shape[:2]) - 4)
    if isinstance(bound, Curves) and bound.nodes is not None:
        run, size = 2 * course[1::2, :2].sum(0), bound.nodes.size
        spacing = jnp.where(size > 1, bound.nodes.spacing, jnp.inf).min(0)
        count = jnp.maximum(
            count, 1 + jnp.ceil(PIECES_PER_CELL * safe_sqrt(dot(run, run)) / spacing)
        )
    return jnp.minimum(jnp.nan_to_num(count, nan=1), MOST_PIECES)


def _cubic_minimum(left: _Sample, right: _Sample) -> tuple[Scalar, Scalar]:
    """The s and the value at the minimum of the cubic between two samples. The value is infinite if
    there is no minimum between them.

    With u from 0 to 1,  c(u) = c0 + a·u + b·u² + d·u³  is least at  u = −a/(b + √(b² − 3·a·d)).
    """
    width, rise = right.s - left.s, right.clearance - left.clearance
    a, last = width * left.slope, width * right.slope
    b, d = 3 * rise - 2 * a - last, a + last - 2 * rise
    u = -a * reciprocal(b + safe_sqrt(b**2 - 3 * a * d))
    inside = (b**2 > 3 * a * d) & (u >= 0) & (u <= 1)
    value = left.clearance + u * (a + u * (b + u * d))
    return left.s + width * jnp.where(inside, u, 0.5), jnp.where(inside, value, jnp.inf)
