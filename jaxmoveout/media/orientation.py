"""From angles to a medium's axes. A frame's rows are its axes in survey coordinates."""

import jax.numpy as jnp

from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, cross, dot, reciprocal, safe_sqrt


def plane_normal(dip: Scalar, azimuth: Scalar) -> Vector:
    """The downward unit normal of a plane; angles in degrees."""
    dip, azimuth = jnp.radians(dip), jnp.radians(azimuth)
    lean = -jnp.sin(dip)
    return jnp.stack([lean * jnp.cos(azimuth), lean * jnp.sin(azimuth), jnp.cos(dip)])


def frame(x3: Vector, x1_azimuth: Scalar) -> Matrix:
    east, north = jnp.cos(jnp.radians(x1_azimuth)), jnp.sin(jnp.radians(x1_azimuth))
    x1 = jnp.stack([east * x3[2], north * x3[2], -east * x3[0] - north * x3[1]])
    x1 = x1 * reciprocal(safe_sqrt(dot(x1, x1)))[None]
    return jnp.stack([x1, cross(x3, x1), x3])


def any_frame(x3: Vector) -> Matrix:
    """A frame for a medium with a symmetry axis, smooth at every tilt short of 180°."""
    x, y, z = x3
    x1 = jnp.stack([1 - x * x * reciprocal(1 + z), -x * y * reciprocal(1 + z), -x])
    return jnp.stack([x1, cross(x3, x1), x3])
