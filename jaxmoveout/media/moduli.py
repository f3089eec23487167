"""Stiffness from Tsvankin's parameters, and how far it is from the limits of stability."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.media.medium import Tsvankin
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.tensors import matrix, safe_sqrt

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # the Voigt index of each tensor index pair
MARGIN_COUNT = 13  # how many `margins_of` gives
SPLITTING_MARGIN = -1  # the index of the margin between the two shear waves along x3


class Moduli(NamedTuple):
    """An orthorhombic stiffness, with k23 = c23 + c44, k13 = c13 + c55 and k12 = c12 + c66.

    The Christoffel matrix is Γ_ii = Σ_j diagonal_ij·p_j² and Γ_ij = coupling_ij·p_i·p_j.
    """

    c11: AnyArray
    c22: AnyArray
    c33: AnyArray
    c44: AnyArray
    c55: AnyArray
    c66: AnyArray
    k23: AnyArray
    k13: AnyArray
    k12: AnyArray

    @property
    def voigt(self) -> AnyArray:
        """The stiffness as a Voigt matrix (6, 6, ...), in km²/s²."""
        c11, c22, c33, c44, c55, c66, k23, k13, k12 = self
        c23, c13, c12 = k23 - c44, k13 - c55, k12 - c66
        zero = 0 * c11
        return matrix(
            [c11, c12, c13, zero, zero, zero],
            [c12, c22, c23, zero, zero, zero],
            [c13, c23, c33, zero, zero, zero],
            [zero, zero, zero, c44, zero, zero],
            [zero, zero, zero, zero, c55, zero],
            [zero, zero, zero, zero, zero, c66],
        )


def moduli(parameters: Tsvankin) -> tuple[Moduli, AnyArray]:
    """The stiffness divided by density (km²/s²), and whether it is real and positive definite.

        c33 = vp0²    c11 = c33·(1 + 2ε2)    c22 = c33·(1 + 2ε1)
        c55 = vs0²    c66 = c55·(1 + 2γ1)    c44 = c66/(1 + 2γ2)
        (c13 + c55)² = (c33 − c55)·(c33 − c55 + 2·c33·δ2), and likewise for δ1 and δ3

    These are the definitions of Tsvankin (1997), equations 16-25, solved for the stiffness.
    """
    xp = namespace(parameters)
    vp0, vs0, epsilon1, epsilon2, delta1, delta2, delta3, gamma1, gamma2 = xp.broadcast_arrays(
        *parameters
    )
    c33, c55 = vp0**2, vs0**2
    c11, c22 = c33 * (1 + 2 * epsilon2), c33 * (1 + 2 * epsilon1)
    c66 = c55 * (1 + 2 * gamma1)
    c44 = c66 / xp.where(gamma2 > -0.5, 1 + 2 * gamma2, -1)
    real = (vp0 > 0) & (vs0 > 0)
    couplings = []
    for axial, shear, delta in (c33, c44, delta1), (c33, c55, delta2), (c11, c66, delta3):
        square = (axial - shear) * (axial - shear + 2 * axial * delta)
        real &= (axial > shear) & (shear > 0) & (square >= 0)
        couplings.append(safe_sqrt(square))
    k23, k13, k12 = couplings
    c23, c13, c12 = k23 - c44, k13 - c55, k12 - c66
    minor = c11 * c22 - c12 * c12
    determinant = c33 * minor + c23 * (2 * c12 * c13 - c11 * c23) - c22 * c13 * c13
    return Moduli(c11, c22, c33, c44, c55, c66, *couplings), real & (minor > 0) & (determinant > 0)


def full_tensor(voigt: AnyArray) -> AnyArray:
    """c_ijkl (3, 3, 3, 3, ...) from a Voigt matrix (6, 6, ...)."""
    return voigt[VOIGT[:, :, None, None], VOIGT[None, None]]


def pivots(voigt: AnyArray) -> AnyArray:
    """The pivots (n, ...) of Gaussian elimination without row exchanges, on matrices (n, n, ...).

    A symmetric matrix is positive definite if they are all positive.
    """
    found = [voigt[0, 0]]
    while len(voigt) > 1:
        voigt = voigt[1:, 1:] - voigt[1:, :1] * voigt[:1, 1:] / voigt[:1, :1]
        found.append(voigt[0, 0])
    return namespace(voigt).stack(found)


def is_positive_definite(voigt: AnyArray) -> AnyArray:
    return namespace(voigt).all(pivots(voigt) > 0, axis=0)


def margins_of(voigt: AnyArray, mirrored: bool = True) -> AnyArray:
    """How far a Voigt stiffness (6, 6, ...) is from the limits of valid rock, as 13 ratios.

    Each is of order 1 in most rock, and 0 at a limit. The first six are the pivots of Gaussian
    elimination divided by c55: where one vanishes, the rock is no longer stable. The next six are
    two for each mirror plane, which Tsvankin's parameters need. In the (x1, x3) plane they are

        (c33 − c55)/c33 > 0        ((c13 + c55)/c33)² > 0

    The last is 5·|c44 − c55|/c55. Where it vanishes, S1 and S2 have no rays along x3. Unless the
    rock is ``mirrored``, with three mirror planes, all but the first six are 1.
    """
    xp, c = namespace(voigt), voigt
    margins = [pivot / c[4, 4] for pivot in pivots(c)]
    for axial, other, shear in (2, 1, 3), (2, 0, 4), (0, 1, 5):
        coupling = (c[axial, other] + c[shear, shear]) / c[axial, axial]
        margins += [1 - c[shear, shear] / c[axial, axial], coupling**2]
    margins.append(5 * xp.abs(c[3, 3] / c[4, 4] - 1))
    applies = (np.arange(MARGIN_COUNT) < 6) | mirrored
    return xp.where(applies.reshape(-1, *[1] * (voigt.ndim - 2)), xp.stack(margins), 1)
