"""Dix-type averaging of NMO ellipses along a zero-offset ray.

This is the procedure of Grechka, Pech and Tsvankin (2002), equations 11-15 and 20-25, written for
N = dx/dp of the wave from a point source at the reflection point. N is τ times the inverse of an
NMO-velocity cylinder's cross-section, so averaging across a layer is a plain sum.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.pytree import part
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Vector,
    det2,
    dot,
    identity,
    inverse2,
    matmul,
    matvec,
    outer,
    reciprocal,
    transpose,
)
from jaxmoveout.rays.shooting import Ray


def average_along(ray: Ray) -> tuple[Matrix, Array]:
    """The NMO ellipse W (2, 2, rays) at the top of zero-offset rays, and their status."""
    vertical = ray.waves.slowness[:, 2]
    jumps = vertical - jnp.concatenate([jnp.zeros_like(vertical[:1]), vertical[:-1]])

    def cross_layer(spread: Matrix, leg: tuple) -> tuple[Matrix, None]:
        time, wave, roof, jump = leg
        spread = _project(spread + time[None, None] * wave.curvature, wave.group, roof.normal)
        if roof.curvature is not None:
            spread = _bend(spread, jump[None, None] * roof.curvature)
        return spread, None

    legs = ray.times, ray.waves, part(ray.patches, slice(-1)), jumps
    spread, _ = jax.lax.scan(
        cross_layer, jnp.zeros_like(ray.waves.curvature[0]), legs, reverse=True
    )
    spread = spread[:2, :2]
    focused = jnp.abs(det2(spread)) <= 1e-10 * (spread**2).sum((0, 1))
    ellipse = ray.times.sum(0)[None, None] * inverse2(spread)
    return ellipse, first_failure(ray.status, flag(focused, Status.CAUSTIC))


def _project(spread: Matrix, group: Vector, normal: Vector) -> Matrix:
    """Slide N along the ray onto an interface: Π·N·Πᵀ with Π = I − g·nᵀ/(n·g)."""
    ray = group * reciprocal(dot(normal, group))[None]
    across = matvec(spread, normal)
    half = outer(ray, across - ray * dot(across, normal)[None] / 2)
    return spread - half - transpose(half)


def _bend(spread: Matrix, focusing: Matrix) -> Matrix:
    """A curved interface adds its Hessian times the jump in vertical slowness to N's inverse."""
    gain = matmul(focusing, inverse2(identity(2) + matmul(spread[:2, :2], focusing)))
    return spread - matmul(spread[:, :2], matmul(gain, spread[:2]))
