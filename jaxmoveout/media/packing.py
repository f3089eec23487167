"""Media of any kind side by side in one array, so that one compiled kernel serves them all.

Packing only copies numbers. All arithmetic comes after it, within the kernels, so every field of
every medium gets its derivative from autodiff with no list of them anywhere.

A kind is a class of medium, such as `TI`. A field here is one of its named parameters, and a slot
is one row of the packed array. ``added`` holds amounts to add to parameters, by name.
"""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoveout.media.determinant import Determinant, mirrored_determinant, p_sv_determinant
from jaxmoveout.media.gradient import GRADIENT_FIELDS, Gradient
from jaxmoveout.media.medium import Medium, MediumKind, Symmetry, Tsvankin
from jaxmoveout.media.modes import P
from jaxmoveout.media.moduli import Moduli, full_tensor, is_positive_definite, margins_of, moduli
from jaxmoveout.media.orientation import Components, any_frame, frame, plane_normal
from jaxmoveout.media.registry import MEDIA, kind_of
from jaxmoveout.media.roles import remembered, roles, shapes
from jaxmoveout.media.splitting import split_if_isotropic, voigt_split_if_isotropic
from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.pytree import choose, pytree, static
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, reciprocal, safe_sqrt, transpose

T = TypeVar("T")
Shapes = dict[str, tuple[int, ...]]
Added = Mapping[str, AnyArray]  # amounts to add to a medium's parameters, by name
ANGLES: Shapes = {"tilt": (), "tilt_azimuth": (), "x1_azimuth": ()}
_GRADIENT: Shapes = dict.fromkeys(GRADIENT_FIELDS, ())


@pytree
class Media:
    """Rock in the form that ray tracing needs: its axes and its Christoffel determinant.

    Every leaf has the media, or the rays in them, along its last axis.
    """

    axes: AnyArray  # (3, 3): rows are the medium's axes in survey coordinates
    determinant: Determinant  # in those axes; the P-SV factor alone where there is an SH sheet
    sh: AnyArray | None  # (3,): Γ's SH eigenvalue is sh·p², and zero in media without one
    speeds: AnyArray  # (2,): P and S velocities along x3, to start searches from
    status: AnyArray  # zero, or why the medium carries no wave of the mode
    gradient: Gradient | None = None  # None if no medium of the model has one
    isotropic: bool = static(False)

    @property
    def physical(self) -> AnyArray:
        return self.status == 0

    @property
    def graded(self) -> bool:
        return self.gradient is not None

    def prepare(self, mode: AnyArray | None = None) -> "Media":
        """Return these media unchanged, so that callers can treat them like `PackedMedia`."""
        return self


