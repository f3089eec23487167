"""Predictions with a dense or a sparse Jacobian, and the normal equations of either."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.parallel import on_cores
from jaxmoveout.numerics.pytree import part
from jaxmoveout.solver.noise import Whitening

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class SparseJacobian:
    """The Jacobian of a single fit on the host, in pieces. Rows that have no value are zero."""

    places: tuple[np.ndarray, ...]  # of each piece's rows among the data
    pieces: tuple["csr_array", ...]

    def normal_equations(self, whitening: Whitening, right: AnyArray) -> tuple[AnyArray, AnyArray]:
        """With A and U of the `Whitening`, and B = Uᵀ·A·J, the products are summed on all cores:

        (A·J)ᵀ·A·right − Bᵀ·Uᵀ·A·right,    (A·J)ᵀ·A·J − Bᵀ·B
        """
        weights, right = whitening.as_sparse(), whitening.without_shared(right)[0]
        shared = whitening.shared.as_sparse() if whitening.shared else weights[:, :0]
        piece_of = np.empty(len(right), int)
        for index, places in enumerate(self.places):
            piece_of[places] = index

        def products(places: np.ndarray) -> tuple:
            own = weights[places]
            touched = np.flatnonzero(np.bincount(piece_of[own.indices]))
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

    def each(self) -> list["Linear"]:
        count = len(self.values)
        return [self] if count == 1 else [part(self, slice(k, k + 1)) for k in range(count)]

    def dense(self) -> AnyArray:
        """J, with zeros in the rows that have no value."""
        if isinstance(self.jacobian, SparseJacobian):
            whole = np.zeros((1, self.values.shape[1], self.jacobian.pieces[0].shape[1]))
            for places, piece in zip(self.jacobian.places, self.jacobian.pieces, strict=True):
                whole[0, places] = piece.toarray()
            return whole
        xp = namespace(self)
        valid = (self.status == 0) & xp.isfinite(self.values)
        if xp is np and valid.all():
            return self.jacobian
        return xp.where(valid[..., None], self.jacobian, 0)

    def normal_equations(self, whitening: Whitening, right: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(W·J)ᵀ·W·right and (W·J)ᵀ·W·J, for ``right`` (fits, data, columns)."""
        if isinstance(self.jacobian, SparseJacobian):
            return self.jacobian.normal_equations(whitening, right)
        transposed = (jacobian := whitening(self.dense())).swapaxes(1, 2)
        return transposed @ whitening(right), transposed @ jacobian


class ForwardModel:
    """What a fit needs of a problem."""

    @property
    def fits_per_step(self) -> int:
        """How many fits to linearize side by side."""
        return 1

    @property
    def steps_on_device(self) -> bool:
        """Whether a whole step is to be one compiled program."""
        return False

    def predict(self, x: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """At a single x: the data, their statuses, and whether the model is admissible."""
        raise NotImplementedError

    def linearize(self, x: AnyArray, observed: AnyArray) -> Linear:
        """At x (fits, free). Predictions may depend on the data (fits, data) too."""
        raise NotImplementedError
