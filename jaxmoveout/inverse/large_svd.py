"""The SVD and the errors of a large system, from the eigenvectors of its normal matrix."""

from dataclasses import replace

import numpy as np

from jaxmoveout.inverse.large import normal_equations, whole_jacobian
from jaxmoveout.inverse.null_space import null_space, with_unresolved
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.system import System
from jaxmoveout.solver.accumulation import Sums
from jaxmoveout.solver.objective import Objective

# Squaring the matrix costs half the digits, of singular values and of null directions alike.
LARGE_RANK_TOLERANCE = 1e-7
MOST_FRECHET_ENTRIES = 25_000_000


def analyze_large(
    system: System, objective: Objective, x: np.ndarray, observed: np.ndarray
) -> tuple[Feasibility, Sums]:
    """With JᵀJ = V·S²·Vᵀ for the weighted and scaled Jacobian, the covariance is

        scale·V·(S⁺)²·Vᵀ·scale

    plus what the `null_space` adds.
    """
    parameters, sums = system.parameters, normal_equations(system, objective, x, observed)
    normal = parameters.along_axes(parameters.along_axes(sums.normal, x).T, x)
    sums, scale = sums._replace(normal=np.empty((0, 0))), np.asarray(parameters.axis_scale(x))
    singular, vectors = _decompose(np.asarray(normal))
    del normal
    null = null_space(parameters, singular, vectors)
    weak = vectors[~null.constrained]
    root = vectors / np.where(null.constrained, singular, 1)[:, None]
    root[~null.constrained] = null.moves
    root *= scale
    covariance = root.T @ root
    del root
    resolution = -weak.T @ weak
    np.einsum("ii->i", resolution)[:] += 1
    std = with_unresolved(parameters, null, np.sqrt(np.diag(covariance)), scale)
    if len(observed) * len(x) <= MOST_FRECHET_ENTRIES:
        residuals = np.where(sums.present, (sums.values - observed) * objective.weight, 0)
        frechet = np.asarray(parameters.along_axes(whole_jacobian(system, objective, x), x))
        frechet *= (objective.weight * np.sqrt(objective.misfits(residuals)[1]))[:, None]
    else:
        frechet = singular[:, None] * vectors
    found = Feasibility(
        parameters.values(x), std, covariance, resolution, frechet, scale, singular, vectors,
        np.array(len(x) - len(weak)), ((objective.weight > 0) & ~sums.present).sum(),
        parameters.names,
    )  # fmt: skip
    return found, sums


def response(
    system: System, objective: Objective, x: np.ndarray, found: Feasibility, changed: np.ndarray
) -> np.ndarray:
    """How far the parameters move, to first order, if their own predictions become ``changed``."""
    sums = normal_equations(system, replace(objective, loss="squares"), x, changed)
    gradient = system.parameters.along_axes(sums.gradient, x) / found.scale
    return np.asarray(-found.covariance @ gradient)


def _decompose(normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values, zero where rounding hides them, and their vectors as rows.

    A parameter that no datum feels is a null direction of its own, and is kept out of the rest.
    """
    from scipy.linalg import eigh

    count, felt = len(normal), np.diag(normal) > 0
    if not np.isfinite(normal).all():
        return np.full(count, np.nan), np.full((count, count), np.nan)
    part = normal[np.ix_(felt, felt)].T
    squares, columns = eigh(part, overwrite_a=True, check_finite=False, driver="evd")
    singular, vectors = np.zeros(count), np.zeros((count, count))
    singular[: felt.sum()] = np.sqrt(np.maximum(squares[::-1], 0))
    vectors[: felt.sum(), felt] = columns.T[::-1]
    vectors[np.arange(felt.sum(), count), ~felt] = 1
    return np.where(singular > LARGE_RANK_TOLERANCE * singular[0], singular, 0), vectors
