"""Media of any symmetry side by side in arrays, so that one compiled kernel serves them all."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.determinant import Determinant, cubic_coefficients, quadratic_coefficients
from jaxmoveout.media.moduli import (
    Moduli,
    full_tensor,
    is_positive_definite,
    local_stiffness,
    moduli,
)
from jaxmoveout.media.orientation import any_frame, frame, plane_normal
from jaxmoveout.media.symmetries import (
    TI,
    Anisotropic,
    Isotropic,
    Medium,
    Orthorhombic,
    number,
    tsvankin_numbers,
)
from jaxmoveout.numerics.pytree import choose, pytree, static
from jaxmoveout.numerics.tensors import Matrix, floats, safe_sqrt, transpose

T = TypeVar("T")
_KINDS = (Isotropic, TI, Orthorhombic, Anisotropic)
_ANGLES = ("tilt", "tilt_azimuth", "x1_azimuth")


@pytree
class Media:
    """Every leaf has the media, or the rays that cross them, along its last axis."""

    axes: Array  # (3, 3): rows are the medium's axes in survey coordinates
    determinant: Determinant  # in those axes; the P-SV factor alone where there is an SH sheet
    sh: Array | None  # (3,): Γ's SH eigenvalue is sh·p², and zero in media without one
    speeds: Array  # (2,): P and S velocities along x3, to start searches from
    physical: Array
    isotropic: bool = static(False)


@pytree
class PackedMedia:
    """The few numbers of each medium, side by side. `derive` turns them into what rays need."""

    moduli: Moduli
    angles: tuple[Array, ...]  # `_ANGLES`
    voigt: Array | None  # (6, 6)
    rotation: Array | None  # (3, 3): zero where the angles count
    physical: Array
    kind: Array  # an index into `_KINDS`
    present: tuple[type, ...] = static()

    def derive(self) -> Media:
        diagonal, coupling = self.moduli.diagonal, self.moduli.coupling
        speeds = jnp.stack([self.moduli.c33, self.moduli.c55])
        sh = cubic = triple = tensor = None
        if Orthorhombic in self.present:
            cubic, triple = self._only([Orthorhombic], cubic_coefficients(diagonal, coupling))
        if {Isotropic, TI} & set(self.present):
            sh = self._only(
                [Isotropic, TI], jnp.stack([diagonal[0, 1], diagonal[0, 1], diagonal[0, 2]])
            )
            diagonal, coupling = self._where(
                [Isotropic, TI], _p_sv_part(diagonal, coupling), (diagonal, coupling)
            )
        linear, quadratic = self._only(_KINDS[:3], quadratic_coefficients(diagonal, coupling))
        if self.voigt is not None:
            tensor = self._only([Anisotropic], full_tensor(self.voigt))
            speeds = self._where([Anisotropic], self.voigt[[2, 4], [2, 4]], speeds)
        determinant = Determinant(linear, quadratic, cubic, triple, tensor)
        return Media(
            self.axes(),
            determinant,
            sh,
            safe_sqrt(speeds),
            self.physical,
            self.present == (Isotropic,),
        )

    def axes(self) -> Matrix:
        tilt, tilt_azimuth, x1_azimuth = self.angles
        x3 = plane_normal(tilt, tilt_azimuth)
        axes = self._where([Isotropic, TI], any_frame(x3), frame(x3, x1_azimuth))
        if self.rotation is None:
            return axes
        return choose(self.rotation.any((0, 1)), transpose(self.rotation), axes)

    def _where(self, kinds: Sequence[type], yes: T, no: T) -> T:
        among = [kind in kinds for kind in self.present]
        if all(among) or not any(among):
            return yes if all(among) else no
        return choose(jnp.array([kind in kinds for kind in _KINDS])[self.kind], yes, no)

    def _only(self, kinds: Sequence[type], arrays: T) -> T:
        return self._where(kinds, arrays, jax.tree.map(jnp.zeros_like, arrays))


def pack_media(media: Sequence[Medium]) -> PackedMedia:
    numbers = [[*tsvankin_numbers(one), *(number(one, name) for name in _ANGLES)] for one in media]
    kinds, voigt, rotation = [type(one) for one in media], None, None
    if Anisotropic in kinds:
        each = [local_stiffness(m) if isinstance(m, Anisotropic) else jnp.eye(6) for m in media]
        voigt = jnp.stack(each, -1)
    given = [getattr(one, "rotation", None) for one in media]
    if any(one is not None for one in given):
        rotation = jnp.stack(
            [jnp.zeros((3, 3)) if one is None else floats(one) for one in given], -1
        )
    kind = jnp.array([_KINDS.index(one) for one in kinds], jnp.int32)
    columns = tuple(floats(column) for column in zip(*numbers, strict=True))
    found, physical = moduli(columns[:9])
    physical = physical if voigt is None else physical & is_positive_definite(voigt)
    present = tuple(one for one in _KINDS if one in kinds)
    return PackedMedia(found, columns[9:], voigt, rotation, physical, kind, present)


def prepare_media(media: Sequence[Medium]) -> Media:
    return pack_media(media).derive()


def _p_sv_part(diagonal: Matrix, coupling: Matrix) -> tuple[Matrix, Matrix]:
    """Moduli of a TI medium with x1 and x2 merged into one radial direction, and no SH."""
    radial = jnp.stack([diagonal[0, 0], diagonal[0, 0], diagonal[0, 2]])
    with_x3 = floats([[0, 0, 1], [0, 0, 1], [1, 1, 0]])[..., None]
    return jnp.stack([radial, jnp.zeros_like(radial), diagonal[2]]), coupling * with_x3
