"""How far the directions that the data miss can move a model, and what that leaves unresolved.

Only physics stops a model along such a direction. With V the null directions as rows, and D the
diagonal of 1/span² for the span of each parameter's physical values, they add the covariance

    Vᵀ·(V·D·Vᵀ)⁻¹·V = RᵀR

Everything here is in natural scales.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace
from jaxmoveout.numerics.decomposition import decompose
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.vector import Parameters

RANK_TOLERANCE = 1e-8  # of the largest singular value; exact null directions come out near 1e-15
HOPELESS = 100.0  # an error this large, such as 1000 % of a velocity, is no constraint
LITTLE, MUCH = 0.1, 0.5  # such as 1 % and 5 % of a velocity, or 0.01 and 0.05 in ε
NULL_SHARE = 1e-6  # where physics sets no limit, a larger part in a null direction is too much


class NullSpace(NamedTuple):
    constrained: AnyArray  # which of the singular vectors are not in it
    moves: AnyArray  # R; with no limits, V itself
    limited: bool

    @property
    def covariance(self) -> AnyArray:
        return self.moves.T @ self.moves * self.limited

    def hides(self, move: Number, std: Number, size: Number) -> AnyArray | bool:
        """Whether a quantity is unresolved, from the length ``size`` of its gradient g, its
        ``move`` |R·g| and its whole standard deviation.

        It is if these directions move it by much; or by more than a little, and more than the
        data's errors do.
        """
        if not self.limited:
            return move > NULL_SHARE * size
        return (move > MUCH * size) | ((move > LITTLE * size) & (2 * move**2 > std**2))


def null_space(parameters: Parameters, singular: AnyArray, vectors: AnyArray) -> NullSpace:
    """From the SVD of the weighted and scaled Jacobian. Only a `Model` has physical limits."""
    xp, limited = namespace(singular), parameters.layout.is_earth
    constrained = (singular > RANK_TOLERANCE * singular[0]) & (singular > limited / HOPELESS)
    null = vectors * ~constrained[:, None] if is_traced(vectors) else vectors[~constrained]
    if not limited or not len(null):
        return NullSpace(constrained, null, limited)
    spans = np.array([role_of(name).span for name in parameters.names])
    _, sizes, turn = decompose((null / spans[None]).T)
    real = sizes > 0.5 / spans.max()  # the others stand for the rows that were zeroed
    moves = turn @ null * xp.where(real, 1 / xp.where(real, sizes, 1), 0)[:, None]
    return NullSpace(constrained, moves, limited)


def with_unresolved(
    parameters: Parameters, null: NullSpace, std: AnyArray, scale: AnyArray
) -> AnyArray:
    """The parameters' ``std``, in their own units, made infinite where they are unresolved."""
    xp = namespace(std, scale)
    hidden = null.hides(xp.sqrt((null.moves**2).sum(0)), std / xp.abs(scale), 1.0)
    is_azimuth = np.array([role_of(name).is_azimuth for name in parameters.names])
    most = xp.where(is_azimuth, 180, (HOPELESS if null.limited else np.inf) * xp.abs(scale))
    return xp.where(hidden | (std > most), np.inf, std)
