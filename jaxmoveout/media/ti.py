"""Transversely isotropic rock."""

from collections.abc import Collection, Mapping

from jaxmoveout.media.medium import (
    SHEAR_SPLIT,
    Changes,
    Columns,
    Medium,
    MediumKind,
    Symmetry,
    Tsvankin,
)
from jaxmoveout.media.orthorhombic import tsvankin_parameters
from jaxmoveout.media.roles import (
    ANISOTROPY,
    AXIAL_P_VELOCITY,
    AXIS_AZIMUTH,
    DELTA,
    EPSILON,
    TILT,
    VELOCITY,
    Number,
    optional,
    required,
)
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.pytree import pytree


@pytree
class TI(Medium):
    """Transversely isotropic rock, in the notation of Thomsen (1986).

    It has one axis of symmetry, as shale does. The axis is vertical (VTI) unless it is tilted; a
    tilt of 90° gives HTI. In survey coordinates, with z down and az the `tilt_azimuth`, the axis is

        x3 = (−sin tilt·cos az, −sin tilt·sin az, cos tilt)

    which is the normal of a `Plane` whose dip is `tilt` and whose azimuth is az. The shear waves
    can be named by polarization (SV and SH) or by speed (S1 is the fast one, S2 the slow one).

    A number left out is zero, and stays fixed in an inversion. Write `0.0` to have it fitted.

    Attributes:
        vp0: The P-wave velocity along the axis, in km/s.
        vs0: The S-wave velocity along the axis, in km/s.
        epsilon: ε. The P-wave velocity across the axis is vp0·√(1 + 2ε).
        delta: δ. The P-wave NMO velocity of a flat VTI layer is vp0·√(1 + 2δ).
        gamma: γ. The SH-wave velocity across the axis is vs0·√(1 + 2γ).
        tilt: The angle of the axis from the vertical, in degrees.
        tilt_azimuth: The down-dip azimuth of the bedding, the plane normal to the axis, in degrees.

    Examples:
        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        tilted = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1, tilt=30.0, tilt_azimuth=90.0)
        ```
    """

    vp0: Number = required(AXIAL_P_VELOCITY)
    vs0: Number = required(VELOCITY)
    epsilon: Number | None = optional(EPSILON)
    delta: Number | None = optional(DELTA)
    gamma: Number | None = optional(ANISOTROPY)
    tilt: Number | None = optional(TILT)
    tilt_azimuth: Number | None = optional(AXIS_AZIMUTH)


def thomsen_parameters(stiffness: ArrayLike) -> TI:
    """The parameters of Thomsen (1986) for a stiffness whose symmetry axis is x3.

        vp0 = √c33                  vs0 = √c55
        ε = (c11 − c33)/(2·c33)     γ = (c66 − c44)/(2·c44)
        δ = [(c13 + c55)² − (c33 − c55)²] / [2·c33·(c33 − c55)]

    Args:
        stiffness: The Voigt matrix (6, 6) divided by density, in km²/s². Its symmetry is not
            checked.

    Returns:
        The VTI medium with those parameters.
    """
    found = tsvankin_parameters(stiffness)
    return TI(found.vp0, found.vs0, found.epsilon2, found.delta2, found.gamma2)


def _as_tsvankin(
    vp0: Number, vs0: Number, epsilon: Number, delta: Number, gamma: Number
) -> Tsvankin:
    """Tsvankin's parameters for TI rock: Thomsen's in both vertical planes, and δ3 = 0."""
    return Tsvankin(vp0, vs0, epsilon, epsilon, delta, delta, 0.0, gamma, gamma)


def _split_shear(numbers: Mapping[str, float], free: Collection[str]) -> Changes:
    """Two opposite changes of γ that part SH from SV, if γ is free and now zero.

    They are alternative starts for a fit. ``numbers`` holds the parameters by name, and ``free``
    names those that are fitted. Otherwise the list is empty.
    """
    coincide = "gamma" in free and not numbers["gamma"]
    return [{"gamma": SHEAR_SPLIT}, {"gamma": -SHEAR_SPLIT}] if coincide else []


def _other_shear(numbers: Columns) -> Columns:
    """The ε and γ of the rock in which SV and SH have exchanged their NMO velocities.

    Near the axis, γ is to SH what σ = (vp0/vs0)²·(ε − δ) is to SV, so those two trade places.
    """
    ratio = (numbers["vp0"] / numbers["vs0"]) ** 2
    delta = numbers["delta"]
    return dict(
        epsilon=delta + numbers["gamma"] / ratio, gamma=ratio * (numbers["epsilon"] - delta)
    )


_NAMES = tuple((f"{name}{plane}", name) for name in ("epsilon", "delta", "gamma") for plane in "12")
KIND = MediumKind(TI, Symmetry.AXIAL, _as_tsvankin, _split_shear, _NAMES, _other_shear)
