"""What the data can resolve: the SVD of the Fréchet matrix, and linearized errors."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.inverse.problem import Problem
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.inverse.system import System, linearize_one
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.parallel import run_chunks
from jaxmoveout.parameters.naming import values_of
from jaxmoveout.solver.marquardt import Objective

MODELS_PER_CHUNK = 32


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
    return _at(
        problem._system, problem._joint, problem._objective, problem._observed, scaled, numbers
    )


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
    shared = problem._system, problem._joint, problem._objective, problem._observed, scaled
    problem._require_bottoms()
    results = dict(run_chunks(_sweep_chunk, shared, list(chunks), client))
    parts = [results[index] for index in range(len(chunks))]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(numbers)], *parts)


def _at(
    system: System, joint: System, objective: Objective, observed: Any, scaled: bool, numbers: Any
) -> Feasibility:
    parameters = replace(system.parameters, numbers=numbers)
    system, x = (
        replace(system, parameters=parameters),
        parameters.coordinates(parameters.start_values),
    )
    if system.rebuilds:
        observed = _predicted(replace(joint, parameters=parameters), x, observed)
    linear = linearize_one(system, x, observed)
    return analyze(system, replace(objective, loss="squares"), x, observed, linear, scaled)[0]


@compiled()
def _predicted(system: System, x: Array, observed: Array) -> Array:
    return system.predict(x, observed)[0]


def _sweep_chunk(shared: tuple, numbers: np.ndarray) -> Feasibility:
    return jax.tree.map(np.asarray, _over_models(*shared, numbers))


@compiled("scaled")
def _over_models(
    system: System, joint: System, objective: Objective, observed: Any, scaled: bool, numbers: Any
) -> Feasibility:
    return jax.vmap(lambda own: _at(system, joint, objective, observed, scaled, own))(numbers)
