"""What the data can resolve: the SVD of the Fréchet matrix, and linearized errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.data.rows import Rows
from jaxmoveout.inverse.problem import Problem, of_length, setup_of
from jaxmoveout.inverse.setup import Setup, require_bottoms
from jaxmoveout.inverse.system import MOST_DECOMPOSED, System
from jaxmoveout.inverse.terms import RayTerm
from jaxmoveout.numerics.arrays import (
    AnyArray,
    ArrayLike,
    PyTree,
    as_jax,
    is_traced,
    namespace,
    replaced,
)
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.parallel import Client, run_chunks
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.naming import values_of
from jaxmoveout.posterior.covariance import posterior
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.sampling import errors_at, require_decomposable
from jaxmoveout.solver.objective import Objective

MODELS_PER_CHUNK = 32


def feasibility(
    problem: Problem,
    model: PyTree = None,
    *,
    scaled: bool = True,
    positions: Mapping[str, ArrayLike] | None = None,
    sigma: ArrayLike | None = None,
) -> Feasibility:
    """Find what a problem's data can resolve, from the SVD of its Fréchet matrix, with no fit.

    Rows of the matrix are whitened as `Problem.residuals` are, and columns are multiplied by
    natural scales s: 10 % of a velocity or of the model's depth, 0.1 of an anisotropy coefficient,
    0.1 radian. For data d with independent errors σ, and parameters m,

        F_ij = (∂d_i/∂m_j)·s_j/σ_i,    F = U·S·Vᵀ

    A small singular value marks a combination of parameters to which the data are hardly sensitive.
    At full rank the covariance of the scaled parameters is V·S⁻²·Vᵀ. The function works under
    `jit`, `vmap` and `grad`, with respect to `model`, `positions` and `sigma`. So a survey can be
    designed by gradient.

    With more than 15,000 parameters there is no SVD, and the errors of nodes come from samples.

    Args:
        problem: A model with all its bottoms, the data's keys and errors, and what is free.
        model: Another model of the same form, at which to linearize. By default the problem's own.
            The standard deviations stay those of the problem.
        scaled: If false, the matrix and its SVD are in km, s and degrees, with no weights. With the
            rebuilt objective that is ∂W/∂media, equation 19 of Grechka, Pech and Tsvankin (2002).
            The errors are the same either way.
        positions: Other values (rows,) in km for the first table's columns of position, such as
            `dict(sx=-half, rx=half)`. Each row keeps its errors, even its part in a shared error,
            which depends on the offset. So build the problem anew after a long move.
        sigma: Standard deviations (data,) in place of `Problem.sigma`. Correlations and shared
            errors stay.

    Returns:
        The singular values and vectors, the rank and the linearized errors.

    Examples:
        P waves alone, over a dipping reflector in VTI rock.

        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        model = jm.Model([jm.Layer(shale, jm.Plane(depth=1.0, dip=20.0))])
        keys = dict(x=0.0, y=0.0, reflector=1, mode="P")
        held = jm.Constraints(fixed=["layer1.vs0"])
        found = jm.feasibility(jm.Problem(model, keys, constraints=held))
        print(found.rank, found.unresolved, found.weakest(1))
        ```
    """
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    parameters = setup.parameters
    system = _with_positions(setup, positions or {}).for_fits(1, steps=1)
    objective, noise = setup.objective, setup.objective.noise
    if sigma is not None:
        sigma = of_length(sigma, len(noise.sigma), "sigma")
        sigma = namespace(sigma).where(noise.used, sigma, 1)
        if isinstance(sigma, np.ndarray) and not (sigma > 0).all():
            raise InputError("sigma must be positive for every datum that is measured")
        objective = replace(objective, noise=noise._replace(sigma=sigma))
    numbers = parameters.numbers if model is None else values_of(model, parameters.layout)
    if (
        len(parameters.free) > MOST_DECOMPOSED
        and scaled
        and not is_traced((system, objective, numbers))
    ):
        system = replace(system, parameters=replace(parameters, numbers=numbers))
        x, squares = np.asarray(system.parameters.start), replace(objective, loss="squares")
        with np.errstate(all="ignore"):
            linear, (data,) = system.at_predicted_data(x[None], setup.observed[None])
            return errors_at(system, squares, x, data, linear)[0]
    require_decomposable(len(parameters.free))
    (found,) = _feasibility_at(system, objective, setup.observed, scaled, numbers[None])
    return as_jax(found)


def sweep(
    problem: Problem, models: Sequence[PyTree], *, scaled: bool = True, client: Client | None = None
) -> Feasibility:
    """Run `feasibility` for each of a list of models, such as one model at a range of dips.

    The work is done in chunks, on all cores or on a Dask cluster.

    Args:
        problem: The data's keys and errors, and what is free. The standard deviations are the same
            for every model, even those that `noise` gave as percentages.
        models: Models of the same form as the problem's: the same layers, symmetries and kinds of
            interface.
        scaled: As for `feasibility`.
        client: A `dask.distributed` client. By default all local cores or devices work.

    Returns:
        One result, in which every array has a leading axis of models.
    """
    if not len(models):
        raise InputError("a sweep needs at least one model")
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    require_decomposable(len(problem.names))
    numbers = np.array([values_of(model, setup.parameters.layout) for model in models])
    size = 1 if setup.system.sparse else MODELS_PER_CHUNK
    chunks = np.split(numbers, range(size, len(numbers), size))
    shared = setup.system.for_fits(len(models), steps=1), setup.objective, setup.observed, scaled
    results = dict(run_chunks(_sweep_chunk, shared, chunks, client))
    by_model = [result for index in range(len(chunks)) for result in results[index]]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *by_model)


def _with_positions(setup: Setup, positions: Mapping[str, ArrayLike]) -> System:
    """The problem's system with other ``positions``, in km, for the rows of its first table. They
    are arrays (rows,) in survey coordinates, by the name of a column such as ``sx`` or ``rz``.
    """
    rows = setup.datasets[0].source
    term, *others = setup.system.terms
    for name, values in positions.items():
        if not isinstance(rows, Rows) or not isinstance(term, RayTerm) or setup.system.rebuilds:
            raise InputError(
                "other positions need a table as the first data, and the joint objective"
            )
        known = [*rows.kind.positions, *rows.kind.depths]
        if name not in known:
            raise InputError(
                f"{name!r} is no position of {rows.kind.name}; {suggestion(name, known)}"
            )
        index, values = known.index(name), of_length(values, len(rows.route.legs), name)
        values = values - rows.origin[index % 2] * (name in rows.kind.positions)
        # The term has its rays sorted by their paths.
        count = len(values)
        rays = np.arange(count) if term.order is None else term.order[:count] % count
        term = replace(term, keys=replaced(term.keys, (index, rays), values))
    return replace(setup.system, terms=(term, *others))


def _sweep_chunk(
    shared: tuple[System, Objective, np.ndarray, bool], numbers: np.ndarray
) -> list[Feasibility]:
    """The feasibility of each model in one chunk of a sweep, as a worker computes it."""
    return _feasibility_at(*shared, numbers)


@host_or_traced("scaled")
def _feasibility_at(
    system: System, objective: Objective, observed: AnyArray, scaled: bool, numbers: AnyArray
) -> list[Feasibility]:
    """The feasibility of each of several models, given by their numbers (models, numbers).

    Each is linearized at its own predicted data, with a least-squares loss.
    """

    def system_at(numbers: AnyArray) -> System:
        return replace(system, parameters=replace(system.parameters, numbers=numbers))

    x, observed = system_at(numbers).parameters.start, observed[None].repeat(len(numbers), 0)
    squares = replace(objective, loss="squares")
    if len(numbers) == 1:  # as a sparse system's chunks are
        linear, observed = system_at(numbers[0]).at_predicted_data(x, observed)
        return [posterior(system_at(numbers[0]), squares, x[0], observed[0], linear, scaled)[0]]
    linear, observed = system_at(numbers).at_predicted_data(x, observed)
    return [
        posterior(
            system_at(row), squares, x[k], observed[k], part(linear, slice(k, k + 1)), scaled
        )[0]
        for k, row in enumerate(numbers)
    ]
