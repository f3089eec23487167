"""Rock of any symmetry."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxmoveout.media.medium import SHEAR_SPLIT, Changes, Medium, MediumKind, Symmetry
from jaxmoveout.media.roles import (
    AXIS_AZIMUTH,
    ROTATION,
    STIFFNESS,
    TILT,
    Number,
    optional,
    required,
)
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, namespace
from jaxmoveout.numerics.pytree import pytree


@pytree
class Anisotropic(Medium):
    """Rock of any symmetry, given by its stiffness.

    The stiffness is written in the medium's own axes, which are oriented as those of `Orthorhombic`
    are. In an inversion its 21 numbers are named `c11` to `c66`. The medium carries the modes P, S1
    and S2.

    Attributes:
        stiffness: The Voigt matrix (6, 6) divided by density, in km²/s². Only the upper triangle is
            read. The lower one must either mirror it or be zero.
        x1_azimuth: The azimuth of the horizontal projection of the x1 axis, in degrees.
        tilt: The angle of the x3 axis from the vertical, in degrees, under 90.
        tilt_azimuth: The down-dip azimuth of the plane normal to x3, in degrees.
        rotation: In place of the three angles, a matrix (3, 3) whose columns are the medium's axes
            in survey coordinates. It is never free in an inversion.
    """

    stiffness: ArrayLike = required(STIFFNESS, (6, 6))
    x1_azimuth: Number | None = optional(AXIS_AZIMUTH)
    tilt: Number | None = optional(TILT)
    tilt_azimuth: Number | None = optional(AXIS_AZIMUTH)
    rotation: ArrayLike | None = optional(ROTATION, (3, 3))


def _voigt(stiffness: AnyArray) -> AnyArray:
    """The symmetric Voigt matrix (6, 6, media) that a stiffness's upper triangle gives."""
    upper = np.triu(np.ones((6, 6), bool))[..., None]
    return namespace(stiffness).where(upper, stiffness, stiffness.swapaxes(0, 1))


def _split_shear(numbers: Mapping[str, float], free: Collection[str]) -> Changes:
    """Two alternative changes of c44, up and down, that part the shear waves along x3 if c44 = c55.

    A fit starts from them, since S1 and S2 have no rays where they coincide. ``numbers`` holds the
    stiffness constants by name. The list is empty if the waves differ already.
    """
    coincide = numbers["c44"] == numbers["c55"]
    step = 2 * SHEAR_SPLIT * numbers["c44"]
    return [{"c44": step}, {"c44": -step}] if coincide else []


KIND = MediumKind(Anisotropic, Symmetry.NONE, _voigt, _split_shear)
