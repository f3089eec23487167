"""Correlations between the errors of a row's values, in columns named ``corr_<a>_<b>``."""

import itertools
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table

PREFIX = "corr_"
# A correlation matrix that we write has no smaller eigenvalue, so that it can always be inverted.
LEAST_EIGENVALUE = 1e-6


def correlation_name(first: str, second: str) -> str:
    return f"{PREFIX}{first}_{second}"


def correlation_names(names: Sequence[str]) -> list[str]:
    """The names of the ``corr_`` columns for all pairs of ``names``."""
    return [correlation_name(*pair) for pair in itertools.combinations(names, 2)]


def stated_pairs(columns: Iterable[str], names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Map each of the ``columns`` that correlates two of the ``names`` to that pair of names."""
    pairs = {correlation_name(a, b): (a, b) for a, b in itertools.permutations(names, 2)}
    return {column: pairs[column] for column in columns if column in pairs}


def check_pairs(columns: Collection[str], values: Collection[str], place: str) -> None:
    """Raise `InputError` unless each ``corr_<a>_<b>`` column names two of the ``values``.

    ``columns`` are the names of all a table's columns, and ``values`` those of its measured values.
    A pair that is given in both orders is refused too. ``place`` begins the message.
    """
    pairs = stated_pairs(columns, values)
    for column in columns:
        if column.startswith(PREFIX) and column.count("_") > 1 and column not in pairs:
            raise InputError(
                f"{place}: {column} must name two different value columns of the table, which has "
                f"{', '.join(values)}"
            )
        if column in pairs and (twin := correlation_name(*pairs[column][::-1])) in pairs:
            raise InputError(f"{place}: {column} and {twin} give one correlation twice; keep one")


def correlation_matrices(table: Table, names: Sequence[str], measured: np.ndarray) -> np.ndarray:
    """The correlation matrix (rows, names, names) of the errors in each row of a table.

    A correlation is zero where its cell is empty, or where one of its two values is not
    ``measured`` (names, rows). A matrix that is not positive definite raises `InputError`.
    """
    matrices = np.tile(np.eye(len(names)), (table.rows, 1, 1))
    for column, pair in stated_pairs(table, names).items():
        cells = np.asarray(table[column], float)
        i, j = map(names.index, pair)
        for row in np.flatnonzero(np.abs(cells) >= 1)[:1]:
            raise InputError(
                f"{table.place(row)}: {column} = {cells[row]:g} must lie strictly between -1 and 1"
            )
        matrices[:, i, j] = matrices[:, j, i] = np.nan_to_num(cells) * measured[i] * measured[j]
    for row in np.flatnonzero(~(np.linalg.eigvalsh(matrices)[:, 0] > 1e-12))[:1]:
        raise InputError(
            f"{table.place(row)}: no errors can have these correlations together; their matrix "
            "must be positive definite"
        )
    return matrices


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    """R_ij = C_ij / √(C_ii·C_jj) for covariances (..., n, n), and NaN where a variance is unknown.

    A variance is unknown if it is zero or not finite. Where the rest of R is singular or nearly so,
    its eigenvalues are raised to `LEAST_EIGENVALUE`.
    """
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    identity = np.eye(covariance.shape[-1])
    known = np.isfinite(variance) & (variance > 0)
    both = known[..., :, None] & known[..., None, :]
    eigenvalues, vectors = np.linalg.eigh(_with_unit_diagonal(np.where(both, covariance, identity)))
    eigenvalues = np.maximum(eigenvalues, LEAST_EIGENVALUE)
    raised = (vectors * eigenvalues[..., None, :]) @ vectors.swapaxes(-1, -2)
    return np.where(both, _with_unit_diagonal(raised), np.nan)


def correlation_columns(names: Sequence[str], covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The ``corr_`` columns (...) of the covariances (..., n, n) of n ``names``."""
    matrices = correlation_of(covariance)
    pairs = itertools.combinations(range(len(names)), 2)
    return {correlation_name(names[i], names[j]): matrices[..., i, j] for i, j in pairs}


def _with_unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    """Scale covariance matrices (..., n, n) to correlation matrices."""
    sigma = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return matrices / sigma[..., :, None] / sigma[..., None, :]


def split_covariance(covariance: ArrayLike, used: np.ndarray) -> tuple[np.ndarray, ...]:
    """Check a covariance matrix of data, and split it into standard deviations and correlations.

    ``covariance`` is (data, data), and the mask ``used`` (data,) marks the data that are fitted.
    Their part must be symmetric and positive definite. Returns the indices of the used data, the
    standard deviations of all data, and the correlation matrix of the used ones.
    """
    matrix = np.asarray(covariance)
    indices = np.flatnonzero(used)
    shape = (len(used), len(used))
    if matrix.shape != shape or matrix.dtype.kind not in "fiu":
        raise InputError(f"the covariance must be numbers of the shape {shape}, not {matrix.shape}")
    with np.errstate(all="ignore"):
        sigma = np.sqrt(np.diag(matrix))
        matrix = (matrix / np.outer(sigma, sigma))[np.ix_(indices, indices)]
    if not np.allclose(matrix, matrix.T) or not np.linalg.eigvalsh(matrix)[0] > 1e-12:
        raise InputError("the covariance must be finite, symmetric and positive definite")
    return indices, sigma, matrix
