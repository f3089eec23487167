"""NMO ellipses W (..., 2, 2) in s²/km²: conversions, and the generalized Dix equation."""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.medium import Medium
from jaxmoveout.media.waves import vertical_slowness
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.tensors import floats, safe_sqrt


def entries(w: ArrayLike) -> list[Array]:
    """w11, w12 and w22."""
    matrix = floats(w)
    return [matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]]


def symmetric(w11: ArrayLike, w12: ArrayLike, w22: ArrayLike) -> Array:
    flat, shape = rays_last([w11, w12, w12, w22])
    return rays_first(jnp.reshape(flat, (2, 2, -1)), shape)


def invert_ellipse(w: Array) -> Array:
    w11, w12, w22 = entries(w)
    return symmetric(w22, -w12, w11) / (w11 * w22 - w12**2)[..., None, None]


def nmo_velocity(w: ArrayLike, azimuth: ArrayLike) -> Array:
    """NMO velocity in km/s along azimuths in degrees; NaN where moveout is reversed."""
    w11, w12, w22, angle = jnp.broadcast_arrays(*entries(w), jnp.radians(floats(azimuth)))
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return (w11 * cos**2 + 2 * w12 * sin * cos + w22 * sin**2) ** -0.5


def ellipse_axes(w: ArrayLike) -> tuple[Array, Array, Array]:
    """The fast and slow NMO velocities (km/s) and the fast one's azimuth in [0°, 180°).

    A circle has azimuth 0.
    """
    w11, w12, w22 = entries(w)
    mean, half = (w11 + w22) / 2, (w22 - w11) / 2
    radius = safe_sqrt(half**2 + w12**2)
    azimuth = jnp.degrees(jnp.arctan2(-w12, jnp.where(radius > 0, half, 1))) / 2
    return (mean - radius) ** -0.5, (mean + radius) ** -0.5, (azimuth + 180) % 180


def ellipse_from_axes(vfast: ArrayLike, vslow: ArrayLike, azimuth: ArrayLike) -> Array:
    """W from the NMO velocities (km/s) along ``azimuth`` (degrees) and across it."""
    vfast, vslow, azimuth = jnp.broadcast_arrays(floats(vfast), floats(vslow), floats(azimuth))
    along, across = vfast**-2.0, vslow**-2.0
    cos, sin = jnp.cos(jnp.radians(azimuth)), jnp.sin(jnp.radians(azimuth))
    mixed = (along - across) * sin * cos
    return symmetric(along * cos**2 + across * sin**2, mixed, along * sin**2 + across * cos**2)


def layer_ellipse(medium: Medium, p: ArrayLike, mode: str = "P") -> Array:
    """W of one homogeneous layer, for the zero-offset slopes ``p`` (..., 2) in s/km.

    Liu and Tsvankin (2019), equation 3. NaN where the wave does not exist.
    """
    p = floats(p)
    q = vertical_slowness(medium, p, mode, upgoing=True)
    return ((p * q.gradient).sum(-1) - q.q)[..., None, None] * invert_ellipse(q.hessian)


def effective_ellipses(tau0: ArrayLike, interval: ArrayLike) -> Array:
    """The generalized Dix equation: τ·W⁻¹ adds over flat layers (Grechka et al., 1999).

    ``tau0`` (..., layers) is the time to each layer's bottom, one-way or two-way; ``interval`` is
    (..., layers, 2, 2). The result holds the ellipse down to each bottom.
    """
    tau0 = floats(tau0)
    weighted = jnp.diff(tau0, prepend=0.0)[..., None, None] * invert_ellipse(floats(interval))
    return tau0[..., None, None] * invert_ellipse(jnp.cumsum(weighted, axis=-3))


def interval_ellipses(tau0: ArrayLike, effective: ArrayLike) -> Array:
    """The inverse of `effective_ellipses`."""
    tau0 = floats(tau0)
    weighted = jnp.diff(
        tau0[..., None, None] * invert_ellipse(floats(effective)), axis=-3, prepend=0.0
    )
    return jnp.diff(tau0, prepend=0.0)[..., None, None] * invert_ellipse(weighted)
