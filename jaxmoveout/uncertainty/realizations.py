"""Drawing noise for some realizations, and inverting them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.search.candidates import Candidates
from jaxmoveout.search.minima import SearchPlan, labelled
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.fitter import Fits
from jaxmoveout.solver.stopping import Outcome

LONGEST_SHARED_STEP = 3.0  # in natural scales: a longer first step is not taken unchecked
DRAWS_PER_STREAM = 64  # part of the meaning of a seed: changing it changes every ensemble
Draw = Callable[[jax.Array, jax.Array], ArrayLike]  # from a key and clean data to noisy data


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

    A long first step may go astray. So those fits, and any that fail, start at the truth itself,
    where the solver checks each step.
    """
    stage, whitening = Stage(job.top_down.fitter), job.top_down.fitter.objective.noise.whitening()
    step = np.einsum("kdc,fd->kf", whitening((search.observed - job.clean)[..., None]), first_step)
    short = np.abs(step).max(1) < LONGEST_SHARED_STEP
    search.steps[short] += 1
    starts = Candidates.untried(np.arange(len(step)), job.start + step * short[:, None])
    fits = search.fit(stage, starts)
    rows = np.flatnonzero(short & (fits.outcome != Outcome.CONVERGED))
    fits.replace(rows, search.fit(stage, Candidates.untried(rows, job.start + 0 * step[rows])))
    fits = search.along_limits(stage, fits)
    return labelled(search, stage, fits, job.truth) if job.top_down.layers else fits


def _drawn_by_user(draw: Draw, seed: int, clean: np.ndarray, chunk: range) -> np.ndarray:
    """The noisy data (realizations, data) from the user's function, checked for shape and NaN."""
    key, data, measured = jax.random.key(seed), jax.device_put(clean), np.isfinite(clean)
    noisy = [np.asarray(draw(jax.random.fold_in(key, k), data), float) for k in chunk]
    for k, realization in zip(chunk, noisy, strict=True):
        if realization.shape != clean.shape or not np.isfinite(realization[measured]).all():
            raise InputError(
                f"the function for the noise must return data of the shape {clean.shape} that are "
                f"finite where they are measured, and did not for realization {k}"
            )
    return np.where(measured, noisy, 0)
