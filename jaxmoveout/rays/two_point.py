"""Reflected rays between a source and a receiver.

Both branches are shot up from the reflection point, with opposite slopes along the reflector. That
is Snell's law for any pair of modes. The point and the slope are the four unknowns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.media.modes import P
from jaxmoveout.numerics.implicit import invert_jacobian, value_and_jacobian
from jaxmoveout.numerics.pytree import choose, joined
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Vector,
    det2,
    dot,
    inverse2,
    matmul,
    reciprocal,
    safe_sqrt,
    trace,
)
from jaxmoveout.rays.aiming import Judge, aim
from jaxmoveout.rays.bending import bend
from jaxmoveout.rays.pinch_outs import blame_wedge, outcrops
from jaxmoveout.rays.shooting import Ray, shoot
from jaxmoveout.rays.strays import Track, can_stray, empty_track, strays, track_of
from jaxmoveout.rays.zero_offset import CAUSTIC_AREA, depth_below, is_folded

Modes = Array  # (2, legs, rays): down and up

GUESS_STEPS = 5


def shoot_both(legs: Legs, modes: Modes, unknowns: Vector) -> tuple[Ray, Ray]:
    """The source's and the receiver's branch, both as upgoing rays."""
    xy, slope, count = unknowns[:2], unknowns[2:], unknowns.shape[1]
    ray = shoot(legs.twice(), *joined([(modes[0], xy, -slope), (modes[1], xy, slope)], -1))
    return jax.tree.map(lambda a: a[..., :count], ray), jax.tree.map(lambda a: a[..., count:], ray)


def connect(
    legs: Legs, modes: Modes, ends: Vector, frozen: bool = False
) -> tuple[Vector, Ray, Ray, Array]:
    """The unknowns of the rays between ``ends`` = (sx, sy, rx, ry), both branches, and a status.

    The legs must be `Legs.prepared`. ``frozen`` is as for `aim`.
    """
    target = _midpoint_and_half_offset(ends[:2], ends[2:])
    depth = depth_below(legs, target[:2])
    speeds = legs.speeds_at(target[:2], legs.depths_at(target[:2])[1:])[-1]
    reach = 1 / jnp.where((modes[0][-1] == P) | (modes[1][-1] == P), speeds[0], speeds[1])
    start = jnp.concatenate([target[:2], jnp.zeros_like(target[:2])])
    spread = jnp.stack([depth, depth, reach, reach])
    guess = None if legs.surfaces.curved else _through_flat_layers(legs, modes, target, start)
    judge = None
    if can_stray(legs):
        judge = Judge(_verdict, [empty_track(legs, mode) for mode in modes], _bent)
    arguments, barred = (legs, modes, target), outcrops(legs, ends[:2], ends[2:])
    unknowns, jacobian, status = aim(_miss, arguments, start, spread, guess, frozen, judge, barred)
    down, up = shoot_both(legs, modes, unknowns)
    if judge is None:
        status = blame_wedge(status, legs, jnp.stack([down.points, up.points]))
        status = first_failure(status, flag(_is_folded(jacobian), Status.CAUSTIC))
    return unknowns, down, up, status


def time_hessian(legs: Legs, modes: Modes, unknowns: Vector) -> Matrix:
    """Second derivatives (4, 4, rays) of the traveltime over (sx, sy, rx, ry)."""

    def ends_and_slopes(unknowns: Vector) -> tuple[Vector, Vector]:
        down, up = shoot_both(legs, modes, unknowns)
        ends = _midpoint_and_half_offset(down.points[0, :2], up.points[0, :2])
        return ends, jnp.concatenate([down.slope, up.slope])

    _, (ends, slopes) = value_and_jacobian(ends_and_slopes, unknowns)
    both = matmul(slopes, invert_jacobian(ends)[0])
    return jnp.concatenate([both[:, :2] - both[:, 2:], both[:, :2] + both[:, 2:]], axis=1) / 2


def _through_flat_layers(legs: Legs, modes: Modes, target: Vector, start: Vector) -> Vector:
    """The unknowns if the layers were flat and isotropic, as they are under the midpoint.

    With λ = v/v_max, and q the tangent of the ray's angle in the fastest leg, the offset is

        X(q) = Σ h·λ·q/√(1 + (1 − λ²)·q²)

    over the legs of thickness h. It is concave, so Newton's method climbs to q from zero. A shear
    wave in anisotropic rock may have several rays, and keeps ``start`` to stay on the first branch.
    """
    legs, target = jax.lax.stop_gradient((legs, target))
    media, midpoint, half = legs.media.prepare(), target[:2], target[2:]
    depths = legs.depths_at(midpoint)
    thickness = jnp.maximum(jnp.diff(depths, axis=0), 0)[None]
    speeds = legs.speeds_at(midpoint, (depths[:-1] + depths[1:]) / 2)
    speed = jnp.where(modes == P, speeds[None, :, 0], speeds[None, :, 1])
    fastest, offset = speed.max((0, 1)), 2 * jnp.sqrt(dot(half, half))
    ratio = speed * reciprocal(fastest)[None, None]

    def offset_over_q(q: Array) -> tuple[Array, Array]:
        flattening = jax.lax.rsqrt(1 + (1 - ratio**2) * (q**2)[None, None])
        return thickness * ratio * flattening, flattening

    def improve(_: Array, q: Array) -> Array:
        each, flattening = offset_over_q(q)
        return q + (offset - q * each.sum((0, 1))) * reciprocal((each * flattening**2).sum((0, 1)))

    q = jax.lax.fori_loop(0, GUESS_STEPS, improve, jnp.zeros_like(offset))
    down, up = q[None] * offset_over_q(q)[0].sum(1)
    heading = 2 * half * reciprocal(offset)[None]
    slowness = q * jax.lax.rsqrt(1 + q**2) * reciprocal(fastest)
    guess = jnp.concatenate([midpoint + heading * (down - up)[None] / 2, heading * slowness[None]])
    return choose((modes == P).all((0, 1)) | media.isotropic, guess, start)


def _midpoint_and_half_offset(source: Vector, receiver: Vector) -> Vector:
    return jnp.concatenate([receiver + source, receiver - source]) / 2


def _miss(unknowns: Vector, arguments: tuple[Legs, Modes, Vector]) -> tuple:
    legs, modes, target = arguments
    down, up = shoot_both(legs, modes, unknowns)
    reached = _midpoint_and_half_offset(down.points[0, :2], up.points[0, :2])
    return reached - target, first_failure(down.status, up.status), [track_of(down), track_of(up)]


def _verdict(arguments: tuple[Legs, Modes, Vector], jacobian: Matrix, tracks: list[Track]) -> Array:
    legs, modes, _ = arguments
    down, up = jnp.split(strays(legs.twice(), jnp.concatenate(modes, -1), joined(tracks, -1)), 2)
    folded = _is_folded(jacobian) & ~_is_least_time(jacobian)
    return first_failure(down, up, flag(folded, Status.CAUSTIC))


def _bent(arguments: tuple[Legs, Modes, Vector], start: Vector) -> tuple[Vector, Array]:
    legs, modes, target = arguments
    ends = jnp.concatenate([target[:2] - target[2:], target[:2] + target[2:]])
    foot, slope, status = bend(legs, modes, ends, start[:2])
    return jnp.concatenate([foot, slope]), status


def _is_folded(jacobian: Matrix) -> Array:
    # How the offset grows with the slope while the midpoint stays put.
    shift = matmul(inverse2(jacobian[:2, :2]), jacobian[:2, 2:])
    opening = jacobian[2:, 2:] - matmul(jacobian[2:, :2], shift)
    return is_folded(jacobian[:2, :2]) | (det2(opening) <= 0) | (trace(opening) <= 0)


def _is_least_time(jacobian: Matrix) -> Array:
    """Whether the time is a minimum over all nearby paths. Such a ray has touched no caustic, even
    if at a long offset its midpoint moves against its reflection point.

    A branch's end e moves with the point x and with its own slope s. Neither ∂e/∂s may be folded,
    and the time's Hessian over x (2, 2, rays; s/km²) must be positive:

        H = Σ (∂e/∂s)⁻¹·∂e/∂x
    """
    source, receiver = jacobian[:2] - jacobian[2:], jacobian[:2] + jacobian[2:]
    down, up = -source[:, 2:], receiver[:, 2:]
    hessian = matmul(inverse2(down), source[:, :2]) + matmul(inverse2(up), receiver[:, :2])
    area = det2(hessian / 2) * safe_sqrt(det2(down) * det2(up))
    unfolded = [(det2(one) > 0) & (trace(one) > 0) for one in (down, up, hessian)]
    return jnp.stack(unfolded).all(0) & (area > CAUSTIC_AREA)
