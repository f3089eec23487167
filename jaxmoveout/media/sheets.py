"""One mode followed along its sheet, as its wave normal turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.christoffel import (
    SINGULAR_GAP,
    characteristic,
    factor_of,
    shear_choice,
    sheet_shape,
)
from jaxmoveout.media.determinant import Determinant
from jaxmoveout.media.modes import S2, P
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.implicit import scalar_root
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    dot,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    transpose,
)


class Sheet(NamedTuple):
    """One mode's sheet of the slowness surface: a determinant, and which root is the mode's."""

    determinant: Determinant
    rank: Array  # among the determinant's eigenvalues, the largest being 0


class Choice(NamedTuple):
    """Which sheet holds a mode. It stays the same as the rock changes smoothly."""

    is_sh: Array | None  # unless no medium has an SH sheet
    rank: Array

    def sheet(self, media: Media) -> Sheet:
        """The chosen sheet of the slowness surface of these media."""
        return Sheet(
            media.determinant if self.is_sh is None else factor_of(media, self.is_sh), self.rank
        )

    def differs(self, other: "Choice") -> Array:
        """For each ray, whether the other choice names another sheet."""
        if self.is_sh is None or other.is_sh is None:
            return self.rank != other.rank
        return self.is_sh != other.is_sh


def choice_of(media: Media, mode: Array, *along: Vector) -> tuple[Choice, Array]:
    """Choose the sheet that holds a mode at the first of some slownesses, in the medium's axes.

    It also returns whether S1 or S2 changes between SV and SH at or between those slownesses.
    """
    rank = jnp.where(mode == P, 0, jnp.where(mode == S2, 2, 1))
    if media.sh is None:
        return Choice(None, rank), jnp.zeros(mode.shape, bool)
    is_sh, crossing = jax.vmap(lambda p: shear_choice(media, mode, p))(jnp.stack(along))
    rank = jnp.where(is_sh[0], 0, jnp.where(media.sh[2] > 0, jnp.minimum(rank, 1), rank))
    return Choice(is_sh[0], rank), (crossing | (is_sh != is_sh[:1])).any(0)


def sheet_through(media: Media, mode: Array, *along: Vector) -> tuple[Sheet, Array]:
    """The mode's sheet at the first of some slownesses, in the medium's axes.

    It also returns whether S1 or S2 changes between SV and SH at or between those slownesses.
    """
    choice, changes = choice_of(media, mode, *along)
    return choice.sheet(media), changes


def phase_speed(sheet: Sheet, normal: Vector) -> Scalar:
    """The phase velocity (km/s) of a sheet's wave along a unit ``normal`` in the medium's axes.

    For a vector of another length, it is that velocity times the length.
    """
    invariants = sheet.determinant.invariants(normal)
    largest, middle, smallest = sheet.determinant.eigenvalues(jax.lax.stop_gradient(invariants))
    square = jnp.where(sheet.rank == 0, largest, jnp.where(sheet.rank == 1, middle, smallest))
    return safe_sqrt(scalar_root(characteristic, square, invariants))


def plane_wave(sheet: Sheet, normal: Vector) -> tuple[Scalar, Vector, Array]:
    """Phase and group velocity (km/s) along a unit vector, and whether the sheet is singular."""
    speed = phase_speed(sheet, normal)
    p = normal * reciprocal(speed)[None]
    gradient = sheet.determinant.gradient(p)
    radial = dot(p, gradient)
    singular = jnp.abs(radial) < 2 * SINGULAR_GAP
    return speed, gradient * (1 / jnp.where(singular, 1, radial))[None], singular


def group_derivative(sheet: Sheet, p: Vector, group: Vector) -> Matrix:
    """∂G/∂p (3, 3, rays; km²/s²) at a slowness p on the sheet F = 0, with group velocity G.

        ∂G/∂p = Πᵀ·∇∇F·Π/(p·∇F),    Π = I − p·Gᵀ

    Π is there because G depends on the direction of p alone.
    """
    curvature = sheet_shape(sheet.determinant, p)[1]
    along = matvec(curvature, p)
    half = outer(group, along - group * dot(along, p)[None] / 2)
    return curvature - half - transpose(half)
