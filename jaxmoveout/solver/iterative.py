"""Normal equations that are too large to form, solved by conjugate gradients.

They need only the products J·v and Jᵀ·u, so their memory grows as the Jacobian's does.

Nearly all parameters of such a problem are nodes of splines, and neighbouring nodes trade off
against each other. So the preconditioner is the additive Schwarz method with two levels. It
solves the equations exactly within each of some subspaces Z:

    (JᵀJ + λ·I)⁻¹ ≈ G·Gᵀ,    G = [Z₁·L₁⁻ᵀ, Z₂·L₂⁻ᵀ, …],    L·Lᵀ = Zᵀ·(JᵀJ + λ·I)·Z

One subspace holds coarser grids and all parameters that are not nodes. Each of the others is a tile
of the map, with the nodes of all grids and depths under it. A sample of the rows of J is enough to
set them up. J is the whitened Jacobian with respect to the vector x of free parameters, and a place
is an index into x.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.parallel import on_cores, serial_blas
from jaxmoveout.numerics.sparse import Sparse, gram, row_pieces, sparse_matrix


class NodeGrid(NamedTuple):
    """The nodes of one spline."""

    places: np.ndarray  # (nx, ny, nz) in x, or −1 where a node is held
    positions: np.ndarray  # (2, nx, ny), in km
    cells: np.ndarray  # (2,): the distances between nodes, in km


class Subspaces(NamedTuple):
    """The subspaces Z of the preconditioner: one of coarser grids, and tiles of the map.

    In its methods, ``moves`` (free,) marks the parameters that may change.

    Attributes:
        most_coarse, coarse_part: The coarser grids have at most so many nodes, and this fraction of
            the number of parameters. More make fewer iterations, but take longer to set up.
        most_in_tile: The most nodes in a tile, before it is widened by a cell on every side.
        rows_per_parameter: About so many rows of J stand for all within the subspaces.
        short_row: A row with no more entries is always among them, as those of priors are.
    """

    grids: Sequence[NodeGrid]
    most_coarse: int = 3000
    coarse_part: float = 0.25
    most_in_tile: int = 200
    rows_per_parameter: float = 3.0
    short_row: int = 64

    def others(self, free: int) -> np.ndarray:
        """The places of the parameters that are not nodes, among all ``free`` of them."""
        return np.setdiff1d(np.arange(free), np.concatenate([[-1], *self._each_node()[0]]))

    def coarse(self, moves: np.ndarray) -> Sparse:
        """The basis Z (free, unknowns) of the coarse subspace: coarser grids, and every parameter
        that is not a node. It interpolates linearly along x and y, and keeps every depth.
        """
        from scipy.sparse import eye_array, hstack, kron

        grids = [grid for grid in self.grids if moves[grid.places].any()]
        spacing = 1e-3  # km: it grows until the coarse nodes are few enough
        widest = max((np.max(grid.cells * grid.places.shape[:2]) for grid in grids), default=0)

        def counts(grid: NodeGrid) -> np.ndarray:
            """How many coarse nodes a grid has along x and y, at the present spacing."""
            nodes = np.array(grid.places.shape[:2])
            return np.minimum(np.ceil((nodes - 1) * grid.cells / spacing) + 1, nodes).astype(int)

        def unknowns() -> int:
            return sum(counts(grid).prod() * grid.places.shape[2] for grid in grids)

        most = min(self.most_coarse, self.coarse_part * len(moves))
        while unknowns() > most and spacing < widest:
            spacing *= 1.05
        others = self.others(len(moves))
        parts = [(others, eye_array(len(others)))]
        for grid in grids:
            across = kron(*map(_interpolation, grid.places.shape[:2], counts(grid)), "csr")
            parts.append(
                (grid.places.ravel(), kron(across, eye_array(grid.places.shape[2]), "csr"))
            )
        columns = [_placed(places, moves) @ matrix for places, matrix in parts]
        basis = hstack(columns, format="csc")
        return basis[:, np.flatnonzero(basis.sum(0))].tocsr()

    def tiles(self, moves: np.ndarray) -> list[np.ndarray]:
        """For each tile, the places in x of its nodes. The map is halved across its longer side
        until a tile has few nodes, and each is then widened by a cell, so that tiles overlap.
        """
        places, positions, cells = (np.concatenate(by_grid, -1) for by_grid in self._each_node())
        kept = (places >= 0) & moves[places]
        places, positions, cells = places[kept], positions[:, kept], cells[kept]

        def halved(nodes: np.ndarray) -> list[np.ndarray]:
            xy = positions[:, nodes]
            if len(nodes) <= self.most_in_tile:
                low, high = xy.min(1, keepdims=True), xy.max(1, keepdims=True)
                distance = np.maximum(low - positions, positions - high).max(0)
                return [places[distance < 1.01 * cells]]
            order = nodes[np.argsort(xy[np.ptp(xy, axis=1).argmax()], kind="stable")]
            return [tile for half in np.array_split(order, 2) for tile in halved(half)]

        return halved(np.arange(len(places))) if len(places) else []

    def sample(self, jacobian: Sparse, diagonal: np.ndarray) -> Sparse:
        """A random sample S of the Jacobian's rows, weighted so that SᵀS is JᵀJ in the mean.

        Row i is kept with the chance p = ``rows_per_parameter``·Σ_j J_ij²/d_j, at most 1, for the
        ``diagonal`` d of JᵀJ, and is then divided by √p. So the few rays at the edge of a survey
        are all kept. So are rows with few entries.
        """
        per_unit = np.where(diagonal > 0, 1 / np.where(diagonal > 0, diagonal, 1), 0)
        parts = on_cores(lambda rows: rows.power(2) @ per_unit, row_pieces(jacobian))
        chance = np.minimum(self.rows_per_parameter * np.concatenate(list(parts)), 1)
        chance[np.diff(jacobian.indptr) <= self.short_row] = 1
        kept = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        sampled_rows = np.arange(len(kept))
        return (
            sparse_matrix(chance[kept] ** -0.5, sampled_rows, kept, (len(kept), len(chance)))
            @ jacobian
        )

    def _each_node(self) -> tuple[list[np.ndarray], ...]:
        """Three lists with an array for each grid: its nodes' places in x (nodes,), their map
        positions (2, nodes) in km, and for each node the grid's wider spacing in km.
        """
        return (
            [grid.places.ravel() for grid in self.grids],
            [grid.positions.reshape(2, -1).repeat(grid.places.shape[2], 1) for grid in self.grids],
            [np.full(grid.places.size, grid.cells.max()) for grid in self.grids],
        )


class NormalOperator(NamedTuple):
    """The normal matrix of one fit as an operator, which need not be formed:

        N = JᵀJ − BᵀB,    B = Uᵀ·J

    J is sparse, and whitened but for the patterns U of shared errors, as in `Whitening`.
    """

    jacobian: Sparse  # J (data, free)
    patterns: Sparse  # Uᵀ (patterns, data)
    shared: np.ndarray  # B (patterns, free)
    subspaces: Subspaces | None

    def pulled(self, data: AnyArray) -> np.ndarray:
        """Jᵀ·data − Bᵀ·Uᵀ·data, the right-hand side for data (data, columns) whitened as J is."""
        return self.jacobian.T @ data - self.shared.T @ (self.patterns @ data)

    def formed(self) -> np.ndarray:
        """N as a dense matrix (free, free)."""
        matrix = gram(self.jacobian)
        return matrix - self.shared.T @ self.shared if len(self.shared) else matrix

    def diagonal(self) -> np.ndarray:
        """The diagonal of JᵀJ, which is an upper bound on that of N."""
        parts = on_cores(lambda rows: rows.power(2).sum(0), row_pieces(self.jacobian))
        return sum(parts, np.zeros(self.jacobian.shape[1]))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """N·vectors, for (free,) or (free, columns)."""
        parts = on_cores(lambda rows: rows.T @ (rows @ vectors), row_pieces(self.jacobian))
        return sum(parts, -self.shared.T @ (self.shared @ vectors))

    def inverse(self, ridge: float, moves: np.ndarray) -> "Inverse":
        """A solver for N + ridge·I, restricted to the entries that ``moves`` marks, with its
        preconditioner factorized from a sample of the rows of J.
        """
        assert self.subspaces is not None
        coarse, tiles = self.subspaces.coarse(moves), self.subspaces.tiles(moves)
        rows = self.subspaces.sample(self.jacobian, self.diagonal() * moves)
        normal = gram(rows, coarse) + ridge * (coarse.T @ coarse).toarray()
        by_column = rows.tocsc()

        def of_tile(tile: np.ndarray) -> np.ndarray:
            return _inverse_root(
                _dense_gram(by_column[:, tile].tocsr()) + ridge * np.eye(len(tile))
            )

        with serial_blas():
            roots = [_inverse_root(normal), *on_cores(of_tile, tiles)]
        return Inverse(self, ridge, coarse, tiles, roots)


class Inverse(NamedTuple):
    """(N + ridge·I)⁻¹, as a preconditioner G with which to solve for any right-hand side.

    Attributes:
        roots: L⁻¹, of the ``coarse`` subspace and then of each of the ``tiles``.
        most_iterations: The limit on the iterations of conjugate gradients.
    """

    normal: NormalOperator
    ridge: float
    coarse: Sparse
    tiles: list[np.ndarray]
    roots: list[np.ndarray]
    most_iterations: int = 500

    def times(self, right: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """Solve (N + ridge·I)·X = right for ``right`` (free, columns), by conjugate gradients. It
        returns X, and whether the residuals fell by the factor ``tolerance`` in

            Gᵀ·(N + ridge·I)·G·Y = Gᵀ·right,    X = G·Y

        All columns are solved as one system, so that each pass over J serves them all.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        if not np.isfinite(right).all():
            return np.full(right.shape, np.nan), False

        def product(flat: np.ndarray) -> np.ndarray:
            vectors = self._expanded(flat.reshape(right.shape))
            return self._restricted(self.normal.times(vectors) + self.ridge * vectors).ravel()

        with serial_blas():
            right = self._restricted(right)
            sizes = np.maximum(np.linalg.norm(right, axis=0), np.finfo(float).tiny)
            matrix = LinearOperator((right.size,) * 2, product, dtype=float)
            flat = (right / sizes).ravel()
            found, failed = cg(matrix, flat, rtol=tolerance, maxiter=self.most_iterations)
            return self._expanded(found.reshape(right.shape)) * sizes, not failed

    def _expanded(self, vectors: np.ndarray) -> np.ndarray:
        """G·vectors: from the stacked coordinates of all subspaces to the parameters."""
        by_subspace = np.split(vectors, np.cumsum([len(root) for root in self.roots[:-1]]))
        coarse, *of_tiles = on_cores(
            lambda k: self.roots[k].T @ by_subspace[k], range(len(by_subspace))
        )
        total = self.coarse @ coarse
        for tile, of_tile in zip(self.tiles, of_tiles, strict=True):
            total[tile] += of_tile
        return total

    def _restricted(self, vectors: np.ndarray) -> np.ndarray:
        """Gᵀ·vectors: from the parameters to the stacked coordinates of all subspaces."""
        by_subspace = [self.coarse.T @ vectors, *(vectors[tile] for tile in self.tiles)]
        return np.vstack(
            list(on_cores(lambda k: self.roots[k] @ by_subspace[k], range(len(by_subspace))))
        )


