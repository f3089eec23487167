"""Predictions with a dense or a sparse Jacobian, and the normal equations of either."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.numerics.sparse import Sparse
from jaxmoveout.solver.noise import Whitening


@dataclass(frozen=True)
class SparseJacobian:
    """The Jacobian of a single fit on the host, in pieces. Rows that have no value are zero."""

    places: list[np.ndarray]  # of each piece's rows among the data
    pieces: tuple[Sparse, ...]
    order: np.ndarray  # each datum's row among those of all pieces

    def normal_equations(self, whitening: Whitening, right: AnyArray) -> tuple[AnyArray, AnyArray]:
        """With A and U of the `Whitening`, and B = Uᵀ·A·J, the products are summed on all cores:

        (A·J)ᵀ·A·right − Bᵀ·Uᵀ·A·right,    (A·J)ᵀ·A·J − Bᵀ·B
        """
        weights, right = whitening.as_sparse(), whitening.without_shared(right)[0]
        shared = whitening.shared.as_sparse() if whitening.shared else weights[:, :0]
        piece_of = np.repeat(range(len(self.places)), list(map(len, self.places)))[self.order]

        def products(places: np.ndarray) -> tuple:
            own = weights[places]
            touched = np.flatnonzero(np.bincount(piece_of[np.r_[places, own.indices]]))
            first, *others = (own[:, self.places[k]] @ self.pieces[k] for k in touched)
            transposed = (rows := sum(others, first)).T.tocsr()
            coupling = (transposed @ shared[places]).toarray()
            return transposed @ right[places], (transposed @ rows).tocoo(), coupling

        free = self.pieces[0].shape[1]
        projected, normal, coupling = 0, np.zeros((free, free)), 0
        for one, square, coupled in on_cores(products, self.places):
            projected, coupling = projected + one, coupling + coupled
            normal[square.row, square.col] += square.data
        if whitening.shared:
            projected -= coupling @ (shared.T @ right)
            normal -= coupling @ np.transpose(coupling)
        return np.array([projected]), normal[None]


class Linear(NamedTuple):
    """Predictions and their Jacobian J over x. Each array has a first axis of fits."""

    values: AnyArray  # (fits, data)
    status: AnyArray  # zero where there is a value
    jacobian: AnyArray | SparseJacobian  # (fits, data, free)
    admissible: AnyArray  # whether a fit may go there at all
    rays: PyTree = None  # what the next linearization can start from, if it was given any

    def dense(self, used: AnyArray | bool = True) -> AnyArray:
        """J, with zeros in the rows that are not ``used`` (fits or 1, data) or have no value."""
        if isinstance(jacobian := self.jacobian, SparseJacobian):
            jacobian = np.vstack([one.toarray() for one in jacobian.pieces])[None, jacobian.order]
        xp = namespace(self, used)
        valid = xp.atleast_2d(used) & (self.status == 0) & xp.isfinite(self.values)
        return jacobian if xp is np and valid.all() else xp.where(valid[..., None], jacobian, 0)

    def whitened(self, whitening: Whitening) -> AnyArray:
        return whitening(self.dense(whitening.noise.used))

    def normal_equations(self, whitening: Whitening, right: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(W·J)ᵀ·W·right and (W·J)ᵀ·W·J, for ``right`` (fits, data, columns)."""
        if isinstance(self.jacobian, SparseJacobian):
            return self.jacobian.normal_equations(whitening, right)
        jacobian, right = self.whitened(whitening), whitening(right).swapaxes(1, 2)
        return (right @ jacobian).swapaxes(1, 2), jacobian.swapaxes(1, 2) @ jacobian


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

    def predict(self, x: AnyArray, observed: AnyArray) -> Linear:
        """As `linearize` for a single x (free,), but with no Jacobian."""
        raise NotImplementedError

    def linearize(self, x: AnyArray, observed: AnyArray, rays: PyTree = None) -> Linear:
        """At x (fits, free), for the data (fits, data), and from any earlier `Linear.rays`."""
        raise NotImplementedError

    def no_rays(self, fits: int) -> PyTree:
        """What stands for `Linear.rays` before the first step."""
        return None
