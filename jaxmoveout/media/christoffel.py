"""One mode's sheet of the slowness surface: Snell's law, velocities and curvature.

Γ(p) is the Christoffel matrix for the slowness p, and the surface is F(p) = det(Γ(p) − I) = 0. It
has a sheet for each of the three waves. A mode is P; S1 or S2, the fast or the slow shear wave; or
SV or SH, in rock with a symmetry axis. There the determinant has a P-SV factor and an SH factor.

Arrays have the rays last. A status is a `Status` code, which is zero where the wave exists.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmoveout.media.determinant import Determinant, Invariants
from jaxmoveout.media.modes import S1, S2, SH, SV, P
from jaxmoveout.media.packing import Media
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.implicit import newton_tolerance, scalar_root
from jaxmoveout.numerics.loops import saved_for_reverse, while_loop
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import (
    Matrix,
    Scalar,
    Vector,
    dot,
    identity,
    matmul,
    matvec,
    outer,
    reciprocal,
    safe_sqrt,
    transpose,
    vecmat,
)

# Sheets closer than this (relative, in Γ's eigenvalue) are singular: the curvature loses
# 1e-16/gap² of its accuracy, and ray theory has failed long before.
SINGULAR_GAP = 1e-4
MAX_NEWTON_STEPS = 50


class PlaneWave(NamedTuple):
    """A plane wave for each ray, in survey coordinates.

    ``curvature`` is d(group)/d(slowness) along the sheet. It is defined only up to terms with the
    group velocity as a factor, which every use projects away.
    """

    slowness: AnyArray
    group: AnyArray
    curvature: AnyArray
    status: Array


def no_wave(slowness: Vector) -> PlaneWave:
    """A placeholder wave with this slowness and no velocity, for a leg that only pads a ray."""
    rays = slowness.shape[1]
    return PlaneWave(
        slowness, jnp.zeros((3, rays)), jnp.zeros((3, 3, rays)), jnp.zeros(rays, jnp.int32)
    )


def snell(media: Media, mode: Array, slowness: Vector, normal: Vector) -> tuple[Vector, Array]:
    """The slowness of the wave that crosses an interface into these media, by Snell's law.

        p = p_t + d·n,    F(p) = det(Γ(p) − I) = 0,    g = ∇F/(p·∇F),    g·n > 0

    p_t is the part of ``slowness`` (3, rays; s/km) along the interface, n its unit ``normal`` and g
    the group velocity. Where a concave sheet has two such waves, this is the outer one. It returns
    p and a status, which is `POST_CRITICAL` where there is no such wave. They have no derivatives.
    """
    media, slowness, normal = jax.lax.stop_gradient((media, slowness, normal))
    tangential = slowness - dot(slowness, normal)[None] * normal
    distance: Scalar
    if media.isotropic:
        remainder = reciprocal(axial_speed(media, mode) ** 2) - dot(tangential, tangential)
        distance = jnp.sqrt(jnp.where(remainder > 0, remainder, 1))
        found = remainder > 0
    else:
        line = matvec(media.axes, tangential), matvec(media.axes, normal)
        distance, found = saved_for_reverse(_find_normal_slowness(media, mode, *line))
    status = first_failure(media.status, flag(~found, Status.POST_CRITICAL))
    return tangential + distance[None] * normal, status


def refract(media: Media, mode: Array, slowness: Vector, normal: Vector) -> PlaneWave:
    """The plane wave that Snell's law gives across an interface, with derivatives.

    It has the part of ``slowness`` that lies along the interface, and its energy flows to the side
    that the unit ``normal`` points to. See `snell`.
    """
    return complete_refraction(media, mode, slowness, normal, *snell(media, mode, slowness, normal))


def complete_refraction(
    media: Media, mode: Array, slowness: Vector, normal: Vector, found: Vector, status: Array
) -> PlaneWave:
    """Complete the slowness and status that `snell` has ``found`` into a plane wave.

    It adds the group velocity and the sheet's curvature. Derivatives with respect to the rock, the
    incident ``slowness`` and the ``normal`` come from the implicit function theorem. The status
    becomes `SHEAR_SINGULARITY` where two shear sheets touch.
    """
    tangential = slowness - dot(slowness, normal)[None] * normal
    distance = jax.lax.stop_gradient(dot(found, normal))
    if media.isotropic:
        square = axial_speed(media, mode) ** 2
        remainder = reciprocal(square) - dot(tangential, tangential)
        slowness = tangential + jnp.sqrt(jnp.where(remainder > 0, remainder, 1))[None] * normal
        return PlaneWave(
            slowness, square[None] * slowness, square[None, None] * identity(3), status
        )
    line = matvec(media.axes, tangential), matvec(media.axes, normal)
    sheet, crossing = sheet_at(media, mode, line[0] + distance[None] * line[1])
    distance = scalar_root(_sheet_residual, distance, (sheet, *line))
    group, curvature, singular = sheet_shape(sheet, line[0] + distance[None] * line[1])
    # A search is lost where two sheets touch, so that is the cause.
    singular = flag((singular | crossing) & media.physical, Status.SHEAR_SINGULARITY)
    curvature = matmul(transpose(media.axes), matmul(curvature, media.axes))
    slowness = tangential + distance[None] * normal
    group = vecmat(group, media.axes)
    return PlaneWave(slowness, group, curvature, first_failure(singular, status))


def speed_along(media: Media, mode: Array, normal: Vector) -> tuple[Scalar, Determinant, Array]:
    """The mode's phase velocity (km/s) along a unit wave normal in the medium's axes.

    It also returns the factor of the determinant that holds the mode, and whether S1 or S2 changes
    between SV and SH there.
    """
    frozen, frozen_normal = jax.lax.stop_gradient((media, normal))
    square, _ = _eigenvalue(frozen, mode, frozen_normal, frozen_normal)
    sheet, crossing = sheet_at(media, mode, normal)
    return safe_sqrt(scalar_root(_eigenvalue_residual, square, (sheet, normal))), sheet, crossing


def sheet_shape(sheet: Determinant, p: Vector) -> tuple[Vector, Matrix, Array]:
    """Group velocity, curvature and whether the sheet is singular, at a point p on it.

    For the sheet F(p) = 0 they are ∇F/(p·∇F) in km/s, and ∇∇F/(p·∇F) in km²/s².
    """
    gradient, hessian = sheet.derivatives(p)
    radial = dot(p, gradient)  # twice the product of the gaps to the other two sheets
    singular = jnp.abs(radial) < 2 * SINGULAR_GAP
    scale = 1 / jnp.where(singular, 1, radial)
    return gradient * scale[None], hessian * scale[None, None], singular


def _eigenvalue(media: Media, mode: Array, p: Vector, along: Vector) -> tuple[Scalar, Scalar]:
    """The mode's eigenvalue of Γ(p), and its derivative as p moves by the vector ``along``.

    Both vectors are in the medium's axes. At a double root only the radial part of the derivative
    is given.
    """
    invariants, (d1, d2, d3) = jax.jvp(media.determinant.invariants, (p,), (along,))
    largest, middle, smallest = media.determinant.eigenvalues(invariants)
    # A TI medium's determinant has only the P and SV roots, so SV is the middle one.
    takes_smallest = mode == S2 if media.sh is None else (mode == S2) & (media.sh[2] == 0)
    value = jnp.where(mode == P, largest, jnp.where(takes_smallest, smallest, middle))
    # Differentiate the characteristic equation λ³ − I1·λ² + I2·λ − I3 = 0 implicitly.
    steepness = (3 * value - 2 * invariants[0]) * value + invariants[1]
    slope = ((d1 * value - d2) * value + d3) * reciprocal(steepness)
    # On a double root the derivative is 0/0. The radial one still leads a search to the sheet.
    double = jnp.abs(steepness) < 1e-6 * value**2
    slope = jnp.where(double, 2 * value * dot(p, along) * reciprocal(dot(p, p)), slope)
    if media.sh is None:
        return value, slope
    sh = dot(media.sh, p * p)
    is_sh = _takes_sh(media.sh, mode, sh > middle)
    return jnp.where(is_sh, sh, value), jnp.where(is_sh, 2 * dot(media.sh, p * along), slope)


def sheet_at(media: Media, mode: Array, p: Vector) -> tuple[Determinant, Array]:
    """The factor of the determinant that holds the mode at p, and whether S1 or S2 changes between
    SV and SH there. Without a symmetry axis the factor is the whole determinant.
    """
    if media.sh is None:
        return media.determinant, jnp.zeros(mode.shape, bool)
    is_sh, crossing = shear_choice(media, mode, p)
    return factor_of(media, is_sh), crossing


def factor_of(media: Media, is_sh: Array) -> Determinant:
    """For each ray, the determinant's SH factor where ``is_sh``, and the rest of it elsewhere."""
    sh = replace(jax.tree.map(jnp.zeros_like, media.determinant), linear=media.sh)
    return choose(is_sh, sh, media.determinant)


