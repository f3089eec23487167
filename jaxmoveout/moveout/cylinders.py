"""NMO-velocity cylinders U (3, 3) in s²/km²: 1/V² = ℓ·U·ℓ along any unit vector ℓ.

Equation numbers are those of Grechka, Pech and Tsvankin (2002). Each function takes one cylinder;
``vmap`` gives more.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.medium import Medium
from jaxmoveout.media.orientation import any_frame, plane_normal
from jaxmoveout.media.waves import group_velocity, phase_velocity
from jaxmoveout.moveout.ellipses import invert_ellipse
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.tensors import floats


def nmo_cylinder(medium: Medium, direction: ArrayLike, mode: str = "P") -> Array:
    """U = τ·∂p/∂x of a homogeneous medium, for the wave normal ``direction`` (3,) (equation 12)."""
    direction = floats(direction)
    group = group_velocity(medium, direction, mode)
    turning = jax.jacfwd(lambda normal: group_velocity(medium, normal, mode))(direction)
    # The group velocity has degree zero in the slowness, so this is dg/dp along the sheet.
    curvature = turning * jnp.linalg.norm(direction) * phase_velocity(medium, direction, mode)
    across = _plane_basis(group)
    return across @ invert_ellipse(across.T @ curvature @ across) @ across.T


def cylinder_section(cylinder: ArrayLike, dip: ArrayLike = 0.0, azimuth: ArrayLike = 0.0) -> Array:
    """The ellipse W (2, 2) in which a plane cuts a cylinder (equation 14).

    Its axes are the plane's own: the first lies down-dip, turned back by ``azimuth`` within the
    plane, so that they are x and y at zero dip.
    """
    basis = _dipping_basis(dip, azimuth)
    return basis.T @ floats(cylinder) @ basis


def cylinder_from_section(
    w: ArrayLike, ray: ArrayLike, dip: ArrayLike = 0.0, azimuth: ArrayLike = 0.0
) -> Array:
    """The cylinder along ``ray`` (3,) that a plane cuts in the ellipse ``w``."""
    basis, ray = _dipping_basis(dip, azimuth), floats(ray)
    normal = jnp.cross(basis[:, 0], basis[:, 1])
    onto_plane = basis.T @ (jnp.eye(3) - jnp.outer(ray, normal) / (ray @ normal))
    return onto_plane.T @ floats(w) @ onto_plane


def crooked_line_velocity(
    cylinder: ArrayLike,
    tau0: ArrayLike,
    slowness: ArrayLike,
    tangent: ArrayLike,
    curvature: ArrayLike,
) -> Array:
    """NMO velocity (km/s) along a curved CMP line: 1/V² = ℓ·U·ℓ + τ0·p·K (equations 20-22).

    ``slowness`` (3,) is that of the arriving ray, ``tangent`` (3,) the line's unit vector and
    ``curvature`` (3,) its derivative over arc length, in 1/km. Offset is arc length.
    """
    tangent = floats(tangent)
    bending = floats(tau0) * (floats(slowness) @ floats(curvature))
    return (tangent @ floats(cylinder) @ tangent + bending) ** -0.5


def _dipping_basis(dip: ArrayLike, azimuth: ArrayLike) -> Array:
    return floats(any_frame(plane_normal(floats(dip)[None], floats(azimuth)[None])))[:2, :, 0].T


def _plane_basis(normal: Array) -> Array:
    """Two orthonormal columns across a vector."""
    downward = jnp.where(normal[2] < 0, -normal, normal) / jnp.linalg.norm(normal)
    x, y, z = downward[:, None]
    return floats(any_frame((x, y, z)))[:2, :, 0].T
