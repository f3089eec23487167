"""The velocity along a vertical well."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.christoffel import PlaneWave, refract
from jaxmoveout.media.medium import Medium
from jaxmoveout.media.modes import P, mode_code
from jaxmoveout.media.packing import Media, prepare_media
from jaxmoveout.media.registry import has_symmetry_axis
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.status import blank_failed
from jaxmoveout.numerics.tensors import Vector, reciprocal
from jaxmoveout.rays.aiming import aim


def vertical_velocity(medium: Medium, mode: str = "P") -> Array:
    """The group velocity of the ray that runs vertically, as a check shot measures it.

    In a tilted medium it is neither vp0 nor vs0. Liu and Tsvankin (2019) use it to constrain their
    inversion (equation 21); here a table of check shots does that.

    Args:
        medium: Any medium.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        The velocity in km/s, a scalar. It is NaN at a shear singularity.
    """
    code = np.array([mode_code(mode, has_symmetry_axis(medium))])
    return _vertical_velocity.for_job(long=False)(medium, code)


@compiled()
def _vertical_velocity(medium: Medium, mode: np.ndarray) -> Array:
    """The vertical ray's group velocity (km/s) for a mode's code (1,), or NaN if it has none."""
    return blank_failed(*vertical_ray(prepare_media([medium], mode), jnp.asarray(mode)))[0]


def vertical_ray(media: Media, mode: Array) -> tuple[Array, Array]:
    """The velocity 1/p3 (km/s) of the wave whose group velocity is vertical, and its status.

    Newton's method finds the horizontal slowness at which the ray does not drift sideways. p3 is
    the vertical slowness there.
    """
    slope_range = 0.3 / jnp.where(mode == P, media.speeds[0], media.speeds[1])
    spread = jnp.stack([slope_range, slope_range])
    slope, status = aim(_ray_drift, (media, mode), jnp.zeros_like(spread), spread)
    return reciprocal(_downgoing(slope, media, mode).slowness[2]), status


def _downgoing(slope: Vector, media: Media, mode: Array) -> PlaneWave:
    """The downgoing plane wave with a horizontal slowness ``slope`` (2, rays), in s/km."""
    zero = jnp.zeros_like(slope[:1])
    return refract(
        media, mode, jnp.concatenate([slope, zero]), jnp.concatenate([zero, zero, zero + 1])
    )


def _ray_drift(slope: Vector, arguments: tuple[Media, Array]) -> tuple[Vector, Array]:
    """The drift (dx/dz, dy/dz) of the downgoing ray with this horizontal slowness, and a status. It
    is zero for a vertical ray.
    """
    wave = _downgoing(slope, *arguments)
    return wave.group[:2] * reciprocal(wave.group[2])[None], wave.status
