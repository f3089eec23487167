"""Orthorhombic rock."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.medium import (
    SHEAR_SPLIT,
    Changes,
    Columns,
    Medium,
    MediumKind,
    Symmetry,
    Tsvankin,
)
from jaxmoveout.media.moduli import moduli
from jaxmoveout.media.roles import (
    ANISOTROPY,
    AXIAL_P_VELOCITY,
    AXIS_AZIMUTH,
    DELTA,
    EPSILON,
    ROTATION,
    TILT,
    VELOCITY,
    Number,
    optional,
    required,
)
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.numerics.tensors import floats


@pytree
class Orthorhombic(Medium):
    """Orthorhombic rock, in the notation of Tsvankin (1997).

    It has three symmetry planes at right angles, as layered rock with one set of vertical fractures
    does. In each plane the waves behave as in `TI` rock, and a coefficient's digit names the axis
    normal to its plane. `tsvankin_parameters` gives the definitions. The modes are P, S1 (the fast
    shear wave) and S2 (the slow one).

    A number left out is zero, and stays fixed in an inversion. Write `0.0` to have it fitted.

    Attributes:
        vp0: The P-wave velocity along x3, in km/s.
        vs0: The velocity of the shear wave along x3 that is polarized along x1, in km/s.
        epsilon1: ε in the (x2, x3) plane.
        epsilon2: ε in the (x1, x3) plane.
        delta1: δ in the (x2, x3) plane.
        delta2: δ in the (x1, x3) plane.
        delta3: δ in the (x1, x2) plane, with x1 in the role of the symmetry axis.
        gamma1: γ in the (x2, x3) plane.
        gamma2: γ in the (x1, x3) plane.
        x1_azimuth: The azimuth of the horizontal projection of the x1 axis, in degrees.
        tilt: The angle of the x3 axis from the vertical, in degrees, under 90. With `tilt_azimuth`
            it sets x3 as it sets the symmetry axis of `TI`.
        tilt_azimuth: The down-dip azimuth of the plane normal to x3, in degrees.
        rotation: In place of the three angles, a matrix (3, 3) whose columns are the medium's axes
            in survey coordinates. It is never free in an inversion.

    Examples:
        ```python
        fractured = jm.Orthorhombic(
            vp0=2.4, vs0=1.2, epsilon1=0.3, epsilon2=0.2, delta1=0.1, gamma1=0.15, x1_azimuth=30.0
        )
        ```
    """

    vp0: Number = required(AXIAL_P_VELOCITY)
    vs0: Number = required(VELOCITY)
    epsilon1: Number | None = optional(EPSILON)
    epsilon2: Number | None = optional(EPSILON)
    delta1: Number | None = optional(DELTA)
    delta2: Number | None = optional(DELTA)
    delta3: Number | None = optional(ANISOTROPY)
    gamma1: Number | None = optional(ANISOTROPY)
    gamma2: Number | None = optional(ANISOTROPY)
    x1_azimuth: Number | None = optional(AXIS_AZIMUTH)
    tilt: Number | None = optional(TILT)
    tilt_azimuth: Number | None = optional(AXIS_AZIMUTH)
    rotation: ArrayLike | None = optional(ROTATION, (3, 3))


def tsvankin_parameters(stiffness: ArrayLike) -> Orthorhombic:
    """The parameters of Tsvankin (1997) for a stiffness that is written in its own axes.

        vp0 = √c33                       vs0 = √c55
        ε1 = (c22 − c33)/(2·c33)         ε2 = (c11 − c33)/(2·c33)
        γ1 = (c66 − c55)/(2·c55)         γ2 = (c66 − c44)/(2·c44)
        δ1 = [(c23 + c44)² − (c33 − c44)²] / [2·c33·(c33 − c44)]
        δ2 = [(c13 + c55)² − (c33 − c55)²] / [2·c33·(c33 − c55)]
        δ3 = [(c12 + c66)² − (c11 − c66)²] / [2·c11·(c11 − c66)]

    Args:
        stiffness: The Voigt matrix (6, 6) divided by density, in km²/s². Only the nine orthorhombic
            constants are read, so the symmetry planes must be the coordinate planes.

    Returns:
        The medium with those parameters, neither tilted nor turned.
    """
    c = floats(stiffness)

    def delta(axial: Array, shear: Array, mixed: Array) -> Array:
        return ((mixed + shear) ** 2 - (axial - shear) ** 2) / (2 * axial * (axial - shear))

    return Orthorhombic(
        vp0=jnp.sqrt(c[2, 2]),
        vs0=jnp.sqrt(c[4, 4]),
        epsilon1=(c[1, 1] / c[2, 2] - 1) / 2,
        epsilon2=(c[0, 0] / c[2, 2] - 1) / 2,
        delta1=delta(c[2, 2], c[3, 3], c[1, 2]),
        delta2=delta(c[2, 2], c[4, 4], c[0, 2]),
        delta3=delta(c[0, 0], c[5, 5], c[0, 1]),
        gamma1=(c[5, 5] / c[4, 4] - 1) / 2,
        gamma2=(c[5, 5] / c[3, 3] - 1) / 2,
    )


def exchanged_axes(old: Tsvankin) -> Tsvankin:
    """Tsvankin's parameters of the same rock, with its x1 and x2 axes exchanged.

    The two values of each of ε, δ and γ trade places, vs0 becomes √c44, and δ3 refers to c22 in
    place of c11.
    """
    c = moduli(old)[0]
    delta3 = (c.k12**2 - (c.c22 - c.c66) ** 2) / (2 * c.c22 * (c.c22 - c.c66))
    return Tsvankin(
        old.vp0, np.sqrt(c.c44), old.epsilon2, old.epsilon1, old.delta2, old.delta1, delta3,
        old.gamma2, old.gamma1,
    )  # fmt: skip


def x2_azimuth(x1_azimuth: np.ndarray, tilt: np.ndarray, tilt_azimuth: np.ndarray) -> np.ndarray:
    """The azimuth of the horizontal projection of a tilted medium's x2 axis. All are in degrees.

    With a = x1_azimuth − tilt_azimuth, it is tilt_azimuth + atan2(cos a, −sin a·cos² tilt).
    """
    turn = np.radians(x1_azimuth - tilt_azimuth)
    down_dip = -np.sin(turn) * np.cos(np.radians(tilt)) ** 2
    return tilt_azimuth + np.degrees(np.arctan2(np.cos(turn), down_dip))


def _split_shear(numbers: Mapping[str, float], free: Collection[str]) -> Changes:
    """Two opposite changes of γ1 and γ2 that part the shear waves along x3 if γ1 = γ2.

    They are alternative starts for a fit, since S1 and S2 have no rays where they coincide.
    ``numbers`` holds the parameters by name. The list is empty if the waves differ already.
    """
    coincide = numbers.get("gamma1", 0) == numbers.get("gamma2", 0)
    return [{"gamma1": step, "gamma2": -step} for step in (SHEAR_SPLIT, -SHEAR_SPLIT) if coincide]


def _other_shear(numbers: Columns) -> Columns:
    """The parameters of rock with much the same zero-offset times and NMO ellipses, but with the
    polarizations of S1 and S2 exchanged. Only those of the ``numbers`` that change are returned.

    Each shear wave along x3 has the squared NMO velocity c66 across its polarization, and

        c55 + 2·c33·(ε2 − δ2)    or    c44 + 2·c33·(ε1 − δ1)

    along it. If those two are alike, they can trade places with c66 while c44 and c55 do too.
    """
    old = Tsvankin(*(numbers[name] for name in Tsvankin._fields))
    c = moduli(old)[0]
    c66 = (c.c44 + c.c55) / 2 + c.c33 * (old.epsilon1 - old.delta1 + old.epsilon2 - old.delta2)
    new = dict(
        vs0=np.sqrt(c.c44),
        epsilon1=old.delta1 + (c.c66 - c.c55) / (2 * c.c33),
        epsilon2=old.delta2 + (c.c66 - c.c44) / (2 * c.c33),
        gamma1=(c66 / c.c44 - 1) / 2,
        gamma2=(c66 / c.c55 - 1) / 2,
    )
    return {name: np.asarray(value) for name, value in new.items()}


KIND = MediumKind(Orthorhombic, Symmetry.MIRRORED, Tsvankin, _split_shear, other_shear=_other_shear)
