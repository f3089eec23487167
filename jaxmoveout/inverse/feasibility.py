"""What the data can resolve: the SVD of the Fréchet matrix, and linearized errors."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.inverse.kinds import ELLIPSE
from jaxmoveout.inverse.marquardt import Goal
from jaxmoveout.inverse.naming import key, values_of
from jaxmoveout.inverse.problem import Problem
from jaxmoveout.inverse.rebuilt import RebuiltTerm
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.system import Linear, System, linearize_one
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.errors import InputError
from jaxmoveout.numerics.parallel import run_chunks

RANK_TOLERANCE = 1e-8  # of the largest singular value; exact null directions come out near 1e-15
NULL_SHARE = 1e-6  # a parameter with more than this part in a null direction is unresolved
HOPELESS = (
    100.0  # natural scales: an error this large, such as 1000 % of a velocity, is no constraint
)
MODELS_PER_CHUNK = 32

# Batched LAPACK calls can deadlock XLA's CPU thread pool, so ``vmap`` loops over this one.
_svd = jax.custom_batching.sequential_vmap(lambda m: tuple(jnp.linalg.svd(m, full_matrices=False)))


def feasibility(problem: Problem, model: Any = None, *, scaled: bool = True) -> Feasibility:
    """Linearize a problem at its own model, or at another of the same form. It vmaps over those.

    Rows of the Fréchet matrix are divided by the data's standard deviations, and columns are
    multiplied by natural scales: 10 % of a velocity or of the model's depth, 0.1 of an anisotropy
    coefficient, 0.1 radian. With ``scaled=False`` the matrix and its SVD are in km, s and degrees,
    and with the rebuilt objective that is ∂W/∂media of Grechka, Pech and Tsvankin (2002),
    equation 19. The errors are the same either way.
    """
    problem._require_bottoms()
    parameters = problem._system.parameters
    numbers = parameters.numbers if model is None else values_of(model, parameters.layout)
    return _at(problem._system, problem._joint, problem._goal, problem._observed, scaled, numbers)


def sweep(problem: Problem, models: Any, *, scaled: bool = True, client: Any = None) -> Feasibility:
    """`feasibility` for each of a list of models, in chunks on all cores or on a Dask ``client``.

    Every array of the result has a leading axis of models.
    """
    if not len(models):
        raise InputError("a sweep needs at least one model")
    layout = problem._system.parameters.layout
    numbers = np.array([values_of(model, layout, np) for model in models])
    size = min(MODELS_PER_CHUNK, len(numbers))
    chunks = np.resize(numbers, (-(-len(numbers) // size), size, numbers.shape[1]))
    shared = problem._system, problem._joint, problem._goal, problem._observed, scaled
    problem._require_bottoms()
    results = dict(run_chunks(_sweep_chunk, shared, list(chunks), client))
    parts = [results[index] for index in range(len(chunks))]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(numbers)], *parts)


def _at(
    system: System, joint: System, goal: Goal, observed: Any, scaled: bool, numbers: Any
) -> Feasibility:
    parameters = replace(system.parameters, numbers=numbers)
    system, x = (
        replace(system, parameters=parameters),
        parameters.coordinates(parameters.start_values),
    )
    if system.rebuilds:
        observed = _predicted(replace(joint, parameters=parameters), x, observed)
    linear = linearize_one(system, x, observed)
    return analyze(system, replace(goal, loss="squares"), x, observed, linear, scaled)[0]


@compiled()
def _predicted(system: System, x: Array, observed: Array) -> Array:
    return system.predict(x, observed)[0]


def _sweep_chunk(shared: tuple, numbers: np.ndarray) -> Feasibility:
    return jax.tree.map(np.asarray, _over_models(*shared, numbers))


@compiled("scaled")
def _over_models(
    system: System, joint: System, goal: Goal, observed: Any, scaled: bool, numbers: Any
) -> Feasibility:
    return jax.vmap(lambda own: _at(system, joint, goal, observed, scaled, own))(numbers)


@compiled("scaled")
def analyze(
    system: System, goal: Goal, x: Any, observed: Any, linear: Linear, scaled: bool = True
) -> tuple[Feasibility, Array]:
    """Also how each parameter answers one standard deviation of each datum, (free, data)."""
    parameters = system.parameters
    used = (goal.weight > 0) & (linear.status == 0)
    _, reweight = goal.misfits(jnp.where(used, (linear.values - observed) * goal.weight, 0))
    weight = jnp.where(used, goal.weight * jnp.sqrt(reweight), 0)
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
        ((goal.weight > 0) & ~used).sum(), parameters.names,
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
