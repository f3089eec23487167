"""The four kinds of medium. Velocities are in km/s, stiffness in km²/s², angles in degrees.

A number left out (``None``) is zero, and stays fixed in an inversion.
"""

from typing import Any

from jaxmoveout.numerics.pytree import pytree

# A float, an array or a tracer; None where a number is left out.
Number = Any


@pytree
class Isotropic:
    """An isotropic medium. It carries every mode."""

    vp0: Number
    vs0: Number


@pytree
class TI:
    """A transversely isotropic medium in the notation of Thomsen (1986).

    The symmetry axis is (−sin tilt·cos az, −sin tilt·sin az, cos tilt), az being ``tilt_azimuth``.
    """

    vp0: Number
    vs0: Number
    epsilon: Number = None
    delta: Number = None
    gamma: Number = None
    tilt: Number = None
    tilt_azimuth: Number = None


@pytree
class Orthorhombic:
    """An orthorhombic medium in the notation of Tsvankin (1997).

    ``vs0`` belongs to the wave along x3 that is polarized along x1. The x3 axis is set as for
    `TI`, and ``x1_azimuth`` is the azimuth of x1's horizontal projection. In place of the three
    angles, ``rotation`` (3, 3) may hold the medium's axes as its columns.
    """

    vp0: Number
    vs0: Number
    epsilon1: Number = None
    epsilon2: Number = None
    delta1: Number = None
    delta2: Number = None
    delta3: Number = None
    gamma1: Number = None
    gamma2: Number = None
    x1_azimuth: Number = None
    tilt: Number = None
    tilt_azimuth: Number = None
    rotation: Number = None


@pytree
class Anisotropic:
    """Any symmetry, from a (6, 6) Voigt stiffness over density, oriented as `Orthorhombic` is.

    Only the upper triangle is read.
    """

    stiffness: Number
    x1_azimuth: Number = None
    tilt: Number = None
    tilt_azimuth: Number = None
    rotation: Number = None


Medium = Isotropic | TI | Orthorhombic | Anisotropic

TSVANKIN_NAMES = (
    "vp0", "vs0", "epsilon1", "epsilon2", "delta1", "delta2", "delta3", "gamma1", "gamma2",
)  # fmt: skip


def number(owner: object, name: str) -> Number:
    value = getattr(owner, name, None)
    return 0.0 if value is None else value


def tsvankin_numbers(medium: Medium) -> list[Number]:
    """The values of `TSVANKIN_NAMES`, of which isotropy and TI are special cases."""
    if isinstance(medium, Anisotropic):
        return [2.0, 1.0] + [0.0] * 7  # a harmless stand-in, masked out where it is used
    if isinstance(medium, TI):
        return [number(medium, n if n == "delta3" else n.rstrip("12")) for n in TSVANKIN_NAMES]
    return [number(medium, name) for name in TSVANKIN_NAMES]


def has_symmetry_axis(medium: Medium) -> bool:
    """Whether the shear waves split into SV and SH."""
    return isinstance(medium, Isotropic | TI)
