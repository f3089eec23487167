"""Normal equations summed over sparse pieces of a Jacobian, so that it is never held whole."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.solver.objective import Objective

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array


class SparseRows(NamedTuple):
    """Some of the predictions, with their rows of the Jacobian."""

    data: np.ndarray  # their places among all data
    values: np.ndarray
    status: np.ndarray
    jacobian: "csr_array"  # finite, whatever the status


class Sums(NamedTuple):
    """Jᵀr and JᵀJ of the weighted residuals r. The rest run over the data."""

    gradient: np.ndarray
    normal: np.ndarray
    values: np.ndarray
    status: np.ndarray
    present: np.ndarray
    misfits: np.ndarray


def accumulate(
    objective: Objective, pieces: Sequence[Callable[[], SparseRows]], observed: np.ndarray
) -> Sums:
    """The pieces are worked out on all cores. Data that are in none of them are not present."""
    free, size = len(objective.free), len(observed)
    sums = Sums(
        np.zeros(free), np.zeros((free, free)), np.full(size, np.nan), np.zeros(size, np.int32),
        np.zeros(size, bool), np.zeros(size),
    )  # fmt: skip

    def share(piece: Callable[[], SparseRows]) -> tuple[np.ndarray, np.ndarray, "coo_array", tuple]:
        data, values, status, jacobian = piece()
        weight = np.asarray(objective.weight)[data]
        present = (weight > 0) & (status == 0) & np.isfinite(values)
        residuals = np.where(present, (values - observed[data]) * weight, 0)
        misfits, reweight = replace(objective, robust=objective.robust[data]).misfits(residuals)
        root = np.sqrt(reweight)
        jacobian.data *= np.repeat(present * weight * root, np.diff(jacobian.indptr))
        jacobian.eliminate_zeros()
        transposed = jacobian.T.tocsr()
        normal = (transposed @ jacobian).tocoo()
        return data, transposed @ (residuals * root), normal, (values, status, present, misfits)

    for data, gradient, normal, by_datum in on_cores(share, pieces):
        sums.gradient[:] += gradient
        sums.normal[normal.row, normal.col] += normal.data
        for whole, part in zip(sums[2:], by_datum, strict=True):
            whole[data] = part
    return sums
