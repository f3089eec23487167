"""How far a stiffness is from the limits, such as that of stability, that a fit cannot cross."""

import numpy as np

from jaxmoveout.media.moduli import pivots
from jaxmoveout.numerics.arrays import AnyArray, namespace

MARGINS = 13  # how many `margins_of` gives
SPLITTING = -1  # the index of the margin between the two shear waves along x3


def margins_of(voigt: AnyArray, mirrored: bool = True) -> AnyArray:
    """Ratios (margins, ...) of a Voigt stiffness (6, 6, ...), near 1 in most rock, 0 at a limit.

    The first six are the pivots of Gaussian elimination over c55: where one vanishes, the rock is
    no longer stable. Tsvankin's parameters also need, in each mirror plane,

        (c33 − c55)/c33 > 0        ((c13 + c55)/c33)² > 0

    The last is 5·|c44 − c55|/c55. Where it vanishes, S1 and S2 have no rays along x3. Unless the
    rock is ``mirrored``, all but the first six are 1.
    """
    xp, c = namespace(voigt), voigt
    margins = [pivot / c[4, 4] for pivot in pivots(c)]
    for axial, other, shear in (2, 1, 3), (2, 0, 4), (0, 1, 5):
        coupling = (c[axial, other] + c[shear, shear]) / c[axial, axial]
        margins += [1 - c[shear, shear] / c[axial, axial], coupling**2]
    margins.append(5 * xp.abs(c[3, 3] / c[4, 4] - 1))
    applies = (np.arange(MARGINS) < 6) | mirrored
    return xp.where(applies.reshape(-1, *[1] * (voigt.ndim - 2)), xp.stack(margins), 1)
