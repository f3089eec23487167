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
    """Any symmetry, from a (6, 6) Voigt stiffness over density, oriented as `Orthorhombic` is.

    Only the upper triangle is read. It is in km²/s².
    """

    stiffness: ArrayLike = required(STIFFNESS, (6, 6))
    x1_azimuth: Number | None = optional(AXIS_AZIMUTH)
    tilt: Number | None = optional(TILT)
    tilt_azimuth: Number | None = optional(AXIS_AZIMUTH)
    rotation: ArrayLike | None = optional(ROTATION, (3, 3))


def _voigt(stiffness: AnyArray) -> AnyArray:
    upper = np.triu(np.ones((6, 6), bool))[..., None]
    return namespace(stiffness).where(upper, stiffness, stiffness.swapaxes(0, 1))


def _split_shear(numbers: Mapping[str, float], free: Collection[str]) -> Changes:
    tied, step = numbers["c44"] == numbers["c55"], 2 * SHEAR_SPLIT * numbers["c44"]
    return [{"c44": step}, {"c44": -step}] if tied else []


KIND = MediumKind(Anisotropic, Symmetry.NONE, _voigt, _split_shear)
