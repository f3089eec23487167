"""Dix-type averaging of NMO ellipses along a zero-offset ray.

This is the procedure of Grechka, Pech and Tsvankin (2002), equations 11-15 and 20-25, written for
N = dx/dp of the wave from a point source at the reflection point. N is τ times the inverse of an
NMO-velocity cylinder's cross-section, so averaging across a layer is a plain sum.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.numerics.batching import scan_legs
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
from jaxmoveout.rays.shooting import Ray, shoot
from jaxmoveout.rays.zero_offset import normal_foot


def average_along(ray: Ray, used: Array | None) -> tuple[Matrix, Array]:
    """The NMO ellipse W (2, 2, rays; s²/km²) at the top of zero-offset rays, and their status.

    From N = 0 at the reflector, each leg of time τ adds its part, and `_project` and `_bend` carry
    N through its roof:

        N ← N + τ·∂g/∂p,    W = τ0·N⁻¹ at the surface
    """
    vertical = ray.waves.slowness[:, 2]
    jumps = vertical - jnp.concatenate([jnp.zeros_like(vertical[:1]), vertical[:-1]])

    def add_leg(spread: Matrix, leg: tuple) -> tuple[Matrix, None]:
        time, group, curvature, roof, jump = leg
        spread = _project(spread + time[None, None] * curvature, group, roof.normal)
        if roof.curvature is not None:
            spread = _bend(spread, jump[None, None] * roof.curvature)
        return spread, None

    legs = ray.times, ray.waves.group, ray.waves.curvature, ray.roofs, jumps
    first: Matrix = jnp.zeros(ray.waves.curvature.shape[1:])
    spread, _ = scan_legs(add_leg, lambda *_: None, first, legs, used, upwards=True)
    spread = spread[:2, :2]
    return ray.times.sum(0)[None, None] * inverse2(spread), _unless_focused(ray, spread)


def from_point_source(legs: Legs, mode: Array, cmp: Vector) -> tuple[Ray, Matrix, Array]:
    """The zero-offset ray and the same, for legs of any kind, by autodiff of rays from its foot.

    Their slope s along the reflector sets where they arrive (x), and with what slope (p):

        W = τ0·(∂p/∂s)·(∂x/∂s)⁻¹
    """
    foot, status = normal_foot(legs, mode, cmp)

    def arrival(slope: Vector) -> tuple[tuple[Vector, Vector], Ray]:
        ray = shoot(legs, mode, foot, slope)
        return (ray.points[0, :2], ray.slope), ray

    def along(change: Vector) -> tuple[tuple[Vector, Vector], Ray]:
        return jax.jvp(arrival, (jnp.zeros_like(foot),), (change,), has_aux=True)[1:]

    basis = jnp.broadcast_to(identity(2), (2, *foot.shape))
    (spread, turning), ray = jax.vmap(along, out_axes=(1, None))(basis)
    ray = ray._replace(status=first_failure(status, ray.status))
    ellipse = ray.times.sum(0)[None, None] * matmul(turning, inverse2(spread))
    return ray, (ellipse + transpose(ellipse)) / 2, _unless_focused(ray, spread)


def _unless_focused(ray: Ray, spread: Matrix) -> Array:
    focused = jnp.abs(det2(spread)) <= 1e-10 * (spread**2).sum((0, 1))
    return first_failure(ray.status, flag(focused, Status.CAUSTIC))


def _project(spread: Matrix, group: Vector, normal: Vector) -> Matrix:
    """Slide N along the ray onto an interface: Π·N·Πᵀ with Π = I − g·nᵀ/(n·g)."""
    ray = group * reciprocal(dot(normal, group))[None]
    across = matvec(spread, normal)
    half = outer(ray, across - ray * dot(across, normal)[None] / 2)
    return spread - half - transpose(half)


def _bend(spread: Matrix, focusing: Matrix) -> Matrix:
    """N⁻¹ ← N⁻¹ + Δp3·∇∇z: a curved interface's Hessian, times the jump in vertical slowness."""
    gain = matmul(focusing, inverse2(identity(2) + matmul(spread[:2, :2], focusing)))
    return spread - matmul(spread[:, :2], matmul(gain, spread[:2]))