@pytree
class PackedMedia:
    """The parameters of several media, as written, in one array.

    ``numbers`` (slots, media) holds the orientation and any gradient, then each kind's fields.
    Where a medium is of another kind, those slots repeat one that is of it, and are masked out.
    """

    numbers: AnyArray
    kind: AnyArray  # an index into ``kinds``
    kinds: tuple[MediumKind, ...] = static()
    rotated: bool = static()  # whether any medium has a rotation matrix; it is zero in the others
    graded: bool = static()  # the same for a gradient

    def prepare(self, mode: AnyArray | None = None) -> Media:
        """Compute the `Media` that rays need from the packed parameters.

        If a ``mode`` is given, S1 and S2 exist even in rock that happens to be isotropic.
        """
        return self.prepare_with({}, mode)

    def prepare_with(self, added: Added, mode: AnyArray | None) -> Media:
        """Compute the `Media` that rays of a ``mode`` need, after adding to some parameters.

        That is each medium's axes, Christoffel determinant, velocities along x3 and gradient. Its
        status shows unphysical rock, or a shear wave in a fluid. If a ``mode`` is given, the two
        shear sheets are parted in rock of low symmetry that happens to be isotropic.
        """
        common = self._fields()[0]
        mirrored, voigt, physical = self._stiffness(added)
        symmetries = {kind.symmetry for kind in self.kinds}
        determinant, sh, speeds = Determinant(), None, None
        if mirrored is not None:
            speeds = jnp.stack([mirrored.c33, mirrored.c55])
        if mirrored is not None and Symmetry.MIRRORED in symmetries:
            split = mirrored if mode is None else split_if_isotropic(mirrored, mode)
            determinant = self._only(_is_mirrored, mirrored_determinant(split))
        if mirrored is not None and min(symmetries) <= Symmetry.AXIAL:
            determinant += self._only(_has_axis, p_sv_determinant(mirrored))
            sh = self._only(_has_axis, jnp.stack([mirrored.c66, mirrored.c66, mirrored.c55]))
        if voigt is not None:
            tensor = full_tensor(voigt if mode is None else voigt_split_if_isotropic(voigt, mode))
            determinant += self._only(_is_general, Determinant(tensor=tensor))
            speeds = self._where(_is_general, jnp.stack([voigt[2, 2], voigt[4, 4]]), speeds)
        assert speeds is not None
        isotropic = symmetries == {Symmetry.ISOTROPIC}
        speeds = safe_sqrt(speeds)
        gradient = None
        if self.graded:
            slowness = reciprocal(speeds[0])
            k = jnp.stack([common["kx"], common["ky"], common["kz"]]) * slowness[None]
            gradient = Gradient(1 - common["kz"] * common["datum"] * slowness, k)
        status = flag(~physical, Status.UNPHYSICAL_MODEL)
        if mode is not None and Symmetry.ISOTROPIC in symmetries:
            fluid = self._only(_is_isotropic, self._fields(added)[1]["vs0"] == 0)
            status = first_failure(status, flag(fluid & (mode != P), Status.SHEAR_IN_FLUID))
        return Media(self.axes(added), determinant, sh, speeds, status, gradient, isotropic)

    def is_physical(self) -> AnyArray:
        """Whether each medium is a fluid, or has a real and positive-definite stiffness."""
        return self._stiffness()[2]

    def margins(self) -> AnyArray:
        """How far each medium is from the limits of valid rock, as ratios (margins, media) that are
        0 at a limit. `margins_of` defines them.
        """
        mirrored, voigt, _ = self._stiffness()
        margins = None if mirrored is None else margins_of(mirrored.voigt)
        if voigt is not None:
            margins = self._where(_is_general, margins_of(voigt, mirrored=False), margins)
        assert margins is not None
        return margins

    def described(self, added: Added | None = None) -> list[Tsvankin | AnyArray]:
        """For each kind, the media's Tsvankin parameters, or their Voigt stiffness if that kind has
        no mirror planes. Any ``added`` amounts go onto the parameters first.
        """
        each = zip(self.kinds, self._fields(added)[1:], strict=True)
        return [kind.elasticity(**fields) for kind, fields in each]

    def _fields(self, added: Added | None = None) -> list[dict[str, AnyArray]]:
        """Unpack the numbers into dicts by field name, with any ``added`` amounts.

        The first holds the orientation and gradient, which all kinds have. One for each kind
        follows.
        """
        xp = namespace(self)
        groups = _slots(self.kinds, self.rotated)
        groups[0] |= _GRADIENT if self.graded else {}
        rows = iter(jnp.unstack(self.numbers) if xp is jnp else self.numbers)

        def field(shape: tuple[int, ...]) -> AnyArray:
            if not shape:
                return next(rows)
            return xp.stack([next(rows) for _ in range(prod(shape))]).reshape(*shape, -1)

        written = [{name: field(shape) for name, shape in group.items()} for group in groups]
        return [
            fields
            | {key: fields[key] + amount for key, amount in (added or {}).items() if key in fields}
            for fields in written
        ]

    def _stiffness(
        self, added: Added | None = None
    ) -> tuple[Moduli | None, AnyArray | None, AnyArray]:
        """The stiffness as `Moduli` for media with mirror planes, as a Voigt matrix for the others,
        and whether each medium is physical. A form that no medium needs is None.

        A fluid is given vs0 = vp0/2, which leaves its P waves as they are.
        """
        xp = namespace(self)
        parameters, voigt = None, None
        for index, described in enumerate(self.described(added)):
            if isinstance(described, Tsvankin):
                if _is_isotropic(self.kinds[index]):  # a fluid has the P waves of any such solid
                    vp0, vs0 = described[:2]
                    described = described._replace(vs0=xp.where(vs0 == 0, vp0 / 2, vs0))
                parameters = self._for_kind(
                    index, Tsvankin(*xp.broadcast_arrays(*described)), parameters
                )
            else:
                voigt = self._for_kind(index, described, voigt)
        mirrored, physical = (None, None) if parameters is None else moduli(parameters)
        if voigt is not None:
            physical = self._where(_is_general, is_positive_definite(voigt), physical)
        assert physical is not None
        return mirrored, voigt, physical

    def axes(self, added: Added | None = None, x3: Components | None = None) -> Matrix:
        """Each medium's axes (3, 3, media), as rows in survey coordinates.

        They come from its rotation matrix, or else from its angles plus any ``added`` amounts. A
        given unit vector ``x3`` takes the place of the tilt.
        """
        orientation = self._fields(added)[0]
        x3 = x3 or plane_normal(orientation["tilt"], orientation["tilt_azimuth"])
        axial = [_has_axis(kind) for kind in self.kinds]
        turned = None if all(axial) else frame(x3, orientation["x1_azimuth"])
        axes = self._where(_has_axis, any_frame(x3), turned) if any(axial) else turned
        assert axes is not None
        if not self.rotated:
            return axes
        rotation = orientation["rotation"]
        return choose(jnp.any(rotation, (0, 1)), transpose(rotation), axes)

    def _for_kind(self, index: int, yes: T, no: T | None) -> T:
        """Take ``yes`` for media of the kind with this index, and ``no`` for the others.

        If ``no`` is None, all take ``yes``.
        """
        return yes if no is None else choose(self.kind == index, yes, no)

    def _where(self, test: Callable[[MediumKind], bool], yes: T, no: T | None) -> T:
        """Take ``yes`` for media whose kind passes the test, and ``no`` for the others.

        If ``no`` is None, all take ``yes``.
        """
        among = np.array([test(kind) for kind in self.kinds])
        if no is None or among.all():
            return yes
        return choose(namespace(self).asarray(among)[self.kind], yes, no)

    def _only(self, test: Callable[[MediumKind], bool], arrays: T) -> T:
        """The arrays, with zeros for the media whose kind fails the test."""
        return self._where(test, arrays, jax.tree.map(jnp.zeros_like, arrays))


