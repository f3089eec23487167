"""One mode followed along its sheet, as a gradient turns its wave normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.christoffel import SINGULAR_GAP, characteristic, factor_of, shear_choice
from jaxmoveout.media.determinant import Determinant
from jaxmoveout.media.modes import S2, P
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.implicit import scalar_root
from jaxmoveout.numerics.tensors import (
    Scalar,
    Vector,
    dot,
    reciprocal,
    safe_sqrt,
)


class Sheet(NamedTuple):
    """One mode, followed as its wave normal turns."""

    determinant: Determinant
    rank: Array  # among the determinant's eigenvalues, the largest being 0


def sheet_through(media: Media, mode: Array, p: Vector) -> Sheet:
    """The sheet that holds a mode at p, in the medium's axes."""
    rank = jnp.where(mode == P, 0, jnp.where(mode == S2, 2, 1))
    if media.sh is None:
        return Sheet(media.determinant, rank)
    is_sh = shear_choice(media, mode, p)[0]
    rank = jnp.where(is_sh, 0, jnp.where(media.sh[2] > 0, jnp.minimum(rank, 1), rank))
    return Sheet(factor_of(media, is_sh), rank)


def plane_wave(sheet: Sheet, normal: Vector) -> tuple[Scalar, Vector, Array]:
    """Phase and group velocity (km/s) along a unit vector, and whether the sheet is singular."""
    invariants = sheet.determinant.invariants(normal)
    largest, middle, smallest = sheet.determinant.eigenvalues(jax.lax.stop_gradient(invariants))
    square = jnp.where(sheet.rank == 0, largest, jnp.where(sheet.rank == 1, middle, smallest))
    speed = safe_sqrt(scalar_root(characteristic, square, invariants))
    p = normal * reciprocal(speed)[None]
    gradient = sheet.determinant.gradient(p)
    radial = dot(p, gradient)
    singular = jnp.abs(radial) < 2 * SINGULAR_GAP
    return speed, gradient * (1 / jnp.where(singular, 1, radial))[None], singular


def changes_sheet(media: Media, mode: Array, slownesses: list[Vector]) -> Array:
    """Whether S1 or S2 is SV at some of these, in the medium's axes, and SH at others."""
    if media.sh is None:
        return jnp.zeros(mode.shape, bool)
    is_sh = jax.vmap(lambda p: shear_choice(media, mode, p)[0])(jnp.stack(slownesses))
    return is_sh.any(0) & ~is_sh.all(0)
