"""The error of any quantity that follows from the parameters."""

import numpy as np

from jaxmoveout.numerics.sparse import Sparse, row_pieces
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.covariance import MOST_FRECHET_ENTRIES, NullSpace
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.sampling import SampledFeasibility


def propagated(
    parameters: Parameters, x: np.ndarray, found: Feasibility, gradients: Sparse
) -> np.ndarray:
    """The standard deviations of quantities that depend on the parameters; infinite if unresolved.

        σ = √(j·C·j)

    Each row j of ``gradients`` is one quantity's gradient over x, and C is the covariance of
    ``found``.
    """
    if isinstance(found, SampledFeasibility):
        null = found._null
    else:
        null = NullSpace.of(parameters, found.singular_values, found.vectors)
    stds = []
    for scaled in row_pieces(gradients @ parameters.axes(x), MOST_FRECHET_ENTRIES // len(x)):
        in_own_units = scaled.multiply(1 / np.asarray(found.scale)[None]).tocsr()
        std = np.sqrt(np.maximum(found._variances(in_own_units), 0))
        move, size = np.linalg.norm(scaled @ null.moves.T, axis=1), scaled.power(2).sum(1) ** 0.5
        stds.append(np.where(null.hides(move, std, size), np.inf, std))
    return np.concatenate(stds)
