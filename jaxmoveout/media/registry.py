"""The kinds of medium. A model file's layer is of the first kind that has all of its keys."""

from jaxmoveout.base.errors import InputError
from jaxmoveout.media import anisotropic, isotropic, orthorhombic, ti
from jaxmoveout.media.medium import Medium, MediumKind, Symmetry

MEDIA: list[MediumKind] = [isotropic.KIND, ti.KIND, orthorhombic.KIND, anisotropic.KIND]


def kind_of(medium: Medium) -> MediumKind:
    """The registered kind of a medium. It raises `InputError` if there is none."""
    for kind in MEDIA:
        if isinstance(medium, kind.cls):
            return kind
    known = ", ".join(kind.cls.__name__ for kind in MEDIA)
    raise InputError(f"a medium must be one of {known}, not {type(medium).__name__}")


def has_symmetry_axis(medium: Medium) -> bool:
    """Whether a medium is isotropic or TI, so that its shear waves can be named SV and SH."""
    return kind_of(medium).symmetry <= Symmetry.AXIAL
