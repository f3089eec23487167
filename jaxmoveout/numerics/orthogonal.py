"""Gram-Schmidt that skips dependent columns."""

import itertools
from collections.abc import Iterable

import numpy as np

COLUMNS_PER_BATCH = 32  # one matrix product for all is far quicker than one for each


def orthogonalized(
    columns: Iterable[np.ndarray], rows: int, most: int, least: float
) -> tuple[list[int], np.ndarray]:
    """The indices of the first ``most`` independent columns, and their basis Qᵀ (kept, rows).

    A column is independent if earlier ones leave a part of it that is longer than ``least``.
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
    """The vectors less their projections onto the orthonormal rows of ``basis``."""
    return vectors - (vectors @ basis.T) @ basis
