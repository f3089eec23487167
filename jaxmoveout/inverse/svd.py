"""The SVD of the Fréchet matrix at one point, and linearized errors."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace, replaced
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.objective import Linear, Objective

RANK_TOLERANCE = 1e-8  # of the largest singular value; exact null directions come out near 1e-15
NULL_SHARE = 1e-6  # a parameter with more than this part in a null direction is unresolved
# In natural scales: an error this large, such as 1000 % of a velocity, is no constraint.
HOPELESS = 100.0

# Batched LAPACK calls can deadlock XLA's CPU thread pool, so ``vmap`` loops over this one.
_svd = jax.custom_batching.sequential_vmap(lambda m: tuple(jnp.linalg.svd(m, full_matrices=False)))


@host_or_traced("scaled")
def analyze(
    system: System,
    objective: Objective,
    x: AnyArray,
    observed: AnyArray,
    linear: Linear,
    scaled: bool = True,
) -> tuple[Feasibility, AnyArray]:
    """Also the gain G (free, data): how each parameter answers one σ of each datum.

    With the weighted and scaled Jacobian U·S·Vᵀ, G = scale·V·S⁺·Uᵀ, and the covariance is G·Gᵀ.
    """
    xp, parameters = namespace(x), system.parameters
    used = (objective.weight > 0) & (linear.status == 0)
    residuals = xp.where(used, (linear.values - observed) * objective.weight, 0)
    weight = xp.where(used, objective.weight * xp.sqrt(objective.misfits(residuals)[1]), 0)
    plain = parameters.along_axes(xp.where(used[:, None], linear.jacobian, 0), x)
    scale = parameters.axis_scale(x)
    matrix = plain * weight[:, None]
    left, singular, vectors = _decompose(matrix)
    kept = singular > RANK_TOLERANCE * singular[0]
    inverse = xp.where(kept, 1 / xp.where(kept, singular, 1), 0)
    gain = (vectors.T * inverse[None]) @ left.T
    if system.rebuilt:
        gain = _through_rebuilding(system, x, observed, gain, weight)
    gain = gain * scale[:, None]
    covariance = gain @ gain.T

    hopeless = HOPELESS if parameters.layout.is_earth else np.inf
    constrained = kept & (singular > 1 / hopeless)
    resolution = (vectors.T * constrained[None]) @ vectors
    unseen = xp.sqrt((vectors**2 * ~kept[:, None]).sum(0)) > NULL_SHARE
    std = unresolved_as_infinite(parameters, xp.sqrt(xp.diag(covariance)), scale, unseen)
    if not scaled:
        rows = system.rebuilt.is_moveout(len(plain)) if system.rebuilt else slice(None)
        matrix, scale = (plain / scale[None])[rows], xp.ones_like(scale)
        _, singular, vectors = _decompose(matrix)
    found = Feasibility(
        parameters.values(x), std, covariance, resolution, matrix,
        scale, singular, vectors, constrained.sum(), ((objective.weight > 0) & ~used).sum(),
        parameters.names,
    )  # fmt: skip
    return found, gain


def unresolved_as_infinite(
    parameters: Parameters, std: AnyArray, scale: AnyArray, unseen: AnyArray
) -> AnyArray:
    """``unseen`` are the parameters with a part in a null direction."""
    xp, hopeless = namespace(std, scale), HOPELESS if parameters.layout.is_earth else np.inf
    is_azimuth = np.array([role_of(name).is_azimuth for name in parameters.names])
    return xp.where(
        unseen | (std > xp.where(is_azimuth, 180, hopeless * xp.abs(scale))), np.inf, std
    )


def _decompose(matrix: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    rows, columns = matrix.shape
    tall = namespace(matrix).pad(matrix, [(0, max(columns - rows, 0)), (0, 0)])
    if is_traced(tall):
        left, singular, vectors = _svd(tall)
    elif np.isfinite(tall).all():
        left, singular, vectors = np.linalg.svd(tall, full_matrices=False)
    else:
        left, singular, vectors = (np.full(n, np.nan) for n in (tall.shape, columns, [columns] * 2))
    return left[:rows], singular, vectors


def _through_rebuilding(
    system: System, x: AnyArray, observed: AnyArray, gain: AnyArray, weight: AnyArray
) -> AnyArray:
    """Errors in τ0 and p reach the residuals only through the interfaces, so they are correlated.

    This is gain·∂(weighted residuals)/∂(data over σ), by one reverse pass for each parameter.
    """
    xp, picks, numbers = namespace(x), system.rebuilt, system.parameters.all_numbers(x)
    assert picks is not None
    rebuilt, each = picks.rebuilt(numbers, observed)[0][None, : len(numbers)], np.eye(len(numbers))
    parts = [term.linearize(rebuilt, each[None], system.long_job) for term in system.terms]
    by_number = xp.concatenate([one.tangents[0] for one in parts])
    zero_offset = picks.first + np.arange(3 * picks.rows)
    traced = replaced(weight, (zero_offset,), np.zeros(1))[: len(by_number)]
    by_number = xp.where(traced[:, None] > 0, by_number * traced[:, None], 0)
    by_mismatch = (gain * weight[None])[:, zero_offset[: picks.rows]] * picks.depth_gain[None]
    by_mismatch = xp.pad(by_mismatch, [(0, 0), (0, len(picks.rebuild.weight) - picks.rows)])
    cotangents = xp.hstack([gain[:, : len(by_number)] @ by_number, by_mismatch])
    sigma = xp.where(weight > 0, 1 / xp.where(weight > 0, weight, 1), 0)[zero_offset]
    through = -picks.pulled_back(numbers, observed, cotangents) * sigma[None]
    return replaced(gain * (weight > 0)[None], (..., zero_offset), through)
