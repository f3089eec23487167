"""One set of properties that describes every layer of a model, as a grid needs."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.earth.fields import STIFFNESS_CONSTANTS
from jaxmoveout.media.medium import Medium, Symmetry, Tsvankin
from jaxmoveout.media.moduli import full_tensor, moduli
from jaxmoveout.media.packing import Added, pack_media
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import ANGLE, ANISOTROPY, STIFFNESS, VELOCITY, Role, number
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import joined, take

ANGLES = ("tilt", "tilt_azimuth", "x1_azimuth")
_VELOCITIES, _ORTHORHOMBIC = Tsvankin._fields[:2], Tsvankin._fields[2:]
THOMSEN = {"epsilon": "epsilon2", "delta": "delta2", "gamma": "gamma2"}
_PAIRS = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)  # of each Voigt index
PROPERTIES: dict[str, Role] = (
    dict.fromkeys(_VELOCITIES, VELOCITY)
    | dict.fromkeys([*THOMSEN, *_ORTHORHOMBIC], ANISOTROPY)
    | dict.fromkeys(ANGLES, ANGLE)
    | dict.fromkeys(STIFFNESS_CONSTANTS, STIFFNESS)
)


def property_names(media: Sequence[Medium]) -> list[str]:
    """The names of the properties that describe all these media, as their lowest symmetry requires.

    They are vp0, vs0, any of Thomsen's or Tsvankin's coefficients, and the angles that some medium
    has. If a medium is given by its stiffness or has a rotation matrix, c11 to c66 replace the last
    two groups.
    """
    lowest = max(kind_of(medium).symmetry for medium in media)
    if lowest == Symmetry.NONE or _any_has(media, "rotation"):
        return [*_VELOCITIES, *STIFFNESS_CONSTANTS]
    ratios = {Symmetry.ISOTROPIC: (), Symmetry.AXIAL: THOMSEN, Symmetry.MIRRORED: _ORTHORHOMBIC}
    return [*_VELOCITIES, *ratios[lowest], *(name for name in ANGLES if _any_has(media, name))]


def property_table(media: Sequence[Medium]) -> dict[str, AnyArray]:
    """Each property's value in each medium."""
    names = property_names(media)
    rows = [properties_of(medium, names, {}) for medium in media]
    return {name: joined([row[name] for row in rows]) for name in names}


def properties_of(medium: Medium, names: Sequence[str], added: Added) -> dict[str, AnyArray]:
    """The named properties (points,) of a medium, after adding amounts (points,) to parameters.

    Stiffness constants are turned into survey coordinates.
    """
    xp = namespace(medium, added)
    points = max((amount.shape[-1] for amount in added.values()), default=1)
    packed = take(pack_media([medium]), np.zeros(points, int))
    (described,) = packed.described(added)
    found = {name: number(medium, name) + added.get(name, 0.0) for name in ANGLES}
    if isinstance(described, Tsvankin):
        found |= described._asdict()
        found |= {name: found[same] for name, same in THOMSEN.items()}
    else:
        found |= {"vp0": xp.sqrt(described[2, 2]), "vs0": xp.sqrt(described[4, 4])}
    if "c11" in names:
        voigt = moduli(described)[0].voigt if isinstance(described, Tsvankin) else described
        tensor, axes = full_tensor(voigt), packed.axes(added)
        for _ in range(4):  # each pass rotates one index of c_ijkl
            tensor = xp.einsum("abcdn,ain->bcdin", tensor, axes)
        found |= {
            name: tensor[*_PAIRS[i], *_PAIRS[j]] for name, (i, j) in STIFFNESS_CONSTANTS.items()
        }
    return {name: xp.broadcast_to(xp.asarray(found[name], float), (points,)) for name in names}


def _any_has(media: Sequence[Medium], name: str) -> bool:
    return any(getattr(medium, name, None) is not None for medium in media)
