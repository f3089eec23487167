"""Resorting to a traveltime minimum (RTM), after Tsvankin and Grechka's converted-wave paper.

An RTM gather holds the traces near one source-receiver pair (sx, sy, rx, ry), chosen so that the
time is stationary there as offset is added. The slopes (2, rays) are the gradients of the time with
respect to the source's and the receiver's position, in s/km.
"""

import jax.numpy as jnp
from jax import Array

from jaxmoveout.moveout.picks import as_velocity, heading
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector, dot, matvec


def rtm_shift(source_slope: Vector, receiver_slope: Vector, azimuth: Scalar) -> Vector:
    """How (sx, sy, rx, ry) move for each km of added offset, so that the time is stationary.

    Both ends move along the ``azimuth`` (degrees). With the slopes a at the source and b at the
    receiver along it, a·Δs + b·Δr = 0 gives the paper's equation 5:

        Δs = −b/(a + b),    Δr = a/(a + b)

    The result (4, rays) is zero where the two slopes cancel, since no change of offset then keeps
    the time. Where both vanish, it is the limit of nearby azimuths, or else that of a CMP gather.
    """
    line = heading(azimuth)
    total = source_slope + receiver_slope
    source, receiver = dot(line, source_slope), dot(line, receiver_slope)
    # Along strike both slopes vanish: take the limit of nearby azimuths, or else a CMP gather.
    level = jnp.abs(source) + jnp.abs(receiver) < 1e-9
    dipping = dot(total, total) > 1e-18
    limit = dot(source_slope, total) / jnp.where(dipping, dot(total, total), 1)
    cancel = jnp.abs(source + receiver) < 1e-9
    share = source / jnp.where(cancel, 1, source + receiver)
    share = jnp.where(level, jnp.where(dipping, limit, 0.5), share)
    shift = jnp.concatenate([(share - 1)[None] * line, share[None] * line])
    return jnp.where((cancel & ~level)[None], 0, shift)


def velocity_on_line(
    time: Scalar, source_slope: Vector, receiver_slope: Vector, hessian: Matrix, azimuth: Scalar
) -> Array:
    """The NMO velocity V (km/s) of an RTM gather: t² = time² + X²/V², for the added offset X.

        1/V² = time·dᵀ·H·d

    Here d is how (sx, sy, rx, ry) move for each km of X along the ``azimuth`` (degrees), and H the
    time's ``hessian`` (4, 4, rays) with respect to them. Where the time has no minimum, V is the
    very large `NO_VELOCITY`.
    """
    shift = rtm_shift(source_slope, receiver_slope, azimuth)
    return as_velocity(time * dot(shift, matvec(hessian, shift)))
