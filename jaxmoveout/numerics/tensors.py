"""Small vectors and matrices with the ray axis last.

A vector is (3, rays) and a matrix (3, 3, rays), so that every operation runs along contiguous
rays. Contractions are real reductions: written out term by term, XLA would fuse them and
recompute shared work for each consumer.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

ArrayLike = jax.typing.ArrayLike | Sequence[Any]
Scalar = Float[Array, "#rays"]
Vector = Float[Array, "_ #rays"]
Matrix = Float[Array, "_ _ #rays"]


def floats(value: object) -> Array:
    return jnp.asarray(value, dtype=float)


def dot(a: Vector, b: Vector) -> Scalar:
    return (a * b).sum(0)


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b[None]


def cross(a: Vector, b: Vector) -> Vector:
    return jnp.cross(a, b, axis=0)


def unit(a: Vector) -> Vector:
    return a / jnp.sqrt(dot(a, a))[None]


def transpose(m: Matrix) -> Matrix:
    return m.swapaxes(0, 1)


def matvec(m: Matrix, v: Vector) -> Vector:
    return (m * v[None]).sum(1)


def vecmat(v: Vector, m: Matrix) -> Vector:
    return (v[:, None] * m).sum(0)


def matmul(a: Matrix, b: Matrix) -> Matrix:
    return (a[:, :, None] * b[None]).sum(1)


def identity(size: int) -> Matrix:
    return jnp.eye(size)[:, :, None]


def trace(m: Matrix) -> Scalar:
    return (m * identity(len(m))).sum((0, 1))


def det2(m: Matrix) -> Scalar:
    return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]


def det3(m: Matrix) -> Scalar:
    return dot(m[0], cross(m[1], m[2]))


def inverse2(m: Matrix) -> Matrix:
    adjugate = (m[0, 0] + m[1, 1])[None, None] * identity(2) - m
    return adjugate * reciprocal(det2(m))[None, None]


def reciprocal(x: Array) -> Array:
    """1/x, but 1 at zero: a failed ray must stay finite, or its NaN reaches shared gradients."""
    return 1 / jnp.where(jnp.abs(x) > 1e-30, x, 1)


def safe_sqrt(x: Array) -> Array:
    """The square root, but zero with a zero derivative where x is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Float[Array, "n k"]:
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
