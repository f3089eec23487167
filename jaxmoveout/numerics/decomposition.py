"""Matrix decompositions: the SVD, Cholesky's and Gram-Schmidt, on the host or traced.

Batched LAPACK calls can deadlock XLA's CPU thread pool, so the traced forms make none.
"""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace
from jaxmoveout.numerics.tensors import solve_positive

# Singular values whose squares differ by less than this fraction count as equal.
DEGENERATE_GAP = 1e-9
COLUMNS_PER_BATCH = 32  # one matrix product for all is far quicker than one for each


def decompose(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """S and Vᵀ of the SVD matrix = U·S·Vᵀ, with a value for each column even if rows are fewer."""
    rows, columns = matrix.shape
    tall = namespace(matrix).pad(matrix, [(0, max(columns - rows, 0)), (0, 0)])
    if is_traced(tall):
        return _traced_svd(tall)
    if not np.isfinite(tall).all():
        return np.full(columns, np.nan), np.full((columns, columns), np.nan)
    return np.linalg.svd(tall, full_matrices=False)[1:]


@jax.custom_jvp
@jax.custom_batching.sequential_vmap
def _traced_svd(matrix: Array) -> tuple[Array, Array]:
    """The singular values and Vᵀ. Under ``vmap`` it takes one matrix at a time."""
    _, singular, vectors = jnp.linalg.svd(matrix, full_matrices=False)
    return singular, vectors


@_traced_svd.defjvp
def _traced_svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """The singular values s and Vᵀ of a matrix A, and their changes for a change dA.

    They follow from first-order perturbation of the eigenvectors of AᵀA, with E = Vᵀ·d(AᵀA)·V:

        ds_i = E_ii / 2s_i,    dv_i = Σ_j v_j·E_ij / (s_i² − s_j²)

    Vectors with equal values have no derivative among themselves, so those terms are left out.
    """
    singular, vectors = _traced_svd(*primals)
    half = (primals[0] @ vectors.T).T @ (tangents[0] @ vectors.T)
    squares = singular**2
    gap = squares[:, None] - squares[None]
    distinct = jnp.abs(gap) > DEGENERATE_GAP * (
        squares[:, None] + squares[None] + DEGENERATE_GAP**2 * squares[0]
    )
    rotation = jnp.where(distinct, (half + half.T) / jnp.where(distinct, gap, 1), 0)
    change = jnp.diag(half) / jnp.where(singular > 0, singular, 1)
    return (singular, vectors), (change, rotation @ vectors)


def decompose_normal(normal: AnyArray, least: float = 1e-7) -> tuple[AnyArray, AnyArray]:
    """The singular values and Vᵀ of a matrix A, from its normal matrix AᵀA, on the host.

    Squaring costs half the digits, so values under ``least`` times the largest become zero. A
    column of zeros is a null direction of its own.
    """
    from scipy.linalg import eigh

    count = len(normal)
    nonzero = np.diag(normal) > 0
    if not np.isfinite(normal).all():
        return np.full(count, np.nan), np.full((count, count), np.nan)
    part = normal[np.ix_(nonzero, nonzero)].T
    squares, columns = eigh(part, overwrite_a=True, check_finite=False, driver="evd")
    singular, vectors = np.zeros(count), np.zeros((count, count))
    singular[: nonzero.sum()] = np.sqrt(np.maximum(squares[::-1], 0))
    vectors[: nonzero.sum(), nonzero] = columns.T[::-1]
    vectors[np.arange(nonzero.sum(), count), ~nonzero] = 1
    return np.where(singular > least * singular[0], singular, 0), vectors


def inverse_cholesky(matrices: AnyArray) -> AnyArray:
    """L⁻¹ of positive-definite matrices (..., n, n) = L·Lᵀ, with L lower triangular."""
    if not is_traced(matrices):
        finite = np.isfinite(matrices).all()
        return np.linalg.inv(np.linalg.cholesky(matrices)) if finite else np.nan * matrices
    size = matrices.shape[-1]

    def eliminate(k: Array, rows: Array) -> Array:
        pivot_row = rows[k] / jnp.sqrt(rows[k, k])
        below = jnp.where(jnp.arange(size) > k, pivot_row[:size], 0)
        return (rows - jnp.outer(below, pivot_row)).at[k].set(pivot_row)

    def invert_factor(matrix: AnyArray) -> Array:
        """Elimination turns [A, I] into [Lᵀ, L⁻¹]."""
        return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]

    return jax.vmap(invert_factor)(matrices.reshape(-1, size, size)).reshape(matrices.shape)


def inverse(matrices: AnyArray) -> AnyArray:
    """The inverses of matrices (..., n, n) that are positive definite or triangular."""
    if not is_traced(matrices):
        return np.linalg.inv(matrices)
    size = matrices.shape[-1]
    solve_all = jax.vmap(solve_positive, (0, None))
    return solve_all(matrices.reshape(-1, size, size), jnp.eye(size)).reshape(matrices.shape)


def plus_identity(matrices: AnyArray) -> AnyArray:
    return matrices + np.eye(matrices.shape[-1])[(None,) * (matrices.ndim - 2)]


def orthogonalized(
    columns: Iterable[np.ndarray], rows: int, most: int, least: float
) -> tuple[list[int], np.ndarray]:
    """The indices of the first ``most`` independent columns, and their basis Qᵀ (kept, rows).

    The basis is orthonormal, by Gram-Schmidt, and each column has ``rows`` entries. A column is
    independent if its part orthogonal to the earlier ones is longer than ``least``.
    """
    kept = list[int]()
    q = np.empty((most, rows))
    numbered = enumerate(columns)
    while len(kept) < most and (batch := dict(itertools.islice(numbered, COLUMNS_PER_BATCH))):
        first = len(kept)
        remainders = _less_projection(np.array(list(batch.values())), q[:first])
        for index, column in zip(batch, remainders, strict=True):
            for _ in range(2):  # the second pass removes what rounding left in the first
                column = _less_projection(column, q[first : len(kept)])
            if len(kept) < most and (size := np.linalg.norm(column)) > least:
                q[len(kept)] = column / size
                kept.append(index)
        # Dividing by a small size has magnified what rounding left along the earlier batches.
        q[first : len(kept)] = _less_projection(q[first : len(kept)], q[:first])
    return kept, q[: len(kept)]


def _less_projection(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The vectors minus their projections onto the orthonormal rows of ``basis``."""
    return vectors - (vectors @ basis.T) @ basis