def _inverse_root(normal: np.ndarray) -> np.ndarray:
    """L⁻¹ for the Cholesky factor L·Lᵀ = normal, which is overwritten. Its diagonal first grows a
    little, against rounding.
    """
    from scipy.linalg import cholesky
    from scipy.linalg.lapack import dtrtri

    np.einsum("ii->i", normal)[:] *= 1 + 1e-11
    upper = cholesky(normal.T, overwrite_a=True, check_finite=False)
    return dtrtri(upper, overwrite_c=True)[0].T


def _dense_gram(matrix: Sparse) -> np.ndarray:
    """matrixᵀ·matrix as a dense array, for the columns of the Jacobian that belong to one tile.

    A ray that crosses a tile depends on many of its nodes, so dense products of the rows that are
    not zero are faster than sparse ones.
    """
    rows = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    dense = (piece.toarray() for piece in row_pieces(rows, 2048))
    return sum((piece.T @ piece for piece in dense), np.zeros((matrix.shape[1],) * 2))


def _interpolation(nodes: int, coarse: int) -> Sparse:
    """The matrix (nodes, coarse) of linear interpolation between evenly spaced points."""
    from scipy.sparse import csr_array

    distance = abs(np.linspace(0, coarse - 1, nodes)[:, None] - np.arange(coarse))
    return csr_array(np.maximum(1 - distance, 0))


def _placed(places: np.ndarray, moves: np.ndarray) -> Sparse:
    """The matrix (free, len(places)) of zeros and ones that puts value k at the index ``places[k]``
    of x. A value is dropped if its place is −1, or is not marked in ``moves`` (free,).
    """
    kept = np.flatnonzero((places >= 0) & moves[places])
    return sparse_matrix(np.ones(len(kept)), places[kept], kept, (len(moves), len(places)))
