"""One set of properties that describes every layer of a model, as a grid needs."""

from collections.abc import Sequence

from jaxmoveout.media.medium import Medium, Symmetry, Tsvankin
from jaxmoveout.media.packing import elasticity
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import ANGLE, ANISOTROPY, STIFFNESS, VELOCITY, Number, Role, number
from jaxmoveout.media.waves import stiffness
from jaxmoveout.numerics.arrays import AnyArray, namespace, on_host

ANGLES = ("tilt", "tilt_azimuth", "x1_azimuth")
_VELOCITIES, _ORTHORHOMBIC = Tsvankin._fields[:2], Tsvankin._fields[2:]
_THOMSEN = {"epsilon": "epsilon2", "delta": "delta2", "gamma": "gamma2"}
_VOIGT = {f"c{i + 1}{j + 1}": (i, j) for i in range(6) for j in range(i, 6)}
PROPERTIES: dict[str, Role] = (
    dict.fromkeys(_VELOCITIES, VELOCITY)
    | dict.fromkeys([*_THOMSEN, *_ORTHORHOMBIC], ANISOTROPY)
    | dict.fromkeys(ANGLES, ANGLE)
    | dict.fromkeys(_VOIGT, STIFFNESS)
)


def property_names(media: Sequence[Medium]) -> list[str]:
    """Those of the lowest symmetry among the media."""
    lowest = max(kind_of(medium).symmetry for medium in media)
    if lowest == Symmetry.NONE or _any_has(media, "rotation"):
        return [*_VELOCITIES, *_VOIGT]
    ratios = {Symmetry.ISOTROPIC: (), Symmetry.AXIAL: _THOMSEN, Symmetry.MIRRORED: _ORTHORHOMBIC}
    return [*_VELOCITIES, *ratios[lowest], *(name for name in ANGLES if _any_has(media, name))]


def property_table(media: Sequence[Medium]) -> dict[str, AnyArray]:
    """Each property's value in each medium."""
    names = property_names(media)
    rows = [_properties(medium, with_stiffness="c11" in names) for medium in media]
    xp = namespace(rows)
    return {name: xp.asarray([row[name] for row in rows], dtype=float) for name in names}


def _properties(medium: Medium, with_stiffness: bool) -> dict[str, Number]:
    found, described = {name: number(medium, name) for name in ANGLES}, elasticity(medium)
    if isinstance(described, Tsvankin):
        found |= described._asdict()
        found |= {name: found[same] for name, same in _THOMSEN.items()}
    else:
        xp = namespace(described)
        found |= {"vp0": xp.sqrt(described[2, 2]), "vs0": xp.sqrt(described[4, 4])}
    if with_stiffness:
        voigt = on_host(stiffness(medium))
        found |= {name: voigt[place] for name, place in _VOIGT.items()}
    return found


def _any_has(media: Sequence[Medium], name: str) -> bool:
    return any(getattr(medium, name, None) is not None for medium in media)
