"""Dix-type averaging of NMO ellipses along a zero-offset ray.

This is the procedure of Grechka, Pech and Tsvankin (2002), equations 11-15 and 20-25, written for
N = dx/dp of the wave from a point source at the reflection point. N is τ times the inverse of an
NMO-velocity cylinder's cross-section, so averaging across a layer is a plain sum. At the surface

    W = τ0·N⁻¹

is the NMO ellipse (2, 2, rays), in s²/km².
"""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.loops import scan_legs
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Vector,
    det2,
    dot,
    inverse2,
    matmul,
    matvec,
    outer,
    reciprocal,
    transpose,
)
from jaxmoveout.rays.equations import equations
from jaxmoveout.rays.leg import Accuracy
from jaxmoveout.rays.paraxial import neighbours
from jaxmoveout.rays.planes import PlaneRay
from jaxmoveout.rays.search import TracedRays
from jaxmoveout.rays.zero_offset import slope_perturbations


def through_planes(ray: PlaneRay, used: Array | None) -> tuple[Matrix, Array]:
    """The NMO ellipse W (2, 2, rays; s²/km²) and a status, for straight rays through planes.

    From N = 0 at the reflector, each layer adds τ·∂g/∂p, for its time τ and group velocity g. N is
    then projected along the ray onto the layer's top. Only the first ``used`` layers are read. The
    status is `CAUSTIC` where N is singular.
    """

    def add_leg(spread: Matrix, leg: tuple) -> tuple[Matrix, None]:
        time, group, curvature, roof = leg
        return _project(spread + time[None, None] * curvature, group, roof), None

    legs = ray.times, ray.waves.group, ray.waves.curvature, ray.planes.normal[:-1]
    first: Matrix = jnp.zeros(ray.waves.curvature.shape[1:])
    spread = scan_legs(add_leg, lambda *_: None, first, legs, used, upwards=True)[0][:2, :2]
    return ray.times.sum(0)[None, None] * inverse2(spread), _unless_focused(ray.status, spread)


def from_point_source(found: TracedRays) -> tuple[Matrix, Array]:
    """The NMO ellipse W (2, 2, rays; s²/km²) and a status for any zero-offset ray, from the
    paraxial rays that leave its reflection point.

    Their slope s along the reflector sets where they arrive (x), and with what slope (p):

        N = (∂x/∂s)·(∂p/∂s)⁻¹
    """
    system = equations(found.geometry, found.ray, found.presence, Accuracy.EXACT)
    changes = neighbours(
        found.geometry.legs.used, system.propagator, slope_perturbations(jnp.ones(found.time.shape))
    )
    spread, turning = (transpose(change[:, :2]) for change in changes)
    ellipse = found.time[None, None] * matmul(turning, inverse2(spread))
    return (ellipse + transpose(ellipse)) / 2, _unless_focused(found.status, spread)


def _unless_focused(status: Array, spread: Matrix) -> Array:
    """The status, with `CAUSTIC` where the ray tube's ``spread`` (2, 2, rays) is singular."""
    focused = jnp.abs(det2(spread)) <= 1e-10 * (spread**2).sum((0, 1))
    return first_failure(status, flag(focused, Status.CAUSTIC))


def _project(spread: Matrix, group: Vector, normal: Vector) -> Matrix:
    """Project N (3, 3, rays), which is ``spread``, along the ray onto an interface.

    The result is Π·N·Πᵀ with Π = I − g·nᵀ/(n·g), for the group velocity g and the interface's
    normal n.
    """
    ray = group * reciprocal(dot(normal, group))[None]
    across = matvec(spread, normal)
    half = outer(ray, across - ray * dot(across, normal)[None] / 2)
    return spread - half - transpose(half)
