"""The SVD of the Fréchet matrix at one point, and linearized errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.data.kinds import ELLIPSE
from jaxmoveout.inverse.rebuilt import RebuiltTerm
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.system import Linear, System
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.parameters.naming import key
from jaxmoveout.solver.marquardt import Objective

RANK_TOLERANCE = 1e-8  # of the largest singular value; exact null directions come out near 1e-15
NULL_SHARE = 1e-6  # a parameter with more than this part in a null direction is unresolved
HOPELESS = (
    100.0  # natural scales: an error this large, such as 1000 % of a velocity, is no constraint
)

# Batched LAPACK calls can deadlock XLA's CPU thread pool, so ``vmap`` loops over this one.
_svd = jax.custom_batching.sequential_vmap(lambda m: tuple(jnp.linalg.svd(m, full_matrices=False)))


@compiled("scaled")
def analyze(
    system: System, objective: Objective, x: Any, observed: Any, linear: Linear, scaled: bool = True
) -> tuple[Feasibility, Array]:
    """Also how each parameter answers one standard deviation of each datum, (free, data)."""
    parameters = system.parameters
    used = (objective.weight > 0) & (linear.status == 0)
    _, reweight = objective.misfits(
        jnp.where(used, (linear.values - observed) * objective.weight, 0)
    )
    weight = jnp.where(used, objective.weight * jnp.sqrt(reweight), 0)
    turn, scale = parameters.local_axes(x)
    plain = jnp.where(used[:, None], linear.jacobian, 0) @ turn
    matrix = plain * weight[:, None]
    left, singular, vectors = _decompose(matrix)
    kept = singular > RANK_TOLERANCE * singular[0]
    inverse = jnp.where(kept, 1 / jnp.where(kept, singular, 1), 0)
    gain = (vectors.T * inverse[None]) @ left.T
    if system.rebuilds:
        gain = _through_rebuilding(system, x, observed, gain, weight)
    gain = gain * scale[:, None]
    covariance = gain @ gain.T
    hopeless = HOPELESS if parameters.is_earth else np.inf
    constrained = kept & (singular > 1 / hopeless)
    resolution = (vectors.T * constrained[None]) @ vectors
    std = jnp.sqrt(jnp.diag(covariance))
    null_share = jnp.sqrt((vectors**2 * ~kept[:, None]).sum(0))
    is_azimuth = np.array([key(name).endswith("azimuth") for name in parameters.names])
    unresolved = (null_share > NULL_SHARE) | (
        std > jnp.where(is_azimuth, 180, hopeless * jnp.abs(scale))
    )
    values = parameters.values(x)
    if not scaled:
        matrix = (plain / scale[None])[_unscaled_rows(system)]
        _, singular, vectors = _decompose(matrix)
    found = Feasibility(
        values, jnp.where(unresolved, jnp.inf, std), covariance, resolution, matrix,
        scale if scaled else jnp.ones_like(scale), singular, vectors, constrained.sum(),
        ((objective.weight > 0) & ~used).sum(), parameters.names,
    )  # fmt: skip
    return found, gain


def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    rows, columns = matrix.shape
    left, singular, vectors = _svd(jnp.pad(matrix, [(0, max(columns - rows, 0)), (0, 0)]))
    return left[:rows], singular, vectors


def _through_rebuilding(
    system: System, x: Array, observed: Any, gain: Array, weight: Array
) -> Array:
    """Errors in τ0 and p reach the residuals through the interfaces, so they are correlated."""

    def residuals(data: Array) -> Array:
        return jnp.where(weight > 0, (data - system.predict(x, data)[0]) * weight, 0)

    _, pull = jax.vjp(residuals, observed)
    sigma = jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1), 0)
    return jax.vmap(pull)(gain)[0] * sigma[None]


def _unscaled_rows(system: System) -> np.ndarray:
    rows = [
        np.repeat(np.isin(term.rays.columns, (*ELLIPSE, "vnmo")), len(term.group))
        if isinstance(term, RebuiltTerm)
        else np.ones(size, bool)
        for term, size in zip(system.terms, system.sizes, strict=True)
    ]
    return np.flatnonzero(np.concatenate([*rows, np.ones(len(system.priors), bool)]))
