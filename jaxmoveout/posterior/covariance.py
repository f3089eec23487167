"""Linearized errors from the SVD of the Fréchet matrix F = U·S·Vᵀ: the whitened Jacobian with
respect to parameters in their natural scales, such as 10 % of a velocity or 0.1 in ε. The
directions that the data constrain have the covariance

    V·S⁻²·Vᵀ

Along the null directions, the rows of N, only the limits of physical rock confine a model. With D
the diagonal of 1/span², for the span of each parameter's physical values, they add

    Nᵀ·(N·D·Nᵀ)⁻¹·N
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.system import System
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace
from jaxmoveout.numerics.decomposition import decompose, decompose_normal, inverse_cholesky
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.feasibility import UNCONSTRAINED_STD, Feasibility
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.normal import NormalMatrices
from jaxmoveout.solver.objective import Misfit, Objective

RANK_TOLERANCE = 1e-8  # of the largest singular value; exact null directions come out near 1e-15
MOST_FRECHET_ENTRIES = 25_000_000  # of a large system, in a matrix that is formed for its user


class NullSpace(NamedTuple):
    """The directions that the data miss, in natural scales.

    Attributes:
        constrained: Which singular vectors the data constrain. The others are the null directions.
        moves: R, such that they add the covariance RᵀR. If physics sets no limits, N itself.
        limited: Whether physics limits the parameters, as it does those of a `Model`.
        little, much: The thresholds of `hides`: 1 % and 5 % of a velocity, or 0.01 and 0.05 in ε.
        least_part: With no limits, a larger part in a null direction leaves a quantity unresolved.
    """

    constrained: AnyArray
    moves: AnyArray
    limited: bool
    little: float = 0.1
    much: float = 0.5
    least_part: float = 1e-6

    @staticmethod
    def of(parameters: Parameters, singular: AnyArray, vectors: AnyArray) -> "NullSpace":
        """The null space of a scaled Fréchet matrix, from S and Vᵀ of its SVD.

        A direction is null unless its singular value exceeds the fraction `RANK_TOLERANCE` of the
        largest and, for a `Model`, 1/`UNCONSTRAINED_STD`. For a `Model`, ``moves`` is L⁻¹·N with
        L·Lᵀ = N·D·Nᵀ.
        """
        xp, limited = namespace(singular), parameters.layout.is_earth
        least = xp.maximum(RANK_TOLERANCE * singular.max(initial=0), limited / UNCONSTRAINED_STD)
        constrained = singular > least
        rows = slice(None) if is_traced(vectors) else ~constrained
        null = vectors[rows] * ~constrained[rows, None]
        if limited:
            spanned = null / np.array([[role_of(name).span for name in parameters.names]])
            null = inverse_cholesky(spanned @ spanned.T + xp.diag(1.0 * constrained[rows])) @ null
        return NullSpace(constrained, null, limited)

    def hides(self, move: Number, std: Number, size: Number) -> AnyArray | bool:
        """Whether the null directions leave a quantity unresolved.

        For its gradient g with respect to the scaled parameters, ``size`` is |g|, and ``move`` is
        |R·g|: the standard deviation that the null directions give it. ``std`` is its whole
        standard deviation. It is unresolved if move/size exceeds ``much``; or exceeds ``little``
        while those directions give more than half its variance. With no physical limits, the test
        is move/size > ``least_part``.
        """
        if not self.limited:
            return move > self.least_part * size
        return (move > self.much * size) | ((move > self.little * size) & (2 * move**2 > std**2))


def posterior(
    system: System, objective: Objective, x: AnyArray, data: AnyArray, linear: Linear, scaled: bool
) -> tuple[Feasibility, Misfit]:
    """The linearized errors at the parameter vector x, from the SVD; and the misfit to the
    ``data``.

    ``linear`` holds the predictions and their Jacobian at x, as a batch of one fit. A large sparse
    system gets its SVD from FᵀF. Unless ``scaled``, the Fréchet matrix and the SVD that are
    reported are in the data's and the parameters' own units. The errors are the same either way.

    A pattern of error that the fit does not weigh shifts the parameters by (FᵀF)⁻¹·Fᵀ·W·pattern,
    for the whitening W. The outer product of each such shift is added to the covariance.
    """
    xp, parameters, noise = namespace(linear, objective, x), system.parameters, objective.noise
    residuals, present = objective.residuals(linear, data)
    misfit = objective.misfit(residuals, present)
    scale = parameters.axis_scale(x)
    whitening = misfit.noise.whitening(misfit.weights)
    patterns = noise.unmodelled.T[None]
    along_axes = partial(parameters.along_axes, x=x)
    if system.large and xp is np:
        projected, normal = linear.normal_equations(whitening, patterns)
        assert isinstance(normal, NormalMatrices)
        singular, vectors = decompose_normal(along_axes(along_axes(normal.matrices[0]).T))
        del normal
        formed = len(data) * len(x) <= MOST_FRECHET_ENTRIES
        frechet = (
            along_axes(linear.whitened(whitening)[0]) if formed else singular[:, None] * vectors
        )
        projected = along_axes(projected[0].T)
    else:
        frechet = along_axes(linear.whitened(whitening)[0])
        singular, vectors = decompose(frechet)
        projected = whitening(patterns)[0].T @ frechet

    null = NullSpace.of(parameters, singular, vectors)
    root = vectors * (null.constrained / xp.where(null.constrained, singular, 1))[:, None]
    if xp is not np:
        # This factor is the identity, but it has the derivative that equal singular values lack.
        left = frechet @ root.T
        root = inverse_cholesky(left.T @ left + xp.diag(1.0 * ~null.constrained)) @ root
    shifts = projected @ root.T @ root
    root = system.error_root(root, frechet, whitening, x, data)
    root = xp.vstack([root, shifts, null.moves * null.limited]) * scale[None]
    covariance = root.T @ root
    del root
    std = stated_std(parameters, xp.diag(covariance), scale, null)
    weak = vectors * ~null.constrained[:, None] if xp is not np else vectors[~null.constrained]
    resolution = xp.eye(len(x)) - weak.T @ weak
    if not scaled:
        plain = along_axes(linear.dense(present)[0]) / scale[None]
        frechet, scale = plain[system.fitted_data()], xp.ones_like(scale)
        singular, vectors = decompose(frechet)
    found = Feasibility(
        parameters.values(x), std, covariance, resolution, frechet, scale, singular, vectors,
        null.constrained.sum(), (noise.used & ~present[0]).sum(), parameters.names,
    )  # fmt: skip
    return found, misfit


def stated_std(
    parameters: Parameters, variance: AnyArray, scale: AnyArray, null: NullSpace
) -> AnyArray:
    """Each parameter's standard deviation in its own unit, or infinity if it is unresolved.

    ``variance`` and the natural ``scale`` are (free,), in the parameters' own units. A parameter is
    unresolved if the ``null`` directions move it too far, or if its standard deviation exceeds 180°
    for an azimuth, or `UNCONSTRAINED_STD` natural scales for another number of a `Model`.
    """
    xp = namespace(variance, scale)
    std = xp.where(variance == 0, 1, variance) ** 0.5  # only an unresolved one has no variance
    is_azimuth = np.array([role_of(name).is_azimuth for name in parameters.names])
    most = xp.where(
        is_azimuth, 180, (UNCONSTRAINED_STD if null.limited else np.inf) * xp.abs(scale)
    )
    hidden = null.hides(xp.sqrt((null.moves**2).sum(0)), std / xp.abs(scale), 1.0)
    return xp.where(hidden | (std > most), np.inf, std)
