"""Large matrices on the host. SciPy is imported only when one is needed, since that takes time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxmoveout.numerics.parallel import on_cores

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"
ROWS_AT_ONCE = 16_384  # in a product on one core


def sparse_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> Sparse:
    """A sparse matrix of ``width`` columns, from each row's k entries (..., k).

    Their ``columns`` broadcast against them. Entries that share a row and a column add up.
    """
    from scipy.sparse import csr_array

    columns = np.broadcast_to(columns, entries.shape).astype(np.int32).ravel()
    row_starts = entries.shape[-1] * np.arange(np.prod(entries.shape[:-1]) + 1, dtype=np.int32)
    matrix = csr_array((entries.flatten(), columns, row_starts), shape=(len(row_starts) - 1, width))
    matrix.eliminate_zeros()
    return matrix


def sparse_matrix(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Sparse:
    """A sparse matrix from its entries and their rows and columns.

    Its indices have 32 bits, since a product copies a factor whose indices are narrower.
    """
    from scipy.sparse import csr_array

    return csr_array((entries, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape)


def stacked(matrices: Sequence[Sparse]) -> Sparse:
    """Join sparse matrices one under another."""
    from scipy.sparse import vstack

    return matrices[0] if len(matrices) == 1 else vstack(matrices, format="csr")


def row_pieces(matrix: Sparse, rows: int = ROWS_AT_ONCE) -> list[Sparse]:
    """Split a sparse matrix into pieces of so many rows. Unlike slices, they share its memory."""
    from scipy.sparse import csr_array

    pieces = []
    for first in range(0, matrix.shape[0], rows):
        row_starts = matrix.indptr[first : first + rows + 1]
        piece = csr_array((len(row_starts) - 1, matrix.shape[1]))
        entries = slice(row_starts[0], row_starts[-1])
        piece.data, piece.indices = matrix.data[entries], matrix.indices[entries]
        piece.indptr = row_starts - row_starts[0]
        pieces.append(piece)
    return pieces


def gram(matrix: Sparse, basis: "Sparse | None" = None) -> np.ndarray:
    """AᵀA as a dense matrix, for A = matrix·basis. It is summed on all cores."""
    total = np.zeros((matrix if basis is None else basis).shape[1:] * 2)

    def product(rows: Sparse) -> Sparse:
        rows = rows if basis is None else rows @ basis
        return (rows.T.tocsr() @ rows).tocoo()

    for square in on_cores(product, row_pieces(matrix)):
        total[square.row, square.col] += square.data
    return total


def solve_sparse(matrix: Sparse, right: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import spsolve

    return spsolve(matrix.tocsc(), right)


def solve_cholesky(
    matrix: np.ndarray, ridge: float, right: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Solve (matrix + ridge·I)·x = right for the ``kept`` unknowns, by Cholesky's method.

    ``kept`` is a mask, and the other unknowns are zero. If factoring fails, the ridge grows
    tenfold, up to three times. After that, x is NaN.
    """
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    x = np.zeros_like(right)
    for shift in ridge * 10.0 ** np.arange(4):  # rounding can leave it just short of definite
        part = matrix.copy() if kept.all() else matrix[np.ix_(kept, kept)]
        np.einsum("ii->i", part)[:] += shift
        try:
            factor = cho_factor(part.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            continue
        x[kept] = cho_solve(factor, right[kept], check_finite=False)
        return x
    return np.full_like(right, np.nan)
