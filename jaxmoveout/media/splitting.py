"""S1 and S2 in rock of low symmetry that happens to be isotropic.

Its two shear sheets coincide, so neither has derivatives. Each wave is then given a polarization,
S1 towards x2 and S2 towards x1, and the other wave's sheet is moved out of its way:

    for S1,  c55 → c55 − Δ,  c13 → c13 + 2Δ        for S2,  c44 → c44 + Δ,  c23 → c23 − 2Δ

Either change makes isotropic rock TI, about x2 or x1, and moves only its SH sheet. So the wave's
own times are exact. Their derivatives are those of a wave that keeps its polarization, and they
lead to γ1 > γ2, where S1 is the faster along x3.
If c55 already exceeds c44, x1 and x2 change roles.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoveout.media.modes import S1, S2
from jaxmoveout.media.moduli import Moduli
from jaxmoveout.numerics.arrays import AnyArray

# Rock counts as isotropic if every stiffness is within this fraction of c55 of its isotropic value.
# The time of a shear wave is then right to within that fraction.
NEARLY_ISOTROPIC = 1e-3
SPLIT = 0.1  # Δ, as a fraction of c55

# An isotropic Voigt stiffness is λ times the first of these, plus μ times the second.
_LAME = np.pad(np.ones((3, 3)), (0, 3))
_RIGIDITY = np.diag([2.0, 2, 2, 1, 1, 1])


def split_if_isotropic(moduli: Moduli, mode: AnyArray) -> Moduli:
    """Where orthorhombic moduli are nearly isotropic, move the other shear wave's sheet away from
    that of the ``mode``, S1 or S2. Other rock and other modes are left as they are.
    """
    c11, c22, c33, c44, c55, c66, *couplings = jax.lax.stop_gradient(moduli)
    anisotropy = [c11 - c33, c22 - c33, c44 - c55, c66 - c55, *(k - c33 + c55 for k in couplings)]
    of_c44, of_c55 = _shear_changes(jnp.abs(jnp.stack(anisotropy)).max(0), c44, c55, mode)
    moduli = moduli._replace(c44=moduli.c44 + of_c44, k23=moduli.k23 - of_c44)
    return moduli._replace(c55=moduli.c55 + of_c55, k13=moduli.k13 - of_c55)


def voigt_split_if_isotropic(voigt: AnyArray, mode: AnyArray) -> AnyArray:
    """Where a Voigt stiffness (6, 6, rays) is nearly isotropic, move the other shear wave's sheet
    away from that of the ``mode``, S1 or S2. Other rock and other modes are left as they are.
    """
    fixed = jax.lax.stop_gradient(voigt)
    c33, c55 = fixed[2:3, 2:3], fixed[4:5, 4:5]
    isotropic = (c33 - 2 * c55) * _LAME[..., None] + c55 * _RIGIDITY[..., None]
    of_c44, of_c55 = _shear_changes(
        jnp.abs(fixed - isotropic).max((0, 1)), fixed[3, 3], fixed[4, 4], mode
    )
    return (
        voigt + _sh_perturbation(0) * of_c44[None, None] + _sh_perturbation(1) * of_c55[None, None]
    )


def _shear_changes(
    anisotropy: AnyArray, c44: AnyArray, c55: AnyArray, mode: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The changes of c44 and c55 (km²/s²) that part the shear sheets of nearly isotropic rock.

    The smaller of the two falls for S1, and the larger rises for S2. ``anisotropy`` is the largest
    departure of a stiffness from its isotropic value.
    """
    change = jnp.where(anisotropy < NEARLY_ISOTROPIC * c55, SPLIT * c55, 0)
    fall, rise = -change * (mode == S1), change * (mode == S2)
    swapped = c55 - c44 > 10 * jnp.finfo(change.dtype).eps * c55
    return jnp.where(swapped, fall, rise), jnp.where(swapped, rise, fall)


def _sh_perturbation(axis: int) -> np.ndarray:
    """The unit change of Voigt stiffness (6, 6, 1) that speeds up only the SH wave about an axis.

    For ``axis`` 0, which is x1, c44 rises by 1 and c23 falls by 2. For 1, which is x2, c55 and c13
    do.
    """
    change = np.zeros((6, 6, 1))
    other = 1 - axis
    change[3 + axis, 3 + axis] = 1
    change[other, 2] = change[2, other] = -2
    return change
