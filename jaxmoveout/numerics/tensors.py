"""Small vectors and matrices with the ray axis last.

A vector is (3, rays) and a matrix (3, 3, rays), so that every operation runs along contiguous
rays. Contractions are real reductions: written out term by term, XLA would fuse them and
recompute shared work for each consumer. Kernels take a vector apart whole and do not index it: the
reverse of an index pads with zeros, which XLA does not vectorize.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace

Scalar: TypeAlias = Float[AnyArray, "#rays"]
Vector: TypeAlias = Float[AnyArray, "_ #rays"]
Matrix: TypeAlias = Float[AnyArray, "_ _ #rays"]


def floats(value: object) -> Array:
    return jnp.asarray(value, dtype=float)


def matrix(*rows: Sequence[AnyArray]) -> AnyArray:
    """Build a matrix (rows, columns, ...) from rows of entries that all have one shape."""
    entries = [entry for row in rows for entry in row]
    return namespace(entries).stack(entries).reshape(len(rows), len(rows[0]), *entries[0].shape)


def entries(m: Matrix) -> tuple[Scalar, ...]:
    """The entries of a matrix, row by row, each (rays,)."""
    return jnp.unstack(m.reshape(-1, m.shape[-1]))


def dot(a: Vector, b: Vector) -> Scalar:
    return (a * b).sum(0)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def cross(a: Vector, b: Vector) -> Vector:
    return jnp.cross(a, b, axis=0)


def unit(a: Vector) -> Vector:
    return a / namespace(a).sqrt(dot(a, a))[None]


def transpose(m: Matrix) -> Matrix:
    return m.swapaxes(0, 1)


def matvec(m: Matrix, v: Vector) -> Vector:
    return (m * v[None]).sum(1)


def vecmat(v: Vector, m: Matrix) -> Vector:
    return (v[:, None] * m).sum(0)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return (a[:, :, None] * b[None]).sum(1)


def identity(size: int) -> Matrix:
    return np.eye(size)[:, :, None]


def trace(m: Matrix) -> Scalar:
    return (m * identity(len(m))).sum((0, 1))


def det2(m: Matrix) -> Scalar:
    a, b, c, d = entries(m)
    return a * d - b * c


def det3(m: Matrix) -> Scalar:
    return dot(m[0], cross(m[1], m[2]))


def inverse2(m: Matrix) -> Matrix:
    """The inverse of each ray's 2 x 2 matrix. It stays finite where that is singular."""
    adjugate = trace(m)[None, None] * identity(2) - m
    return adjugate * reciprocal(det2(m))[None, None]


def reciprocal(x: AnyArray) -> Array:
    """1/x, but 1 where |x| ≤ 1e-30 or x is NaN: a failed ray must stay finite, or its NaN reaches
    shared gradients.
    """
    xp = namespace(x)
    return 1 / xp.where(xp.abs(x) > 1e-30, x, 1)


def safe_sqrt(x: AnyArray) -> Array:
    """The square root, but zero with a zero derivative where x is not positive."""
    xp = namespace(x)
    positive = x > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, x, 1)), 0)


def solve_positive(
    matrix: Float[AnyArray, "n n"], right: Float[AnyArray, "n k"]
) -> Float[Array, "n k"]:
    """Solve a positive-definite system by Gauss-Jordan elimination.

    LAPACK is avoided because its batched form can deadlock XLA's CPU thread pool.
    """
    size = len(matrix)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The pivot's row and column are carried apart, so that the rest is updated in place.
        rows, pivot_row, factors = state
        rows = rows - factors[:, None] * pivot_row[None]
        return rows, *pivot(jnp.minimum(k + 1, size - 1), rows)

    def pivot(k: Array | int, rows: Array) -> tuple[Array, Array]:
        return rows[k], jnp.where(jnp.arange(size) == k, 0, rows[:, k] / rows[k, k])

    rows = jnp.hstack([matrix, right])
    rows, _, _ = jax.lax.fori_loop(0, size, eliminate, (rows, *pivot(0, rows)))
    return rows[:, size:] / jnp.diagonal(rows)[:, None]


def solve_each(matrices: AnyArray, ridge: AnyArray, right: AnyArray) -> AnyArray:
    """Solve (matrix + ridge·I)·x = right for each positive-definite system along the first axis.

    The shapes are (k, n, n), (k,) and (k, n). On the host, a singular system gives NaN.
    """
    if is_traced((matrices, ridge, right)):
        matrices = matrices + ridge[:, None, None] * np.eye(right.shape[1])[None]
        return jax.vmap(solve_positive)(matrices, right[..., None])[..., 0]
    matrices = np.array(matrices)
    np.einsum("kii->ki", matrices)[:] += ridge[:, None]
    try:
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one singular system must not stop the others
        if len(right) == 1:
            return np.full_like(right, np.nan)
        alone = [
            solve_each(m[None], np.zeros(1), r[None]) for m, r in zip(matrices, right, strict=True)
        ]
        return np.concatenate(alone)
