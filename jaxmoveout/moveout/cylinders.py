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
    """The NMO-velocity surface of a homogeneous medium, which is a cylinder along the ray.

    It gives the NMO velocity V on a CMP line of any direction in space, with the unit vector ℓ
    (Grechka, Pech and Tsvankin, 2002, equations 11 and 12):

        1/V² = ℓ·U·ℓ,    U = τ0·∂p/∂x

    Here τ0 is the one-way zero-offset time, and p the slowness vector of a wave from the reflection
    point. The function takes one direction; `vmap` gives more.

    Args:
        medium: Any medium.
        direction: The wave normal (3,) of the zero-offset ray, which is the reflector's normal. It
            may have any length.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        The symmetric matrix U (3, 3), in s²/km².
    """
    direction = floats(direction)
    group = group_velocity(medium, direction, mode)
    turning = jax.jacfwd(lambda normal: group_velocity(medium, normal, mode))(direction)
    # The group velocity has degree zero in the slowness, so this is dg/dp along the sheet.
    curvature = turning * jnp.linalg.norm(direction) * phase_velocity(medium, direction, mode)
    across = _plane_basis(group)
    return across @ invert_ellipse(across.T @ curvature @ across) @ across.T


def cylinder_section(cylinder: ArrayLike, dip: ArrayLike = 0.0, azimuth: ArrayLike = 0.0) -> Array:
    """The NMO ellipse in which a plane cuts an NMO-velocity cylinder.

    This is equation 14 of Grechka, Pech and Tsvankin (2002). The ellipse is written in the plane's
    own axes: the first lies down-dip, turned back by `azimuth` within the plane, so that they are x
    and y at zero dip.

    Args:
        cylinder: U (3, 3), in s²/km².
        dip: The plane's dip, in degrees. By default it is level, as the surface is.
        azimuth: Its down-dip azimuth, in degrees.

    Returns:
        The ellipse W (2, 2), in s²/km².
    """
    basis = _dipping_basis(dip, azimuth)
    return basis.T @ floats(cylinder) @ basis


def cylinder_from_section(
    w: ArrayLike, ray: ArrayLike, dip: ArrayLike = 0.0, azimuth: ArrayLike = 0.0
) -> Array:
    """The NMO-velocity cylinder that a plane cuts in a given ellipse.

    It undoes `cylinder_section`. Together they carry an ellipse along a ray from one plane to the
    next, as Dix averaging through dipping layers needs (Grechka, Pech and Tsvankin, 2002).

    Args:
        w: The ellipse (2, 2) in s²/km², in the plane's axes as `cylinder_section` defines them.
        ray: The cylinder's axis (3,), which is the direction of the group velocity. It may have any
            length, but must not lie in the plane.
        dip: The plane's dip, in degrees.
        azimuth: Its down-dip azimuth, in degrees.

    Returns:
        The cylinder U (3, 3), in s²/km².
    """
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
    """The NMO velocity along a curved CMP line, on which offset is measured as arc length.

        1/V² = ℓ·U·ℓ + τ0·p·K

    The second term is what the bend adds (Grechka, Pech and Tsvankin, 2002, equations 20 to 22).

    Args:
        cylinder: U (3, 3) at the CMP, in s²/km².
        tau0: The one-way zero-offset time τ0, in s.
        slowness: The slowness vector p (3,) of the zero-offset ray as it arrives, in s/km.
        tangent: The line's unit vector ℓ (3,) at the CMP.
        curvature: K (3,), the derivative of ℓ with respect to arc length, in 1/km.

    Returns:
        The velocity V in km/s, a scalar.
    """
    tangent = floats(tangent)
    bending = floats(tau0) * (floats(slowness) @ floats(curvature))
    return (tangent @ floats(cylinder) @ tangent + bending) ** -0.5


def _dipping_basis(dip: ArrayLike, azimuth: ArrayLike) -> Array:
    """Two orthonormal columns (3, 2) in a dipping plane, which are x and y at zero dip."""
    return floats(any_frame(plane_normal(floats(dip)[None], floats(azimuth)[None])))[:2, :, 0].T


def _plane_basis(normal: Array) -> Array:
    """Two orthonormal columns (3, 2) that are perpendicular to a vector."""
    downward = jnp.where(normal[2] < 0, -normal, normal) / jnp.linalg.norm(normal)
    x, y, z = downward[:, None]
    return floats(any_frame((x, y, z)))[:2, :, 0].T
