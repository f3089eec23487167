"""Ray bending: the path of least time, roughly, as a start for a search that has failed.

Shooting can converge on any ray, even one past a caustic, and it stalls where its trials give no
ray. A path of straight legs between points on the interfaces always has a time, which bending can
only lower.

A leg is the part of a path within one layer, between its roof and its floor. A reflection has two
branches, the source's and the receiver's, which are the two halves of an array's last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.surfaces import Patch
from jaxmoveout.media.christoffel import plane_wave, sheet_through
from jaxmoveout.media.modes import P
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.loops import fori_loop, scan
from jaxmoveout.numerics.pytree import choose, part
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    det2,
    dot,
    identity,
    inverse2,
    matmul,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    trace,
    transpose,
    vecmat,
)
from jaxmoveout.rays.leg import Crossing
from jaxmoveout.rays.ray import crossing

STEPS = 25  # damped Newton steps on a path
NORMAL_STEPS = 3  # towards the wave normal whose ray runs along a leg
ROUNDING = 2e-3  # km: the time of a leg that shrinks to nothing would have a kink
AXIAL_CURVATURE = 0.02  # a leg's time curves this much along the leg, relative to across it


class _Path(NamedTuple):
    """A path of straight legs, with the Newton step from it.

    The points and the step hold both branches, as `Legs.twice` does. The time (s) and the slope
    along the reflector (s/km) are one for each ray.
    """

    xy: Array  # (legs + 1, 2, rays)
    step: Array
    time: Scalar
    slope: Vector


def bend(both: Legs, mode: Array, top: Vector, reflection_xy: Vector) -> tuple[Vector, Vector]:
    """Bend a path that reflects at ``reflection_xy`` (2, rays) into the nearest one of least time.

    ``both`` holds the media and interfaces of the two branches, ``mode`` their waves, and ``top``
    the x and y of their ends on the surface. The branches start straight in map view, and take a
    fixed number of damped Newton steps.

    It returns the x and y of the new reflection point (km), and the slope of the time along the
    reflector on the receiver's branch (s/km).
    """
    zero = jnp.zeros_like(reflection_xy[0])
    reflection_xy = _doubled(reflection_xy)
    thickness = jnp.abs(jnp.diff(both.depths_at(reflection_xy), axis=0))
    share = jnp.cumsum(thickness, 0) * reciprocal(thickness.sum(0))[None]
    xy = jnp.concatenate([top[None], top[None] + share[:, None] * (reflection_xy - top)[None]])
    size = thickness.sum(0)

    def improve(_: Array, state: tuple[_Path, Scalar]) -> tuple[_Path, Scalar]:
        """Try a fraction of the Newton step. Keep it if the time falls, and else shorten it."""
        old, fraction = state
        trial = old.xy + _doubled(fraction)[None, None] * old.step
        new = _newton_step(both, mode, thickness == 0, trial, size)
        better = new.time < old.time
        xy, step = choose(_doubled(better), new[:2], old[:2])
        fraction = jnp.where(better, jnp.minimum(1, 2 * fraction), fraction / 3)
        return _Path(xy, step, *choose(better, new[2:], old[2:])), fraction

    first = _Path(xy, 0 * xy, zero + jnp.inf, jnp.stack([zero, zero]))
    start: tuple[_Path, Scalar] = first, zero + 1
    path, _ = fori_loop(STEPS, improve, start)
    return path.xy[-1, :, : len(zero)], path.slope


def _newton_step(legs: Legs, mode: Array, padding: Array, xy: Array, size: Scalar) -> _Path:
    """The time of a path, Newton's step towards the least time, and the slope along the reflector.

    The path meets its interfaces at ``xy`` (legs + 1, 2, rays). ``padding`` marks the legs of no
    thickness.

    The time's Hessian with respect to the points is tridiagonal in 2 x 2 blocks. Each branch is
    eliminated from its fixed top down to the reflection point, which they share. Pivots are made
    positive, so that steps lead away from saddles. No point moves by more than ``size`` (km) along
    x or y.
    """
    patches = jax.vmap(lambda surface, xy: surface.reading(legs.controls).at(xy))(legs.surfaces, xy)
    points = jnp.concatenate([xy, patches.depth[:, None]], axis=1)
    roofs, floors = part(patches, slice(-1)), part(patches, slice(1, None))

    def eliminate(above: tuple, leg: tuple) -> tuple[tuple, tuple]:
        """Eliminate the point on a leg's roof, which leaves equations for that on its floor."""
        hessian, gradient = above
        media, mode, padding, upper, lower, roof, floor = leg
        time, leaving, arriving, leg_hessian = _straight_leg(
            crossing(media, mode).reading(legs.controls), padding, lower, upper
        )
        up, down = _tangents(roof), _tangents(floor)
        hessian += matmul(up, matmul(leg_hessian, transpose(up))) + _curvature_term(roof, arriving)
        inverse = inverse2(_positive_definite(hessian))
        floor_term = matmul(leg_hessian, transpose(down))
        uncoupled_step = matvec(inverse, gradient + matvec(up, arriving))
        coupling = matmul(up, floor_term)
        response = matmul(inverse, coupling)
        hessian = matmul(down, floor_term) - _curvature_term(floor, leaving)
        hessian -= matmul(transpose(coupling), response)
        return (hessian, vecmat(uncoupled_step, coupling) - matvec(down, leaving)), (
            time,
            uncoupled_step,
            response,
        )

    # A huge Hessian holds the point on the surface in place.
    fixed_top = 1e9 * identity(2) + 0 * outer(xy[0], xy[0]), 0 * xy[0]
    per_leg = legs.media, mode, padding, points[:-1], points[1:], roofs, floors
    (hessian, gradient), (times, uncoupled_step, response) = scan(eliminate, fixed_top, per_leg)
    last = _doubled(-matvec(inverse2(_positive_definite(_summed(hessian))), _summed(gradient)))

    def substitute(below: Array, leg: tuple) -> tuple:
        """Back substitution: the step of the point on a leg's roof, from that on its floor."""
        uncoupled_step, response = leg
        step = matvec(response, below) - uncoupled_step
        return step, step

    steps: Array = scan(substitute, last, (uncoupled_step, response), reverse=True)[1]
    steps = jnp.concatenate([steps, last[None]])
    longest = _doubled(_summed(jnp.abs(steps).max((0, 1))))
    steps *= jnp.minimum(1, size * reciprocal(longest))[None, None]
    down, up = jnp.split(gradient, 2, -1)
    return _Path(xy, steps, _summed(times.sum(0)), (down - up) / 2)