def shear_choice(media: Media, mode: Array, p: Vector) -> tuple[Array, Array]:
    """Whether the mode is SH at p, and whether S1 or S2 changes between SV and SH there."""
    p_sv, sh, p = jax.lax.stop_gradient((media.determinant, media.sh, p))
    assert sh is not None and p_sv.linear is not None and p_sv.quadratic is not None
    # On the axis SV touches SH, so compare them just beside p, on either side.
    radial, axial = p[0] ** 2 + p[1] ** 2, p[2] ** 2
    nudge = 1e-8 * dot(p, p)
    squares = jnp.stack([radial + nudge, jnp.abs(radial - nudge)]), axial[None]

    def in_plane(coefficients: Vector) -> Array:
        return coefficients[0][None] * squares[0] + coefficients[2][None] * squares[1]

    first = in_plane(p_sv.linear)
    second = in_plane(p_sv.quadratic[0]) * squares[0] + in_plane(p_sv.quadratic[2]) * squares[1]
    sv = (first - safe_sqrt(first**2 - 4 * second)) / 2
    sh_excess = (in_plane(sh) - sv) * reciprocal(sv)
    rounding = 100 * jnp.finfo(p.dtype).eps
    by_speed = ((mode == S1) | (mode == S2)) & (sh[2] > 0)
    crossing = by_speed & (sh_excess[0] * sh_excess[1] < -(rounding**2))
    return _takes_sh(sh, mode, sh_excess[0] > rounding), crossing


