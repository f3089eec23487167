"""An ensemble's job: what all realizations share, their noise, and their inversion.

A realization is one noisy copy of the true model's data, and a chunk is a range of their numbers.
The vector x holds the free parameters, each divided by its natural scale.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import node_positions
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.numerics.arrays import ArrayLike, PyTree
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.naming import by_name, flatten, left_out
from jaxmoveout.parameters.origin import moved_origin
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.sampling import errors_at
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.minima import SearchPlan, labelled
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.fitter import Fits
from jaxmoveout.solver.marquardt import Damping
from jaxmoveout.solver.stopping import Outcome

LONGEST_SHARED_STEP = 3.0  # in natural scales: a longer first step is not taken unchecked
DRAWS_PER_STREAM = 64  # part of the meaning of a seed: changing it changes every ensemble
Draw = Callable[[jax.Array, jax.Array], ArrayLike]  # from a key and clean data to noisy data
STEPS_FROM_TRUTH, STEPS_FROM_START = 3, 60  # about how many steps a fit takes


class Job(NamedTuple):
    """All that a worker needs to draw and invert any realization of an ensemble."""

    top_down: TopDown
    start: np.ndarray  # the vector x from which every fit sets out
    # From whitened noise to the first step (free, data), if all fits start from the true model.
    first_step: np.ndarray | None
    truth: Parameters
    clean: np.ndarray  # the true model's data, with no noise
    seed: int
    draw: Draw | None


def noisy_data(job: Job, chunk: range) -> np.ndarray:
    """A chunk's noisy data (realizations, data). Realization k depends only on the seed and k."""
    noise, first = job.top_down.fitter.objective.noise, chunk.start // DRAWS_PER_STREAM
    if job.draw:
        return _drawn_by_user(job.draw, job.seed, np.where(noise.used, job.clean, np.nan), chunk)

    def normal(width: int) -> np.ndarray:
        streams = range(first, (chunk.stop - 1) // DRAWS_PER_STREAM + 1)
        generators = [np.random.default_rng([job.seed, stream]) for stream in streams]
        numbers = [generator.standard_normal((DRAWS_PER_STREAM, width)) for generator in generators]
        return np.concatenate(numbers)[chunk.start - first * DRAWS_PER_STREAM :][: len(chunk)]

    return job.clean + noise.sample(normal)


def invert_chunk(job: Job, chunk: range) -> Fits:
    """Draw and invert a chunk of realizations. The fits hold parameter values in place of x."""
    search = Multistart(noisy_data(job, chunk), np.zeros(len(chunk), np.int32))
    if job.first_step is None:
        best, _ = SearchPlan(job.top_down).run(search, job.start, job.truth)
    else:
        best = _from_truth(job, job.first_step, search)
    values = wrapped(job.truth, np.asarray(job.truth.values(best.x)))
    return Fits(values, best.cost, best.outcome, search.steps, best.present)


def _from_truth(job: Job, first_step: np.ndarray, search: Multistart) -> Candidates:
    """Fit each realization from the true model, after one linear step that all of them share.

    ``first_step`` (free, data) is (JᵀJ + λ·I)⁻¹·Jᵀ at the true model, which turns whitened noise
    into a step. A long first step may go astray. So those fits, and any that fail, start at the
    truth itself, where the solver checks each step. Fits that stop at a limit of physical rock are
    repeated with a barrier, and orthorhombic media end with their axes labelled as in the truth.
    """
    stage, whitening = Stage(job.top_down.fitter), job.top_down.fitter.objective.noise.whitening()
    step = np.einsum("kdc,fd->kf", whitening((search.observed - job.clean)[..., None]), first_step)
    short = np.abs(step).max(1) < LONGEST_SHARED_STEP
    search.steps[short] += 1
    starts = Candidates.untried(np.arange(len(step)), job.start + step * short[:, None])
    fits = search.fit(stage, starts)
    rows = np.flatnonzero(short & (fits.outcome != Outcome.CONVERGED))
    fits.replace(rows, search.fit(stage, Candidates.untried(rows, job.start + 0 * step[rows])))
    fits = search.refitted_with_barrier(stage, fits)
    return labelled(search, stage, fits, job.truth) if job.top_down.layers else fits


def _drawn_by_user(draw: Draw, seed: int, clean: np.ndarray, chunk: range) -> np.ndarray:
    """The noisy data (realizations, data) from the user's function, checked for shape and NaN.

    Realization k is ``draw(key, clean)``, with a random key from the ``seed`` and k. Data that are
    not measured are NaN in ``clean``, and zero in the result.
    """
    key, data, measured = jax.random.key(seed), jax.device_put(clean), np.isfinite(clean)
    noisy = [np.asarray(draw(jax.random.fold_in(key, k), data), float) for k in chunk]
    for k, realization in zip(chunk, noisy, strict=True):
        if realization.shape != clean.shape or not np.isfinite(realization[measured]).all():
            raise InputError(
                f"the function for the noise must return data of the shape {clean.shape} that are "
                f"finite where they are measured, and did not for realization {k}"
            )
    return np.where(measured, noisy, 0)


def plan_job(
    setup: Setup, realizations: int, seed: int, start: PyTree, draw: Draw | None
) -> tuple[Job, np.ndarray]:
    """Prepare an ensemble's `Job`, and return it with the linearized errors at the true model.

    The errors are standard deviations (free,) in the parameters' own units. ``start`` is the model
    from which fits set out, or None for the true one, and ``draw`` is any noise function of the
    user's. It raises `InputError` if the true model has no ray for some datum.
    """
    steps = STEPS_FROM_TRUTH if start is None else STEPS_FROM_START
    system, noise = setup.system.for_fits(realizations, steps), setup.objective.noise
    truth, x = system.parameters, np.asarray(system.parameters.start)
    with np.errstate(all="ignore"):
        linear, (clean,) = system.at_predicted_data(x[None], setup.observed[None])
        if (lost := (linear.status[0] != 0) & noise.used).any():
            raise InputError(
                f"the model has no ray for {lost.sum()} of the data; leave out their rows"
            )
        clean, first_step = np.where(noise.used, clean, 0), None
        linear_std = np.asarray(errors_at(system, setup.objective, x, clean, linear)[0].std)
    parameters, unbuilt = (truth, []) if start is None else _started_from(setup, start)
    if start is None and not system.large:  # or else it would be as large as a dense Jacobian
        jacobian = linear.whitened(noise.whitening())[0]
        normal = jacobian.T @ jacobian + Damping().initial * np.eye(len(x))
        first_step = np.linalg.solve(normal, jacobian.T)
    fitter = setup.fitter._replace(system=replace(system, parameters=parameters))
    top_down = TopDown.of(setup, fitter, unbuilt)
    job = Job(top_down, np.asarray(parameters.start), first_step, truth, clean, seed, draw)
    return job, linear_std


def _started_from(setup: Setup, start: PyTree) -> tuple[Parameters, list[int]]:
    """The true parameters with the free ones at a ``start``'s values, and its unbuilt bottoms.

    The true model says what is free, and at what values the rest are held. The bottoms that the
    start leaves out are given by the indices of their layers.
    """
    model, truth = setup.resolved.model, setup.parameters
    if isinstance(start, Model):
        check_model(start)
        if len(start.layers) != len(model.layers):
            raise InputError("the start and the true model must have the same number of layers")
    resolved = resolve_constraints(start, Constraints())
    start = resolved.model
    if isinstance(start, Model) and model.origin is not None and start.origin is None:
        start = moved_origin(start, model.origin)
    if isinstance(start, Model):
        start = _on_true_nodes(start, model, resolved.unbuilt)
    layout, values = flatten(start)
    given, numbers = by_name(layout.names, values), np.array(truth.numbers)
    known = {*truth.layout.names, *left_out(model)}
    for name in [name for name, value in given.items() if value and name not in known][:1]:
        raise InputError(f"the start has {name}, which the true model's kind does not")
    numbers[list(truth.free)] = [given.get(name, 0.0) for name in truth.names]
    if isinstance(start, Model):
        check_model(truth.layout.unflatten(numbers))
    return replace(truth, numbers=numbers), resolved.unbuilt


def _on_true_nodes(start: Model, truth: Model, unbuilt: list[int]) -> Model:
    """The start with each bottom resampled at the true nodes, wherever the truth has a spline.

    The layers whose indices are in ``unbuilt`` are skipped, since their bottoms come from the data.
    """
    shift = np.asarray(model_origin(truth) - model_origin(start))
    for index, (given, true) in enumerate(zip(start.layers, truth.layers, strict=True)):
        if isinstance(true.bottom, Spline) and index not in unbuilt:
            nodes = node_positions(true.bottom) + shift
            given_nodes = (
                node_positions(given.bottom) if isinstance(given.bottom, Spline) else nodes[:, :0]
            )
            if given_nodes.shape != nodes.shape or not np.allclose(given_nodes, nodes):
                depths = np.asarray(interface_depth(given.bottom, *nodes))  # type: ignore[arg-type]
                table = depths.reshape(np.asarray(true.bottom.spline).shape)
                start = start.with_layer(index, bottom=replace(true.bottom, spline=table))
    return start
