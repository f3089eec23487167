"""Predictions with a dense or a sparse Jacobian, and the normal equations of either."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace
from jaxmoveout.numerics.sparse import Sparse
from jaxmoveout.solver.iterative import NormalOperator, Subspaces
from jaxmoveout.solver.noise import Whitening
from jaxmoveout.solver.normal import Normal, NormalMatrices, NormalProducts


class Linear(NamedTuple):
    """Predictions and their Jacobian J with respect to the vector x of free parameters. Each array
    has a first axis of fits.
    """

    values: AnyArray  # (fits, data)
    status: AnyArray  # zero where there is a value
    jacobian: "AnyArray | Sparse"  # (fits, data, free); or if sparse (data, free), of a single fit
    admissible: AnyArray  # whether a fit may go there at all
    rays: PyTree = None  # what the next linearization can start from, if it was given any

    def dense(self, used: AnyArray | bool = True) -> AnyArray:
        """J, with zeros in the rows that are not ``used`` (fits or 1, data) or have no value."""
        jacobian = (
            self.jacobian if isinstance(self.jacobian, AnyArray) else self.jacobian.toarray()[None]
        )
        xp = namespace(self, used)
        valid = xp.atleast_2d(used) & (self.status == 0) & xp.isfinite(self.values)
        return jacobian if xp is np and valid.all() else xp.where(valid[..., None], jacobian, 0)

    def whitened(self, whitening: Whitening) -> AnyArray:
        """W·J as a dense array (fits, data, free), with zeros for the data that are not used."""
        return whitening(self.dense(whitening.noise.used))

    def normal_equations(
        self, whitening: Whitening, right: AnyArray, subspaces: Subspaces | None = None
    ) -> tuple[AnyArray, Normal]:
        """The right-hand sides (W·J)ᵀ·W·right and the normal matrix (W·J)ᵀ·W·J, for the whitening W
        and ``right`` (fits, data, columns), such as the residuals.

        With ``subspaces`` the second is never formed, if J is sparse.
        """
        if isinstance(self.jacobian, AnyArray):
            jacobian, right = self.whitened(whitening), whitening(right).swapaxes(1, 2)
            normal = NormalMatrices(jacobian.swapaxes(1, 2) @ jacobian)
            return (right @ jacobian).swapaxes(1, 2), normal
        rows = whitening.as_sparse() @ self.jacobian
        shared = whitening.shared
        patterns = (shared.as_sparse() if shared else rows[:, :0]).T.tocsr()
        operator = NormalOperator(rows, patterns, (patterns @ rows).toarray(), subspaces)
        gradient = operator.pulled(whitening.without_shared(right)[0])[None]
        if subspaces is None:
            return gradient, NormalMatrices(operator.formed()[None])
        return gradient, NormalProducts(np.fromiter([operator], object))


class ForwardModel:
    """What a fit needs of a problem. Predictions may depend on the data too."""

    @property
    def fits_per_step(self) -> int:
        """How many fits to linearize side by side."""
        return 1

    @property
    def steps_on_device(self) -> bool:
        """Whether a whole step is to be one compiled program."""
        return False

    @property
    def subspaces(self) -> Subspaces | None:
        """The subspaces of the preconditioner if the normal equations are too large to form, or
        else None.
        """
        return None

    def predict(self, x: AnyArray, observed: AnyArray) -> Linear:
        """The predictions at a single x (free,), as a batch of one fit with no Jacobian."""
        raise NotImplementedError

    def linearize(self, x: AnyArray, observed: AnyArray, rays: PyTree = None) -> Linear:
        """The predictions and their Jacobian at x (fits, free), for the data (fits, data).

        The search for rays starts from ``rays``, if an earlier `Linear.rays` is given.
        """
        raise NotImplementedError

    def no_rays(self, fits: int) -> PyTree:
        """What stands for `Linear.rays` before the first step."""
        return None
