"""JᵀJ of fits side by side, as matrices or as products. Every array has a first axis of fits.

J is the whitened Jacobian of the data with respect to the free parameters.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.sparse import solve_cholesky
from jaxmoveout.numerics.tensors import solve_each

MANY_FREE = 200  # parameters, from which SciPy's Cholesky factorization repays its import
MOST_FORMED = 5000  # parameters, in normal equations that a fit forms and factorizes
# The relative residual at which conjugate gradients end for a step. A looser one would leave weak
# directions to later steps, at more cost.
STEP_TOLERANCE = 1e-4


class NormalMatrices(NamedTuple):
    """JᵀJ of each fit, as a dense matrix."""

    matrices: AnyArray  # (fits, free, free)

    def diagonal(self) -> AnyArray:
        return self.matrices.diagonal(axis1=1, axis2=2)

    def times(self, vectors: AnyArray) -> AnyArray:
        """JᵀJ·v for each fit's vector v, (fits, free)."""
        return (self.matrices @ vectors[..., None])[..., 0]

    def solve(self, damping: AnyArray, right: AnyArray, moves: AnyArray) -> AnyArray:
        """Solve (JᵀJ + damping·I)·x = right for each fit, restricted to the entries that ``moves``
        (fits, free) marks. The other entries of x are zero.
        """
        xp, matrices = namespace(right), self.matrices
        if xp is np and moves.shape[1] > MANY_FREE:
            return np.array(list(map(solve_cholesky, matrices, damping, right, moves)))
        if xp is not np or not moves.all():
            matrices = xp.where(moves[:, :, None] & moves[:, None], matrices, 0)
        return solve_each(matrices, damping, xp.where(moves, right, 0))


class NormalProducts(NamedTuple):
    """JᵀJ of each fit, as an operator on the host that is never formed."""

    operators: np.ndarray  # of objects: a `NormalOperator` for each fit

    def diagonal(self) -> AnyArray:
        return np.array([operator.diagonal() for operator in self.operators])

    def times(self, vectors: AnyArray) -> AnyArray:
        """JᵀJ·v for each fit's vector v, (fits, free)."""
        return np.array(
            [operator.times(v) for operator, v in zip(self.operators, vectors, strict=True)]
        )

    def solve(self, damping: AnyArray, right: AnyArray, moves: AnyArray) -> AnyArray:
        """Solve (JᵀJ + damping·I)·x = right for each fit by conjugate gradients, restricted to the
        entries that ``moves`` marks. A fit whose equations are not finite gets NaN.
        """
        steps = np.full(right.shape, np.nan)
        for k in np.flatnonzero(np.isfinite(right.sum(1) + damping)):
            inverse = self.operators[k].inverse(damping[k], moves[k])
            steps[k] = inverse.times(right[k, :, None], STEP_TOLERANCE)[0][:, 0]
        return steps


Normal = NormalMatrices | NormalProducts
