"""Isotropic rock."""

from jaxmoveout.media.medium import Medium, MediumKind, Symmetry, Tsvankin
from jaxmoveout.media.roles import AXIAL_P_VELOCITY, VELOCITY, Number, required
from jaxmoveout.numerics.pytree import pytree


@pytree
class Isotropic(Medium):
    """An isotropic medium, with velocities in km/s. It carries every mode."""

    vp0: Number = required(AXIAL_P_VELOCITY)
    vs0: Number = required(VELOCITY)


KIND = MediumKind(Isotropic, Symmetry.ISOTROPIC, Tsvankin)
