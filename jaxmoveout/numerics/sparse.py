"""Large matrices on the host. SciPy is imported only when one is needed, since that takes time."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Sparse: TypeAlias = "csr_array"


def sparse_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> Sparse:
    """A matrix from each row's entries (rows, k) and their columns. Those in one column add up."""
    from scipy.sparse import csr_array

    rows, count = entries.shape
    stored = entries.flatten(), columns.astype(np.int32).ravel(), count * np.arange(rows + 1)
    matrix = csr_array(stored, shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix


def sparse_matrix(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array((entries, (rows, columns)), shape=shape)


def solve_sparse(matrix: Sparse, right: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import spsolve

    return spsolve(matrix.tocsc(), right)


def solve_large(
    matrix: np.ndarray, ridge: float, right: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """x of (matrix + ridge·I)·x = right by Cholesky's method, with zeros where not ``kept``."""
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
