"""Isotropic rock."""

from jaxmoveout.media.medium import Medium, MediumKind, Symmetry, Tsvankin
from jaxmoveout.media.roles import AXIAL_P_VELOCITY, VELOCITY, Number, required
from jaxmoveout.numerics.pytree import pytree


@pytree
class Isotropic(Medium):
    """Isotropic rock.

    It carries every mode: S1, S2, SV and SH all travel at `vs0`. So it can lie above or below
    anisotropic layers, whichever names their shear waves have.

    Attributes:
        vp0: The P-wave velocity, in km/s.
        vs0: The S-wave velocity, in km/s. Stable rock has it below 0.866·vp0. Zero makes a fluid,
            such as the sea, which carries P waves only; a fit leaves it so.
    """

    vp0: Number = required(AXIAL_P_VELOCITY)
    vs0: Number = required(VELOCITY)


def is_fluid(medium: Medium) -> bool:
    """Whether a medium is isotropic with vs0 = 0. Its values must be concrete, not traced."""
    return isinstance(medium, Isotropic) and bool(medium.vs0 == 0)


KIND = MediumKind(Isotropic, Symmetry.ISOTROPIC, Tsvankin)
