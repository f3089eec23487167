"""Reflected rays between a source and a receiver.

Both branches are shot up from the reflection point, with opposite slopes along the reflector. That
is Snell's law for any pair of modes. The point and the slope are the four unknowns.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.routes import Earth
from jaxmoveout.media.modes import P
from jaxmoveout.numerics.implicit import invert_jacobian, value_and_jacobian
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Vector, det2, inverse2, matmul, trace
from jaxmoveout.rays.aiming import aim
from jaxmoveout.rays.shooting import Ray, shoot
from jaxmoveout.rays.zero_offset import depth_below, is_folded

Modes = tuple[Array, Array]  # down and up, each (legs, rays)


def shoot_both(legs: Earth, modes: Modes, unknowns: Vector) -> tuple[Ray, Ray]:
    """The source's and the receiver's branch, both as upgoing rays."""
    xy, slope, count = unknowns[:2], unknowns[2:], unknowns.shape[1]
    twice = jax.tree.map(
        lambda *pair: jnp.concatenate(pair, axis=-1),
        (legs, modes[0], xy, -slope),
        (legs, modes[1], xy, slope),
    )
    ray = shoot(*twice)
    return jax.tree.map(lambda a: a[..., :count], ray), jax.tree.map(lambda a: a[..., count:], ray)


def connect(legs: Earth, modes: Modes, ends: Vector) -> tuple[Vector, Array]:
    """The unknowns of the rays between ``ends`` = (sx, sy, rx, ry), and their status."""
    target = _midpoint_and_half_offset(ends[:2], ends[2:])
    depth = depth_below(legs, target[:2])
    speeds = legs.media.speeds[-1]
    reach = 1 / jnp.where((modes[0][-1] == P) | (modes[1][-1] == P), speeds[0], speeds[1])
    start = jnp.concatenate([target[:2], jnp.zeros_like(target[:2])])
    spread = jnp.stack([depth, depth, reach, reach])
    unknowns, jacobian, status = aim(_miss, (legs, modes, target), start, spread)
    # How the offset grows with the slope while the midpoint stays put.
    shift = matmul(inverse2(jacobian[:2, :2]), jacobian[:2, 2:])
    opening = jacobian[2:, 2:] - matmul(jacobian[2:, :2], shift)
    folded = is_folded(jacobian[:2, :2]) | (det2(opening) <= 0) | (trace(opening) <= 0)
    return unknowns, first_failure(status, flag(folded, Status.CAUSTIC))


def time_hessian(legs: Earth, modes: Modes, unknowns: Vector) -> Matrix:
    """Second derivatives (4, 4, rays) of the traveltime over (sx, sy, rx, ry)."""

    def ends_and_slopes(unknowns: Vector) -> tuple[Vector, Vector]:
        down, up = shoot_both(legs, modes, unknowns)
        ends = _midpoint_and_half_offset(down.points[0, :2], up.points[0, :2])
        return ends, jnp.concatenate([down.slope, up.slope])

    _, (ends, slopes) = value_and_jacobian(ends_and_slopes, unknowns)
    both = matmul(slopes, invert_jacobian(ends)[0])
    return jnp.concatenate([both[:, :2] - both[:, 2:], both[:, :2] + both[:, 2:]], axis=1) / 2


def _midpoint_and_half_offset(source: Vector, receiver: Vector) -> Vector:
    return jnp.concatenate([receiver + source, receiver - source]) / 2


def _miss(unknowns: Vector, arguments: tuple[Earth, Modes, Vector]) -> tuple[Vector, Array]:
    legs, modes, target = arguments
    down, up = shoot_both(legs, modes, unknowns)
    reached = _midpoint_and_half_offset(down.points[0, :2], up.points[0, :2])
    return reached - target, first_failure(down.status, up.status)
