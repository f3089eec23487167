"""What the data can resolve: the SVD of the Fréchet matrix, and linearized errors."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.inverse.large_svd import analyze_large
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.setup import require_bottoms
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray, PyTree, as_jax, is_traced
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.parallel import Client, run_chunks
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.naming import values_of
from jaxmoveout.solver.objective import Objective

MODELS_PER_CHUNK = 32


def feasibility(problem: Problem, model: PyTree = None, *, scaled: bool = True) -> Feasibility:
    """Linearize a problem at its own model, or at another of the same form. It vmaps over those.

    Rows of the Fréchet matrix are divided by the data's standard deviations, and columns are
    multiplied by natural scales: 10 % of a velocity or of the model's depth, 0.1 of an anisotropy
    coefficient, 0.1 radian. With ``scaled=False`` the matrix and its SVD are in km, s and degrees,
    and with the rebuilt objective that is ∂W/∂media of Grechka, Pech and Tsvankin (2002),
    equation 19. The errors are the same either way.
    """
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    parameters, system = setup.parameters, setup.system.for_fits(1, steps=1)
    numbers = parameters.numbers if model is None else values_of(model, parameters.layout)
    (found,) = _at(system, setup.objective, setup.observed, scaled, numbers[None])
    return as_jax(found)


def sweep(
    problem: Problem, models: Sequence[PyTree], *, scaled: bool = True, client: Client | None = None
) -> Feasibility:
    """`feasibility` for each of a list of models, in chunks on all cores or on a Dask ``client``.

    Every array of the result has a leading axis of models.
    """
    if not len(models):
        raise InputError("a sweep needs at least one model")
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    numbers = np.array([values_of(model, setup.parameters.layout) for model in models])
    chunks = np.split(numbers, range(MODELS_PER_CHUNK, len(numbers), MODELS_PER_CHUNK))
    shared = setup.system.for_fits(len(models), steps=1), setup.objective, setup.observed, scaled
    results = dict(run_chunks(_sweep_chunk, shared, chunks, client))
    found = [one for index in range(len(chunks)) for one in results[index]]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def _sweep_chunk(
    shared: tuple[System, Objective, np.ndarray, bool], numbers: np.ndarray
) -> list[Feasibility]:
    return _at(*shared, numbers)


@host_or_traced("scaled")
def _at(
    system: System, objective: Objective, observed: AnyArray, scaled: bool, numbers: AnyArray
) -> list[Feasibility]:
    """For the numbers of several models, (models, numbers)."""

    def at(numbers: AnyArray) -> System:
        return replace(system, parameters=replace(system.parameters, numbers=numbers))

    x, observed = at(numbers).parameters.start, observed[None].repeat(len(numbers), 0)
    squares = replace(objective, loss="squares")
    if system.large and scaled and not is_traced(x):
        each = zip(map(at, numbers), np.asarray(x), np.asarray(observed), strict=True)
        return [analyze_large(one, squares, point, data)[0] for one, point, data in each]
    if system.rebuilt:  # the interfaces must come from each model's own times and slopes
        observed = replace(at(numbers), rebuilt=None).linearize(x, observed).values
    linear = at(numbers).linearize(x, observed)
    return [
        analyze(at(numbers[k]), squares, x[k], observed[k], part(linear, k), scaled)[0]
        for k in range(len(numbers))
    ]