def _straight_leg(
    rock: Crossing, padding: Array, start: Vector, end: Vector
) -> tuple[Scalar, Vector, Vector, Matrix]:
    """The time (s) of a straight leg through ``rock``, its slowness (s/km) at ``start`` and at
    ``end``, and the time's rough Hessian (3, 3, rays) with respect to the position of one end.

        t = n·d/(f·V),    p = n/(f·V) ± t·k/(2·f)

    Here d is the chord, n the wave normal whose ray runs along it, and V its phase velocity. f is
    the factor on all velocities halfway, and k its gradient. The length is rounded off near zero,
    where the time would have a kink. A leg that is only ``padding`` gets a time that is quadratic
    in d, which holds its ends together.
    """
    chord = end - start
    length = jnp.where(padding, ROUNDING, jnp.sqrt(dot(chord, chord) + ROUNDING**2))
    heading = chord / length[None]
    slowness = _slowness_along(rock.media, rock.mode, _unit(chord))
    gradient_term = 0 * slowness
    if (scaling := rock.scaling((start + end) / 2)) is not None:
        factor = jnp.maximum(scaling[0], 0.1)[None]
        slowness, gradient_term = slowness / factor, scaling[1] / (2 * factor)
    size = safe_sqrt(dot(slowness, slowness))
    # Only a leg far longer than the rounding has its anisotropy.
    weight = jnp.where(padding, 0, dot(heading, heading))
    slowness = weight[None] * slowness + ((1 - weight) * size)[None] * heading
    time = dot(slowness, chord) + size * ROUNDING**2 / length
    time = jnp.where(padding, dot(slowness, chord) / 2, time)
    across = identity(3) - ((1 - AXIAL_CURVATURE) * ~padding)[None, None] * outer(heading, heading)
    gradient_term *= time[None]
    return (
        time,
        slowness + gradient_term,
        slowness - gradient_term,
        across * (size / length)[None, None],
    )


def _slowness_along(media: Media, mode: Array, heading: Vector) -> Vector:
    """The approximate slowness (s/km) of the wave whose ray runs along a unit vector.

    The wave normal is turned until the group velocity points along that heading.
    """
    if media.isotropic:
        return heading * reciprocal(jnp.where(mode == P, media.speeds[0], media.speeds[1]))[None]
    heading = matvec(media.axes, heading)
    sheet = sheet_through(media, mode, heading)[0]
    relaxation = jnp.where(mode == P, 0.9, 0.5)[None]

    def turn(_: Array, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        normal = state[0]
        speed, group, singular = plane_wave(sheet, normal)
        turned = _unit(normal + relaxation * choose(singular, 0 * normal, heading - _unit(group)))
        velocity = choose(singular, speed[None] * normal, group)
        return turned, turned * reciprocal(dot(turned, velocity))[None]

    return vecmat(fori_loop(NORMAL_STEPS, turn, (heading, heading))[1], media.axes)


def _tangents(patch: Patch) -> Matrix:
    """The tangents ∂(x, y, z)/∂(x, y) of an interface, as (2, 3, rays)."""
    level = identity(2) + 0 * patch.depth[None, None]
    return jnp.concatenate([level, patch.slope[:, None]], axis=1)


def _curvature_term(patch: Patch, slowness: Vector) -> Matrix | float:
    """The term p3·∇∇z that an interface's curvature adds to the time's Hessian, in s/km². Here p3
    is the vertical slowness, and z(x, y) the interface's depth. It is zero for a plane.
    """
    return 0.0 if patch.curvature is None else slowness[2][None, None] * patch.curvature


def _positive_definite(m: Matrix) -> Matrix:
    """A symmetric 2 x 2 matrix M with its eigenvalues replaced by their absolute values:

        |M| = (M² + |det M|·I)/√(tr M² + 2·|det M|)

    This needs no eigenvectors.
    """
    square, area = matmul(m, m), jnp.abs(det2(m))
    scale = reciprocal(safe_sqrt(trace(square) + 2 * area))
    return (square + area[None, None] * identity(2)) * scale[None, None]


def _unit(a: Vector) -> Vector:
    return a * reciprocal(safe_sqrt(dot(a, a)))[None]


def _doubled(a: AnyArray) -> Array:
    """An array repeated along its last axis, once for each of the two branches."""
    return jnp.concatenate([a, a], -1)


def _summed(a: AnyArray) -> Array:
    """The sum over the two branches, which are the halves of the last axis."""
    down, up = jnp.split(a, 2, -1)
    return down + up
