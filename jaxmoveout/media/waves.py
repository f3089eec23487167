"""Plane waves in one medium: velocities, polarization and vertical slowness."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmoveout.media.christoffel import refract, shear_choice, sheet_shape, speed_along
from jaxmoveout.media.determinant import christoffel_matrix
from jaxmoveout.media.medium import Medium
from jaxmoveout.media.modes import P, mode_code
from jaxmoveout.media.moduli import full_tensor
from jaxmoveout.media.packing import Media, local_stiffness, pack_media, prepare_media
from jaxmoveout.media.registry import has_symmetry_axis
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.numerics.batching import rays_first
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.devices import rays_per_batch
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.numerics.status import blank_failed
from jaxmoveout.numerics.tensors import (
    Scalar,
    Vector,
    cross,
    dot,
    floats,
    identity,
    matmul,
    matvec,
    reciprocal,
    transpose,
    unit,
    vecmat,
)

DIRECTIONS_PER_RAY = 5  # so many wave normals take about as much memory as one ray


class VerticalSlowness(NamedTuple):
    """What `vertical_slowness` gives for horizontal slownesses of shape (..., 2).

    Values are NaN where `status` is not OK.

    Attributes:
        q: The vertical slowness (...), in s/km, positive down.
        gradient: Its derivatives q,i = ∂q/∂p_i (..., 2), with no unit.
        hessian: Its second derivatives q,ij (..., 2, 2), in km/s.
        status: `Status` codes (...).
    """

    q: Array
    gradient: Array
    hessian: Array
    status: Array


def stiffness(medium: Medium) -> Float[Array, "6 6"]:
    """A medium's stiffness in survey coordinates, with its orientation applied.

    Args:
        medium: Any medium.

    Returns:
        The Voigt matrix (6, 6) divided by density, in km²/s².
    """
    axes = pack_media([medium]).axes()[..., 0]
    local = full_tensor(local_stiffness(medium))
    turned = jnp.einsum("abcd,ai,bj,ck,dl->ijkl", local, axes, axes, axes, axes)
    i, j = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
    return turned[i[:, None], j[:, None], i[None], j[None]]


def phase_velocity(medium: Medium, direction: ArrayLike, mode: str = "P") -> Array:
    """The speed at which a plane wave advances along its normal.

    It solves the Christoffel equation exactly, with no assumption of weak anisotropy:

        det(c_ijkl·n_j·n_l − V²·δ_ik) = 0

    Here c is the stiffness divided by density and n the unit wave normal. At a shear singularity of
    a medium of lower symmetry than TI, V is good to 1e-8 and has no derivative.

    Args:
        medium: Any medium.
        direction: Wave normals (..., 3) in survey coordinates, of any length.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        The phase velocity (...), in km/s. It is NaN if the medium is not stable.

    Examples:
        Along the axis and across it, this gives vp0 and vp0·√(1 + 2ε).

        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        velocities = jm.phase_velocity(shale, [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])
        ```
    """
    return _over_directions(_phase, medium, floats(direction), _code(medium, mode))


def group_velocity(medium: Medium, direction: ArrayLike, mode: str = "P") -> Array:
    """The velocity with which a plane wave's energy travels, along its ray.

    In anisotropic rock the ray leans away from the wave normal. The group velocity is normal to the
    slowness surface, and its part along the wave normal is the phase velocity.

    Args:
        medium: Any medium.
        direction: Wave normals (..., 3) in survey coordinates, of any length. They are not the
            directions of the rays.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        Vectors (..., 3) in survey coordinates, in km/s. They are NaN at shear singularities.
    """
    return _over_directions(_group, medium, floats(direction), _code(medium, mode))


def polarization(medium: Medium, direction: ArrayLike, mode: str = "P") -> Array:
    """The direction in which a plane wave moves the rock.

    P points along the wave normal, not against it. The sign of a shear wave's vector is arbitrary.

    Args:
        medium: Any medium.
        direction: Wave normals (..., 3) in survey coordinates, of any length.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.

    Returns:
        Unit vectors (..., 3) in survey coordinates. They are NaN at shear singularities.
    """
    return _over_directions(_polarization, medium, floats(direction), _code(medium, mode))


def vertical_slowness(
    medium: Medium, p: ArrayLike, mode: str = "P", upgoing: bool = False
) -> VerticalSlowness:
    """The vertical slowness q(p1, p2) of a plane wave, with its first and second derivatives.

    These give a ray's direction and its NMO ellipse. The derivatives come from differentiating the
    Christoffel equation implicitly (Grechka, Tsvankin and Cohen, 1999; Liu and Tsvankin, 2019,
    equations 4 and 5). With g the group velocity and e_i the coordinate axes, they are

        q,i = −g_i/g_3,    q,ij = −t_i·(∂g/∂p)·t_j/g_3,    t_i = e_i + q,i·e_3

    Args:
        medium: Any medium.
        p: Horizontal slownesses (..., 2), in s/km.
        mode: `"P"`, `"S1"` or `"S2"`; in isotropic or TI rock also `"SV"` or `"SH"`.
        upgoing: Take the root whose energy flows up. By default it flows down, towards +z.

    Returns:
        The slowness and its derivatives, with a status that says why any are NaN.
    """
    return _vertical_slowness(medium, floats(p), _code(medium, mode), -1.0 if upgoing else 1.0)


def _code(medium: Medium, mode: str) -> int:
    """The integer code of a mode's name. It raises `InputError` if the medium has no such mode."""
    return mode_code(mode, has_symmetry_axis(medium))


@compiled()
def _vertical_slowness(medium: Medium, p: Array, code: int, sign: float) -> VerticalSlowness:
    """q(p1, p2) and its derivatives for the mode with this ``code``, from Snell's law at a level
    plane. ``sign`` is 1 for the downgoing wave and −1 for the upgoing one.
    """
    flat = p.reshape(-1, 2).T
    zero = jnp.zeros_like(flat[:1])
    media, mode = _broadcast_media(prepare_media([medium], jnp.full(1, code)), code, flat.shape[1])
    normal = jnp.concatenate([zero, zero, zero + sign])
    wave = refract(media, mode, jnp.concatenate([flat, zero]), normal)
    per_vertical = reciprocal(wave.group[2])
    gradient = -wave.group[:2] * per_vertical[None]
    tangents = jnp.concatenate([identity(2) + zero[None], gradient[:, None]], axis=1)
    hessian = (
        -matmul(tangents, matmul(wave.curvature, transpose(tangents))) * per_vertical[None, None]
    )
    values = (blank_failed(v, wave.status) for v in (wave.slowness[2], gradient, hessian))
    return VerticalSlowness(*rays_first((*values, wave.status), p.shape[:-1]))


@compiled("kernel", "code")
def _over_directions(kernel: Callable, medium: Medium, direction: Array, code: int) -> Array:
    """Apply `_phase`, `_group` or `_polarization` to wave normals (..., 3), a batch at a time.

    ``code`` is the mode's. Results are NaN where the kernel fails or the medium is not physical.
    """
    prepared = prepare_media([medium], None if kernel is _polarization else np.full(1, code))

    def on_batch(direction: Vector) -> Array:
        media, mode = prepared, jnp.full(direction.shape[1], code)
        if media.sh is not None:  # each direction then takes its own factor of the determinant
            media, _ = _broadcast_media(prepared, code, len(mode))
        values, failed = kernel(medium, media, mode, matvec(media.axes, unit(direction)))
        return blank_failed(values, (failed | ~media.physical).astype(int))

    # Each batch is transposed while it is in cache, which `in_ray_batches` would do beforehand.
    flat = direction.reshape(-1, 3)
    size = min(DIRECTIONS_PER_RAY * rays_per_batch(), len(flat))

    def fill(index: Array, values: Array) -> Array:
        """Compute the batch of directions with this index, and write it into ``values``."""
        part = jax.lax.dynamic_slice_in_dim(flat, index * size, size)
        return jax.lax.dynamic_update_slice_in_dim(values, on_batch(part.T).T, index * size, 0)

    values = jnp.empty(len(flat) if kernel is _phase else flat.shape)
    values = jax.lax.fori_loop(0, -(-len(flat) // max(size, 1)), fill, values)
    return values.reshape(direction.shape[:-1] + values.shape[1:])


def _broadcast_media(media: Media, code: int, count: int) -> tuple[Media, Array]:
    """One prepared medium and the code of its mode, each repeated for ``count`` rays."""
    spread = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], count)), media)
    return spread, jnp.full(count, code)


def _phase(medium: Medium, media: Media, mode: Array, normal: Vector) -> tuple[Scalar, Array]:
    """The phase velocity (km/s) along unit normals in the medium's axes, and a mask of failures.

    The mask is all false, since the velocity exists even at a shear singularity.
    """
    return speed_along(media, mode, normal)[0], jnp.zeros(mode.shape, bool)


def _group(medium: Medium, media: Media, mode: Array, normal: Vector) -> tuple[Vector, Array]:
    """The group velocity (km/s, in survey coordinates) for unit normals in the medium's axes, and
    whether each is at a shear singularity.
    """
    speed, sheet, crossing = speed_along(media, mode, normal)
    group, _, singular = sheet_shape(sheet, normal * reciprocal(speed)[None])
    return vecmat(group, media.axes), singular | crossing


def _polarization(
    medium: Medium, media: Media, mode: Array, normal: Vector
) -> tuple[Vector, Array]:
    """The unit polarization (in survey coordinates) for unit normals in the medium's axes, and
    whether each is at a shear singularity.

    It is the null vector of Γ(n) − V²·I, taken as the longest cross product of two of its rows.
    With a symmetry axis only P is found so. SH is then normal to the plane of the axis and the wave
    normal, and SV is normal to both P and SH.
    """
    # Shear waves in TI are set by the plane of axis and normal, so only P needs an eigenvector.
    solved = mode if media.sh is None else jnp.full_like(mode, P)
    speed, sheet, _ = speed_along(media, solved, normal)
    _, _, singular = sheet_shape(sheet, normal * reciprocal(speed)[None])
    tensor = full_tensor(local_stiffness(medium))[..., None]
    rows = christoffel_matrix(tensor, normal) - (speed**2)[None, None] * identity(3)
    vector = cross(rows[0], rows[1])
    for other in cross(rows[1], rows[2]), cross(rows[2], rows[0]):
        vector = choose(dot(other, other) > dot(vector, vector), other, vector)
    vector = unit(choose(singular, normal, choose(dot(vector, normal) < 0, -vector, vector)))
    if media.sh is not None:
        is_sh, singular = shear_choice(media, mode, normal)
        on_axis = normal[0] ** 2 + normal[1] ** 2 < 1e-24
        sh = unit(jnp.stack([-normal[1], jnp.where(on_axis, 1, normal[0]), 0 * normal[2]]))
        vector = choose(mode == P, vector, choose(is_sh, sh, cross(sh, vector)))
    return vecmat(vector, media.axes), singular
