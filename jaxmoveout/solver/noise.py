"""The noise model: the covariance of the data, and the one place where residuals are whitened.

    C = D·R·D + P·Pᵀ

D holds the standard deviations σ. R holds correlations in blocks, such as the values of one pick;
a full covariance matrix is a single block. Each column of P is a pattern of error that many data
share, with an unknown amplitude of 0 ± 1. Priors are data like any other.

L is the Cholesky factor of R = L·Lᵀ. Arrays that are whitened have the shape (fits, data, columns),
for several fits at once. A place is an index into the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace, replaced
from jaxmoveout.numerics.decomposition import inverse, inverse_cholesky, plus_identity
from jaxmoveout.numerics.sparse import Sparse, sparse_matrix


class Correlations(NamedTuple):
    """The diagonal blocks of the correlation matrix R = L·Lᵀ that have one size."""

    places: AnyArray  # (blocks, size) among the data
    matrices: AnyArray  # (blocks, size, size)
    factors: AnyArray  # L⁻¹, (fits or 1, blocks, size, size)

    @staticmethod
    def of(places: AnyArray, matrices: AnyArray, used: AnyArray) -> "Correlations":
        """The blocks with their inverse Cholesky factors, for the data that are ``used`` (fits,
        data) as if there were no others.
        """
        both = used[:, places, None] & used[:, places][:, :, None]
        kept = namespace(both).where(both, matrices[None], np.eye(places.shape[1])[None, None])
        return Correlations(places, matrices, inverse_cholesky(kept))


class SharedErrors(NamedTuple):
    """The matrix P of the errors that many data share. The data fall into groups, such as events,
    each with patterns of its own.
    """

    patterns: AnyArray  # (fits or 1, groups, members, patterns), zero in the padding
    members: AnyArray  # (groups, members): places among the data, padded with at least one −1
    slots: AnyArray  # (data,): places in ``members.ravel()``, or −1

    @staticmethod
    def of(patterns: np.ndarray, group: np.ndarray) -> "SharedErrors":
        """P from each datum's values (data, patterns) in the patterns of its group, and the number
        of that ``group`` (data,), which is −1 for a datum that is in none.
        """
        by_group = [np.flatnonzero(group == number) for number in np.unique(group[group >= 0])]
        width = max(map(len, by_group)) + 1
        members = np.array([np.r_[data, np.full(width - len(data), -1)] for data in by_group])
        slots = np.full(len(group), -1)
        slots[members[members >= 0]] = np.flatnonzero(members >= 0)
        return SharedErrors((patterns[members] * (members >= 0)[..., None])[None], members, slots)

    def project(self, array: AnyArray) -> AnyArray:
        """Pᵀ·array, as (fits, groups, patterns, columns)."""
        return self.patterns.swapaxes(2, 3) @ array[:, self.members]

    def expand(self, amplitudes: AnyArray) -> AnyArray:
        """P·amplitudes, as (fits, data, columns)."""
        return self._by_datum(self.patterns @ amplitudes)

    def normal(self, weights: AnyArray | None = None) -> AnyArray:
        """I + Pᵀ·diag(weights)·P for each fit and group, from weights (fits, data)."""
        weighted = self.patterns * (1 if weights is None else weights[:, self.members, None])
        return plus_identity(self.patterns.swapaxes(2, 3) @ weighted)

    def mapped(self, function: Callable[[AnyArray], AnyArray]) -> "SharedErrors":
        """The shared errors with a linear function of the data, such as whitening, applied to each
        pattern. The function must not mix groups.
        """
        patterns = function(self._by_datum(self.patterns))[:, self.members]
        return self._replace(patterns=patterns * (self.members >= 0)[None, ..., None])

    def as_sparse(self) -> Sparse:
        """P of a single fit, as a sparse matrix (data, patterns of all groups)."""
        _, groups, size, count = self.patterns.shape
        rows = np.maximum(self.members, 0).repeat(count)
        columns = np.arange(groups * count).reshape(groups, count).repeat(size, 0).ravel()
        shape = len(self.slots), groups * count
        return sparse_matrix(np.ravel(self.patterns), rows, columns, shape)

    def _by_datum(self, grouped: AnyArray) -> AnyArray:
        """An array (fits, groups, members, k) in the order of the data, as (fits, data, k)."""
        return grouped.reshape(len(grouped), self.members.size, grouped.shape[3])[:, self.slots]


class NoiseModel(NamedTuple):
    """The covariance C = D·R·D + P·Pᵀ of the data that are ``used``: ``sigma`` holds D, ``blocks``
    holds R, and ``shared`` holds P.
    """

    sigma: AnyArray  # (data,), and 1 where nothing was measured
    used: AnyArray  # (data,), or (fits, data) where fits differ
    blocks: tuple[Correlations, ...] = ()
    shared: SharedErrors | None = None
    # Further patterns (patterns, data). Errors and samples include them, but no fit weighs them.
    unmodelled: AnyArray = np.zeros((0, 1))

    def restricted(self, used: AnyArray) -> "NoiseModel":
        """The noise model of those of its data that are ``used``, (data,) or (fits, data)."""
        xp = namespace(self.used, used)
        used = used & xp.broadcast_to(self.used, used.shape)
        if xp is np and (used == self.used).all():
            return self
        blocks = [Correlations.of(*block[:2], xp.atleast_2d(used)) for block in self.blocks]
        return self._replace(used=used, blocks=tuple(blocks))

    def appended(self, sigma: AnyArray, used: AnyArray) -> "NoiseModel":
        """The noise model with further independent data after its own, and no unmodelled errors."""
        if shared := self.shared:
            shared = shared._replace(slots=np.r_[shared.slots, np.full(len(sigma), -1)])
        return NoiseModel(np.r_[self.sigma, sigma], np.r_[self.used, used], self.blocks, shared)

    def decorrelate(self, array: AnyArray) -> AnyArray:
        """L⁻¹·D⁻¹·array, with zeros for the data that are not used."""
        array = array * (namespace(self.used).atleast_2d(self.used) / self.sigma[None])[..., None]
        for places, _, factors in self.blocks:
            array = replaced(array, (slice(None), places), factors @ array[:, places], reuse=True)
        return array

    def whitening(self, weights: AnyArray | None = None) -> "Whitening":
        """The `Whitening` of these errors, with any ``weights`` (fits, data) that a robust loss
        puts on the decorrelated data, in iteratively reweighted least squares.
        """
        plain = Whitening(self, None if weights is None else weights**0.5)
        if self.shared is None:
            return plain
        shared = self.shared.mapped(plain.without_shared)
        factor = inverse_cholesky(shared.normal())
        shared = shared._replace(patterns=shared.patterns @ factor.swapaxes(2, 3))
        return plain._replace(shared=shared, mixing=inverse(plus_identity(factor)).swapaxes(2, 3))

    def sample(self, normal: Callable[[int], np.ndarray]) -> np.ndarray:
        """Random noise (realizations, data) with this covariance, plus the unmodelled errors.

        ``normal(n)`` gives n standard normal numbers for each realization: one for each datum, then
        one for each unmodelled pattern, then one for each shared one.
        """
        size, unmodelled = len(self.sigma), self.unmodelled
        groups, count = self.shared.patterns.shape[1::2] if self.shared else (0, 0)
        numbers = normal(size + len(unmodelled) + groups * count)
        of_data, of_unmodelled, of_shared = np.split(numbers, [size, size + len(unmodelled)], 1)
        for places, matrices, _ in self.blocks:
            of_data[:, places] = (np.linalg.cholesky(matrices) @ of_data[:, places, None])[..., 0]
        noise = self.sigma * of_data + np.einsum("kp,pd->kd", of_unmodelled, unmodelled)
        if self.shared:
            noise += self.shared.expand(of_shared.reshape(-1, groups, count, 1))[..., 0]
        return noise * self.used


class Whitening(NamedTuple):
    """A square matrix W with Wᵀ·W = C⁻¹, so that W·noise has unit covariance. For weights w,

        A = √w·L⁻¹·D⁻¹,    Q = A·P,    I + Qᵀ·Q = K·Kᵀ,    U = Q·K⁻ᵀ
        W = (I − U·(I + K⁻¹)⁻ᵀ·Uᵀ)·A,    Wᵀ·W = Aᵀ·(I − U·Uᵀ)·A

    This square root of the Woodbury identity is that of Andrews (1968).
    """

    noise: NoiseModel
    root_weights: AnyArray | None
    shared: SharedErrors | None = None  # U
    mixing: AnyArray | None = None  # (I + K⁻¹)⁻ᵀ

    def __call__(self, array: AnyArray) -> AnyArray:
        """W·array."""
        array = self.without_shared(array)
        if self.shared is None or self.mixing is None:
            return array
        return array - self.shared.expand(self.mixing @ self.shared.project(array))

    def without_shared(self, array: AnyArray) -> AnyArray:
        """A·array: whitened for σ, correlations and weights, but not for the shared errors."""
        array = self.noise.decorrelate(array)
        return array if self.root_weights is None else array * self.root_weights[..., None]

    def as_sparse(self) -> Sparse:
        """The matrix A of a single fit, as a sparse one (data, data).

        L⁻¹ is built as the identity, plus how each block differs from that.
        """
        noise, diagonal = self.noise, np.arange(len(self.noise.sigma))
        parts: list[tuple] = [(np.ones(len(diagonal)), diagonal, diagonal)]
        for places, _, factors in noise.blocks:
            size = places.shape[1]
            excess = np.ravel(factors - np.eye(size))
            parts.append((excess, places.repeat(size), places.repeat(size, 0).ravel()))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        entries = entries * np.ravel(noise.used / noise.sigma)[columns]
        entries = entries if self.root_weights is None else entries * self.root_weights[0, rows]
        return sparse_matrix(entries, rows, columns, (len(diagonal), len(diagonal)))
