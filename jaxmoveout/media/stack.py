"""Media of any symmetry side by side in arrays, so that one compiled kernel serves them all."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.media.determinant import Determinant, cubic_coefficients, quadratic_coefficients
from jaxmoveout.media.moduli import full_tensor, is_positive_definite, local_stiffness, moduli
from jaxmoveout.media.orientation import any_frame, frame, plane_normal
from jaxmoveout.media.symmetries import (
    Anisotropic,
    Isotropic,
    Medium,
    Orthorhombic,
    has_symmetry_axis,
    number,
    tsvankin_numbers,
)
from jaxmoveout.numerics.pytree import choose, pytree, static
from jaxmoveout.numerics.tensors import Matrix, floats, safe_sqrt


@pytree
class Media:
    """Every leaf has the media, or the rays that cross them, along its last axis."""

    axes: Array  # (3, 3): rows are the medium's axes in survey coordinates
    determinant: Determinant  # in those axes; the P-SV factor alone where there is an SH sheet
    sh: Array | None  # (3,): Γ's SH eigenvalue is sh·p², and zero in media without one
    speeds: Array  # (2,): P and S velocities along x3, to start searches from
    physical: Array
    isotropic: bool = static(False)


def stack_media(media: Sequence[Medium]) -> Media:
    with_axis = np.array([has_symmetry_axis(medium) for medium in media])
    general = np.array([isinstance(medium, Anisotropic) for medium in media])
    orthorhombic = np.array([isinstance(medium, Orthorhombic) for medium in media])

    numbers = floats([tsvankin_numbers(medium) for medium in media]).T
    found = moduli(numbers)
    own, coupling = found.own, found.coupling
    speeds, physical = numbers[:2], found.physical & (numbers[:2] > 0).all(0)
    sh = cubic = triple = tensor = None
    if orthorhombic.any():
        cubic, triple = _only(orthorhombic, cubic_coefficients(own, coupling))
    if with_axis.any():
        (sh,) = _only(with_axis, (jnp.stack([own[0, 1], own[0, 1], own[0, 2]]),))
        own, coupling = choose(jnp.asarray(with_axis), _p_sv_part(own, coupling), (own, coupling))
    linear, quadratic = _only(~general, quadratic_coefficients(own, coupling))
    if general.any():
        voigt = jnp.stack(
            [local_stiffness(m) if isinstance(m, Anisotropic) else jnp.eye(6) for m in media], -1
        )
        (tensor,) = _only(general, (full_tensor(voigt),))
        physical &= is_positive_definite(voigt)
        speeds = choose(jnp.asarray(general), safe_sqrt(voigt[[2, 4], [2, 4]]), speeds)
    determinant = Determinant(linear, quadratic, cubic, triple, tensor)
    isotropic = all(isinstance(medium, Isotropic) for medium in media)
    return Media(stack_axes(media), determinant, sh, speeds, physical, isotropic)


def stack_axes(media: Sequence[Medium]) -> Matrix:
    angles = [[number(m, name) for m in media] for name in ("tilt", "tilt_azimuth", "x1_azimuth")]
    tilt, tilt_azimuth, x1_azimuth = floats(angles)
    x3 = plane_normal(tilt, tilt_azimuth)
    with_axis = np.array([has_symmetry_axis(medium) for medium in media])
    axes = any_frame(x3) if with_axis.all() else frame(x3, x1_azimuth)
    if with_axis.any() and not with_axis.all():
        axes = choose(jnp.asarray(with_axis), any_frame(x3), axes)
    for index, medium in enumerate(media):
        if (rotation := getattr(medium, "rotation", None)) is not None:
            axes = axes.at[..., index].set(floats(rotation).T)
    return axes


def _p_sv_part(own: Matrix, coupling: Matrix) -> tuple[Matrix, Matrix]:
    """Moduli of a TI medium with x1 and x2 merged into one radial direction, and no SH."""
    radial = jnp.stack([own[0, 0], own[0, 0], own[0, 2]])
    with_x3 = floats([[0, 0, 1], [0, 0, 1], [1, 1, 0]])[..., None]
    return jnp.stack([radial, jnp.zeros_like(radial), own[2]]), coupling * with_x3


def _only(keep: np.ndarray, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    if keep.all():
        return arrays
    return choose(jnp.asarray(keep), arrays, tuple(jnp.zeros_like(array) for array in arrays))