def _takes_sh(sh: Vector, mode: Array, sh_is_faster: AnyArray) -> Array:
    """Whether each ray's mode is the SH wave of a medium with a symmetry axis.

    S1 is so where SH is faster than SV, and S2 where it is not. ``sh`` holds (c66, c66, c55), and
    is zero in media without such an axis.
    """
    by_speed = (mode != P) & (mode != SV) & ((mode == S1) == sh_is_faster)
    return (sh[2] > 0) & ((mode == SH) | by_speed)


def _sheet_residual(distance: Scalar, line: tuple[Determinant, Vector, Vector]) -> Scalar:
    """det(Γ(p) − I) at p = tangential + distance·normal. It is zero on the slowness sheet."""
    sheet, tangential, normal = line
    return sheet.value(tangential + distance[None] * normal)


def _eigenvalue_residual(value: Scalar, wave: tuple[Determinant, Vector]) -> Scalar:
    """det(Γ(n) − value·I) for a wave normal n. It is zero at a squared phase velocity."""
    return characteristic(value, wave[0].invariants(wave[1]))


def characteristic(value: Scalar, invariants: Invariants) -> Scalar:
    """The characteristic polynomial det(Γ − λ·I) = −λ³ + I1·λ² − I2·λ + I3 at λ = ``value``."""
    first, second, third = invariants
    return ((first - value) * value - second) * value + third


def axial_speed(media: Media, mode: Array) -> Scalar:
    """The velocity (km/s) along the medium's x3 axis: vp0 for P, and vs0 for any shear mode."""
    return jnp.where(mode == P, media.speeds[0], media.speeds[1])