def pack_media(media: Sequence[Medium], bodies: Sequence[object] = ()) -> PackedMedia:
    """Copy the parameters of some media into one `PackedMedia`.

    ``bodies`` are the media's layers or blocks, whose gradients are packed too. Leave them out if
    all are homogeneous.
    """
    found = [kind_of(medium) for medium in media]
    kinds = tuple(kind for kind in MEDIA if kind in found)
    rotated = any(getattr(medium, "rotation", None) is not None for medium in media)
    orientation, *groups = _slots(kinds, rotated)
    graded = bool(bodies)
    rows = [_rows(media, orientation), *([_rows(bodies, _GRADIENT)] if graded else [])]
    for kind, group in zip(kinds, groups, strict=True):
        stand_in = media[found.index(kind)]
        rows.append(_rows([m if isinstance(m, kind.cls) else stand_in for m in media], group))
    index = np.array([kinds.index(kind) for kind in found], np.int32)
    return PackedMedia(namespace(rows).concatenate(rows), index, kinds, rotated, graded)


def prepare_media(media: Sequence[Medium], mode: AnyArray | None = None) -> Media:
    """Some homogeneous media, side by side in the form that rays of a ``mode`` need."""
    return pack_media(media).prepare(mode)


def elasticity(medium: Medium) -> Tsvankin | AnyArray:
    """A medium's elastic properties in its own axes, without its orientation.

    Isotropic, TI and orthorhombic media all give Tsvankin's nine orthorhombic parameters. An
    `Anisotropic` medium gives its Voigt stiffness (6, 6), whatever symmetry that has.
    """
    kind = kind_of(medium)
    numbers = _rows([medium], _material(kind))
    fields, first = {}, 0
    for name, shape in _material(kind).items():
        fields[name] = numbers[first : first + prod(shape)].reshape(*shape, 1)
        first = first + prod(shape)
    return jax.tree.map(
        lambda leaf: leaf[..., 0] if np.ndim(leaf) else leaf, kind.elasticity(**fields)
    )


def local_stiffness(medium: Medium) -> AnyArray:
    """The Voigt stiffness (6, 6) in the medium's own axes."""
    described = elasticity(medium)
    return moduli(described)[0].voigt if isinstance(described, Tsvankin) else described


def local_vp0(medium: Medium) -> float:
    """√c33 in the medium's own axes, to which a gradient refers."""
    return float(np.sqrt(local_stiffness(medium)[2, 2]))


@remembered
def _material(kind: MediumKind) -> Shapes:
    """The shape of each field of a kind of medium, but for the fields that orient it."""
    return {
        name: shape for name, shape in shapes(kind.cls).items() if not roles(kind.cls)[name].orients
    }


def _slots(kinds: tuple[MediumKind, ...], rotated: bool) -> list[Shapes]:
    """The shapes of the packed fields, in groups: the orientation, then each kind's other fields.

    The orientation is three angles, and a rotation matrix too if any medium is ``rotated`` by one.
    """
    return [ANGLES | ({"rotation": (3, 3)} if rotated else {}), *map(_material, kinds)]


def _rows(media: Sequence[object], fields: Shapes) -> AnyArray:
    """The values of some fields as an array (slots, media). A field that is left out is zero."""
    xp, numbers = namespace(media), []
    for medium in media:
        for name, shape in fields.items():
            value = getattr(medium, name, None)
            value = xp.asarray(np.zeros(shape) if value is None else value, float)
            numbers.append(value.reshape(prod(shape)))
    return xp.concatenate(numbers).reshape(len(media), -1).T


def _is_isotropic(kind: MediumKind) -> bool:
    return kind.symmetry == Symmetry.ISOTROPIC


def _has_axis(kind: MediumKind) -> bool:
    return kind.symmetry <= Symmetry.AXIAL


def _is_mirrored(kind: MediumKind) -> bool:
    return kind.symmetry == Symmetry.MIRRORED


def _is_general(kind: MediumKind) -> bool:
    return kind.symmetry == Symmetry.NONE
