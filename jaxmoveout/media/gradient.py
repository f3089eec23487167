"""Velocity that changes linearly with position, while the anisotropy stays the same."""

from typing import NamedTuple

from jaxmoveout.media.roles import Role
from jaxmoveout.numerics.tensors import Scalar, Vector, dot

VERTICAL_GRADIENT = Role("1/s", lambda *_: 0.1, speed_power=1, of_gradient=True)
LATERAL_GRADIENT = VERTICAL_GRADIENT._replace(stretch=lambda value: value)
DATUM = Role("km", None, of_gradient=True)
GRADIENT_FIELDS = ("kx", "ky", "kz", "datum")


class Gradient(NamedTuple):
    """Every velocity of a medium is the written one times

        f(x) = 1 + (kx·x + ky·y + kz·(z − datum))/vp0 = level + k·x

    with x, y and z in km, and kx, ky and kz in 1/s.
    """

    level: Scalar
    k: Vector  # (3, rays), in 1/km

    def factor(self, point: Vector) -> Scalar:
        """The factor f on all velocities at points (3, rays), in km from the model's origin."""
        return self.level + dot(self.k, point)


def has_gradient(owner: object) -> bool:
    """Whether a layer or block gives any of kx, ky and kz, even as zero."""
    return any(getattr(owner, name, None) is not None for name in ("kx", "ky", "kz"))