def _find_normal_slowness(
    media: Media, mode: Array, tangential: Vector, normal: Vector
) -> tuple[Scalar, Array]:
    """The d (s/km) that puts p = tangential + d·normal on the mode's sheet, and whether one exists.

    The vectors are in the medium's axes. Newton's method solves √λ(p) = 1 for the mode's eigenvalue
    λ of Γ, and √λ is convex where the sheet is. From outside the sheet it descends to the outgoing
    wave. Meeting an incoming slope means that the start was too far in, or, if it happens again
    from further out, that there is no wave.
    """
    scale = jnp.abs(reciprocal(axial_speed(media, mode)))
    start = jnp.sqrt(jnp.maximum(scale**2 - dot(tangential, tangential), 0.25 * scale**2))

    def searching(state: tuple) -> Array:
        _, found, retries, _ = state
        return ~found & (retries < 3)

    def improve(state: tuple) -> tuple:
        """Take one Newton step on d. If the wave is incoming, step outwards and count a retry."""
        distance, found, retries, count = state
        value, slope = _eigenvalue(media, mode, tangential + distance[None] * normal, normal)
        step = 2 * (safe_sqrt(value) - value) * reciprocal(slope)
        outgoing = (slope > 0) & (jnp.abs(step) < 100 * scale)
        step = jnp.where(outgoing, jnp.clip(step, -scale, scale), scale)
        active = searching(state)
        return (
            jnp.where(active, distance + step, distance),
            found | (active & (jnp.abs(step) < newton_tolerance() * scale)),
            jnp.where(active & ~outgoing, retries + 1, retries),
            count + 1,
        )

    distance, found, _, _ = while_loop(
        lambda state: searching(state).any() & (state[3] < MAX_NEWTON_STEPS),
        improve,
        (start, jnp.zeros(start.shape, bool), jnp.zeros(start.shape, jnp.int32), 0),
    )
    return distance, found


class Sheet(NamedTuple):
    """One mode's sheet of the slowness surface: a determinant, and which root is the mode's."""

    determinant: Determinant
    rank: Array  # among the determinant's eigenvalues, the largest being 0


class SheetChoice(NamedTuple):
    """Which sheet holds a mode. It stays the same as the rock changes smoothly."""

    is_sh: Array | None  # unless no medium has an SH sheet
    rank: Array

    def sheet(self, media: Media) -> Sheet:
        """The chosen sheet of the slowness surface of these media."""
        return Sheet(
            media.determinant if self.is_sh is None else factor_of(media, self.is_sh), self.rank
        )

    def differs(self, other: "SheetChoice") -> Array:
        """For each ray, whether the other choice names another sheet."""
        if self.is_sh is None or other.is_sh is None:
            return self.rank != other.rank
        return self.is_sh != other.is_sh


def choice_of(media: Media, mode: Array, *along: Vector) -> tuple[SheetChoice, Array]:
    """Choose the sheet that holds a mode at the first of the slownesses ``along`` a ray.

    They are in the medium's axes. The choice says whether the mode is SH, and which eigenvalue is
    its own, counting from 0 for the largest. The second result says whether S1 or S2 changes
    between SV and SH at or between those slownesses.
    """
    rank = jnp.where(mode == P, 0, jnp.where(mode == S2, 2, 1))
    if media.sh is None:
        return SheetChoice(None, rank), jnp.zeros(mode.shape, bool)
    is_sh, crossing = jax.vmap(lambda p: shear_choice(media, mode, p))(jnp.stack(along))
    rank = jnp.where(is_sh[0], 0, jnp.where(media.sh[2] > 0, jnp.minimum(rank, 1), rank))
    return SheetChoice(is_sh[0], rank), (crossing | (is_sh != is_sh[:1])).any(0)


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
    """The phase velocity and the group velocity vector (km/s) for a unit wave ``normal``, and
    whether the sheet touches another there. Both vectors are in the medium's axes.

    The group velocity is ∇F/(p·∇F), at the slowness p along that normal.
    """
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
