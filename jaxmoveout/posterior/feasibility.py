"""The result of a feasibility study, and its directions in words.

A scaled parameter is divided by its natural scale, such as 10 % of a velocity or 0.1 in ε. C is the
covariance of the parameters in their own units.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxmoveout.base.display import Printable, TextTable
from jaxmoveout.media.gradient import VERTICAL_GRADIENT
from jaxmoveout.media.roles import AXIAL_P_VELOCITY, DELTA, EPSILON
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.sparse import Sparse
from jaxmoveout.parameters.naming import owner, role_of
from jaxmoveout.parameters.summary import row_groups, summary_rows

MOST_LISTED = 100  # singular values that are printed in full
UNCONSTRAINED_STD = 100.0  # natural scales: an error such as 1000 % of a velocity is no constraint
STRETCH, KZ_ETA = "vertical stretch", "trade-off between kz and eta"
_STRETCH_NOTE = (
    "All depths and vertical velocities grow together while each layer's NMO velocity and η stay. "
    "One known velocity or depth, an isotropic layer or shear waves remove it."
)


@pytree
class Feasibility(Printable):
    """What a set of data can resolve: the SVD of the Fréchet matrix, and linearized errors.

    It comes from `feasibility` or `sweep`, or with a `Result`. Printing it gives the errors, the
    singular values and the weakest directions. Arrays run over `names`, the free parameters, in
    their own units. Those of a sweep have a leading axis of models as well; `unresolved`,
    `trade_offs` and `weakest` need a single study.

    A fit of more than 5,000 parameters takes the errors of its nodes from samples. Its matrices and
    its singular values are then worked out when they are first read, for up to 15,000 parameters.

    Attributes:
        values: The parameters (free,) at which the problem was linearized.
        std: Linearized standard deviations (free,); infinite for an unresolved parameter.
        covariance: The covariance (free, free). It is meaningless in the rows and columns of
            unresolved parameters.
        resolution: The resolution matrix (free, free) of the scaled parameters. Its diagonal is 1
            for a parameter that has no part in a null direction.
        frechet: The matrix (data, free) that was decomposed. With more than 200 parameters and 25
            million entries it is never formed, and this is S·Vᵀ, which has the same SVD.
        scale: What its columns were multiplied by (free,).
        singular_values: Its singular values (free,), the largest first. In a scaled study, 1/s is
            the standard deviation along the direction of the value s, in natural scales.
        vectors: The directions (free, free), in scaled parameters: `vectors[k]` belongs to
            `singular_values[k]`.
        rank: How many directions the data constrain: their scaled singular values exceed 1e-8 of
            the largest and, for a `Model`, 0.01.
        missing: How many data have no ray, and were left out.
        names: The names of the free parameters.
    """

    values: AnyArray
    std: AnyArray
    covariance: AnyArray
    resolution: AnyArray
    frechet: AnyArray
    scale: AnyArray
    singular_values: AnyArray
    vectors: AnyArray
    rank: AnyArray
    missing: AnyArray
    names: tuple[str, ...] = static()

    @property
    def correlation(self) -> AnyArray:
        """The correlation matrix (free, free), with NaN for unresolved parameters."""
        std = jnp.where(jnp.isinf(self.std), jnp.nan, self.std)
        return self.covariance / (std[..., :, None] * std[..., None, :])

    @property
    def unresolved(self) -> list[str]:
        """The names of the parameters that the data do not determine, whose `std` is infinite."""
        return np.array(self.names)[np.isinf(self.std)].tolist()

    @property
    def trade_offs(self) -> list[str]:
        """In words, each trade-off between a layer's kz and its η that the data leave open."""
        return [words for _, words in self._trade_offs()]

    def weakest(self, count: int = 3) -> list[str]:
        """The combinations of parameters that the data constrain least, in words.

        Args:
            count: How many directions to describe.

        Returns:
            A line for each, the weakest first. It lists the direction's largest parts in scaled
                parameters, after its name if it has one, such as the vertical stretch of VTI rock.
        """
        vectors, stretch = np.asarray(self.vectors), self._stretch()
        described, traded = [], dict(self._trade_offs())
        for index, vector in list(enumerate(vectors))[::-1][:count]:
            order = np.argsort(-np.abs(vector))
            parts = [i for i in order[:6] if abs(vector[i]) > 0.15 * abs(vector[order[0]])]
            text = " ".join(
                f"{vector[i] * np.sign(vector[order[0]]):+.2f} {self.names[i]}" for i in parts
            )
            name = STRETCH if abs(vector @ stretch) > 0.95 else KZ_ETA if index in traded else ""
            described.append(f"{name}: {text}" if name else text)
        return described

    def _variances(self, gradients: Sparse) -> np.ndarray:
        """The variance j·C·j for each row j of ``gradients`` (quantities, free), which are with
        respect to the parameters in their own units.
        """
        return gradients.multiply(gradients @ self.covariance).sum(1)

    def _widened(self, factor: float, added: np.ndarray) -> "Feasibility":
        """A copy with the covariance factor²·C + addedᵀ·added, for ``added`` (rows, free)."""
        std = np.sqrt((factor * self.std) ** 2 + (added**2).sum(0))
        covariance = factor**2 * self.covariance + (added.T @ added if len(added) else 0)
        return replace(self, std=std, covariance=covariance)

    def _draws(self, count: int, seed: int) -> np.ndarray:
        """Random changes of the `values` (count, free), whose covariance is C."""
        root = self._covariance_root()
        return np.random.default_rng(seed).standard_normal((count, len(root))) @ root

    def _covariance_root(self) -> np.ndarray:
        """A square root R (rows, free) of the covariance, with C = RᵀR."""
        scale = np.abs(self.scale)
        squares, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        return (vectors * np.sqrt(np.maximum(squares, 0))) @ vectors.T * scale

    def _trade_offs(self, change: float = 0.01, correlation: float = 0.5) -> list[tuple[int, str]]:
        """The trade-offs between a layer's kz and its η, which both bend the moveout at far
        offsets.

        A kz counts if its standard deviation moves η by more than ``change``, and the size of their
        correlation exceeds ``correlation``. Each gives the index of the singular vector that
        carries most of the trade-off, and a sentence. Here η is ε − δ, in the mean over symmetry
        planes.
        """
        trade_offs, names = [], self.names
        for place in [k for k, name in enumerate(names) if role_of(name) is VERTICAL_GRADIENT]:
            roles = [
                role_of(name) if owner(name) == owner(names[place]) else None for name in names
            ]
            epsilon, delta = (
                np.array([role is wanted for role in roles]) for wanted in (EPSILON, DELTA)
            )
            of_eta = (1.0 * epsilon - delta) / max(epsilon.sum(), delta.sum(), 1) * self.scale
            spread = 1 / np.maximum(self.singular_values, 1 / UNCONSTRAINED_STD)
            kz = spread * np.asarray(self.vectors[:, place] * self.scale[place])
            eta = spread * np.dot(self.vectors, of_eta)
            if abs(kz @ eta) / np.linalg.norm(kz) > max(change, correlation * np.linalg.norm(eta)):
                words = (
                    f"{names[place]} trades off against η: eta changes by "
                    f"{0.1 * (kz @ eta) / (kz @ kz):+.2g} for 0.1/s more of kz. VSP times, or "
                    "another reflector in the same rock, tell them apart."
                )
                trade_offs.append((int(np.abs(kz * eta).argmax()), words))
        return trade_offs

    def _stretch(self) -> np.ndarray:
        """The vertical stretch as a unit vector in scaled parameters: the direction that P waves
        from the surface all but miss in VTI media. It is zero unless a vp0 and a δ are free.

        Along it, all depths and vertical velocities grow by one factor, while ε and δ change so
        that each layer's NMO velocity and η stay.
        """
        rates = [role_of(name).stretch for name in self.names]
        pairs = zip(rates, np.asarray(self.values), strict=True)
        change = np.array([rate(value) if rate else 0.0 for rate, value in pairs]) / self.scale
        applies = {AXIAL_P_VELOCITY, DELTA} <= {role_of(name) for name in self.names}
        return np.asarray(change / np.linalg.norm(change) if applies else 0 * change)

    def _sheet(self) -> TextTable:
        """The printed form: a row for each parameter, the singular values and the weakest
        directions.
        """
        if np.ndim(self.rank):
            names = [[name] for name in row_groups(self.names)]
            return TextTable(["parameter"], names, f"{len(self.rank)} studies")
        resolution = np.round(np.diag(self.resolution), 4)
        rows = summary_rows(self.names, self.values, self.std, resolution)
        singular = np.asarray(self.singular_values)
        relative = singular / (singular[0] or 1)
        weakest = self.weakest(min(max(3, len(self.names) - int(self.rank)), 8))
        listed = [f"{s:.4g}" for s in relative]
        listed = listed if len(listed) <= MOST_LISTED else [*listed[:8], "...", *listed[-8:]]
        notes = ["Singular values over the largest: " + " ".join(listed)]
        notes += ["Weakest directions, in scaled parameters:"]
        notes += [f"  {s:.2e}  {text}" for s, text in zip(relative[::-1], weakest, strict=False)]
        notes += [_STRETCH_NOTE] * any(text.startswith(STRETCH) for text in weakest)
        notes += self.trade_offs
        notes += [f"{self.missing} data have no ray, and were left out."] * bool(self.missing)
        title = f"Feasibility: rank {self.rank} of {len(self.names)} free parameters"
        return TextTable(["parameter", "value", "std", "resolution"], rows, title, notes)
