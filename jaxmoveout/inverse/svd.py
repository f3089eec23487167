"""The SVD of the Fréchet matrix at one point, and linearized errors."""

import numpy as np

from jaxmoveout.inverse.null_space import null_space, with_unresolved
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray, namespace, replaced
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.decomposition import decompose
from jaxmoveout.solver.objective import Linear, Objective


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

    With the weighted and scaled Jacobian U·S·Vᵀ, G = scale·V·S⁺·Uᵀ, and the covariance is G·Gᵀ
    plus what the `null_space` adds.
    """
    xp, parameters = namespace(x), system.parameters
    used = (objective.weight > 0) & (linear.status == 0)
    residuals = xp.where(used, (linear.values - observed) * objective.weight, 0)
    weight = xp.where(used, objective.weight * xp.sqrt(objective.misfits(residuals)[1]), 0)
    plain = parameters.along_axes(xp.where(used[:, None], linear.jacobian, 0), x)
    scale = parameters.axis_scale(x)
    matrix = plain * weight[:, None]
    left, singular, vectors = decompose(matrix)
    null = null_space(parameters, singular, vectors)
    constrained = null.constrained
    inverse = xp.where(constrained, 1 / xp.where(constrained, singular, 1), 0)
    gain = (vectors.T * inverse[None]) @ left.T
    if system.rebuilt:
        gain = _through_rebuilding(system, x, observed, gain, weight)
    gain = gain * scale[:, None]
    covariance = gain @ gain.T + null.covariance * scale[:, None] * scale[None]

    resolution = (vectors.T * constrained[None]) @ vectors
    std = with_unresolved(parameters, null, xp.sqrt(xp.diag(covariance)), scale)
    if not scaled:
        rows = system.rebuilt.is_moveout(len(plain)) if system.rebuilt else slice(None)
        matrix, scale = (plain / scale[None])[rows], xp.ones_like(scale)
        _, singular, vectors = decompose(matrix)
    found = Feasibility(
        parameters.values(x), std, covariance, resolution, matrix,
        scale, singular, vectors, constrained.sum(), ((objective.weight > 0) & ~used).sum(),
        parameters.names,
    )  # fmt: skip
    return found, gain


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
