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
    """A transversely isotropic medium in the notation of Thomsen (1986); km/s and degrees.

    The symmetry axis is (−sin tilt·cos az, −sin tilt·sin az, cos tilt), az being ``tilt_azimuth``.
    A number left out is zero, and stays fixed in an inversion.
    """

    vp0: Number = required(AXIAL_P_VELOCITY)
    vs0: Number = required(VELOCITY)
    epsilon: Number | None = optional(EPSILON)
    delta: Number | None = optional(DELTA)
    gamma: Number | None = optional(ANISOTROPY)
    tilt: Number | None = optional(TILT)
    tilt_azimuth: Number | None = optional(AXIS_AZIMUTH)


def thomsen_parameters(stiffness: ArrayLike) -> TI:
    """The parameters of Thomsen (1986) for a (6, 6) stiffness in km²/s² with its axis along x3."""
    found = tsvankin_parameters(stiffness)
    return TI(found.vp0, found.vs0, found.epsilon2, found.delta2, found.gamma2)


def _as_tsvankin(
    vp0: Number, vs0: Number, epsilon: Number, delta: Number, gamma: Number
) -> Tsvankin:
    return Tsvankin(vp0, vs0, epsilon, epsilon, delta, delta, 0.0, gamma, gamma)


def _split_shear(numbers: Mapping[str, float], free: Collection[str]) -> Changes:
    tied = "gamma" in free and not numbers["gamma"]
    return [{"gamma": SHEAR_SPLIT}, {"gamma": -SHEAR_SPLIT}] if tied else []


def _other_shear(numbers: Columns) -> Columns:
    """Near the axis, γ is to SH what σ = (vp0/vs0)²·(ε − δ) is to SV."""
    ratio, delta = (numbers["vp0"] / numbers["vs0"]) ** 2, numbers["delta"]
    return dict(
        epsilon=delta + numbers["gamma"] / ratio, gamma=ratio * (numbers["epsilon"] - delta)
    )


_NAMES = tuple((f"{name}{plane}", name) for name in ("epsilon", "delta", "gamma") for plane in "12")
KIND = MediumKind(TI, Symmetry.AXIAL, _as_tsvankin, _split_shear, _NAMES, _other_shear)
