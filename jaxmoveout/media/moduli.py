"""Stiffness from Thomsen and Tsvankin parameters, and back."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxmoveout.media.symmetries import TI, Anisotropic, Medium, Orthorhombic, tsvankin_numbers
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.tensors import ArrayLike, Matrix, det2, det3, floats, identity, safe_sqrt

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


class Moduli(NamedTuple):
    """An orthorhombic stiffness, with k23 = c23 + c44, k13 = c13 + c55 and k12 = c12 + c66.

    The Christoffel matrix is Γ_ii = Σ_j diagonal_ij·p_j² and Γ_ij = coupling_ij·p_i·p_j.
    """

    c11: Array
    c22: Array
    c33: Array
    c44: Array
    c55: Array
    c66: Array
    k23: Array
    k13: Array
    k12: Array

    @property
    def diagonal(self) -> Matrix:
        c11, c22, c33, c44, c55, c66 = self[:6]
        return jnp.array([[c11, c66, c55], [c66, c22, c44], [c55, c44, c33]])

    @property
    def coupling(self) -> Matrix:
        k23, k13, k12, zero = *self[6:], jnp.zeros_like(self.c11)
        return jnp.array([[zero, k12, k13], [k12, zero, k23], [k13, k23, zero]])

    @property
    def normal_block(self) -> Matrix:
        """The upper left 3 x 3 block of the Voigt matrix."""
        return self.coupling + self.diagonal * (2 * identity(3) - 1)


def moduli(tsvankin: Iterable[Array]) -> tuple[Moduli, Bool[Array, " media"]]:
    """Tsvankin (1997), equations 16-25, solved for the stiffness; and whether it can exist."""
    vp0, vs0, epsilon1, epsilon2, delta1, delta2, delta3, gamma1, gamma2 = tsvankin
    c33, c55 = vp0**2, vs0**2
    c11, c22 = c33 * (1 + 2 * epsilon2), c33 * (1 + 2 * epsilon1)
    c66 = c55 * (1 + 2 * gamma1)
    c44 = c66 / jnp.where(gamma2 > -0.5, 1 + 2 * gamma2, -1)
    real, couplings = (vp0 > 0) & (vs0 > 0), []
    for axial, shear, delta in (c33, c44, delta1), (c33, c55, delta2), (c11, c66, delta3):
        square = (axial - shear) * (axial - shear + 2 * axial * delta)
        real &= (axial > shear) & (square >= 0)
        couplings.append(safe_sqrt(square))
    found = Moduli(c11, c22, c33, c44, c55, c66, *couplings)
    block = found.normal_block
    return found, real & (det2(block) > 0) & (det3(block) > 0) & (found.diagonal > 0).all((0, 1))


@compiled()
def local_stiffness(medium: Medium) -> Float[Array, "6 6"]:
    """The Voigt stiffness in the medium's own axes."""
    if isinstance(medium, Anisotropic):
        upper = jnp.triu(floats(medium.stiffness))
        return upper + jnp.triu(upper, 1).T
    found, _ = moduli(floats(tsvankin_numbers(medium))[:, None])
    shear = jnp.diag(found.diagonal[[1, 0, 0], [2, 2, 1], 0])
    zeros = jnp.zeros((3, 3))
    return jnp.block([[found.normal_block[..., 0], zeros], [zeros, shear]])


def full_tensor(voigt: Array) -> Array:
    """c_ijkl (3, 3, 3, 3, ...) from a Voigt matrix (6, 6, ...)."""
    return voigt[VOIGT[:, :, None, None], VOIGT[None, None]]


def is_positive_definite(matrix: Matrix) -> Bool[Array, " media"]:
    positive = matrix[0, 0] > 0
    while len(matrix) > 1:
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[:1, :1]
        positive &= matrix[0, 0] > 0
    return positive


def tsvankin_parameters(stiffness: ArrayLike) -> Orthorhombic:
    """The parameters of Tsvankin (1997) for a (6, 6) stiffness in km²/s², in its own axes.

    Only the nine orthorhombic constants are read.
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


def thomsen_parameters(stiffness: ArrayLike) -> TI:
    """The parameters of Thomsen (1986) for a (6, 6) stiffness in km²/s² with its axis along x3."""
    found = tsvankin_parameters(stiffness)
    return TI(found.vp0, found.vs0, found.epsilon2, found.delta2, found.gamma2)
