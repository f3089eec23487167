"""Drawing noise for some realizations, and inverting them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.numerics.arrays import ArrayLike
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.search.minima import Search, labelled
from jaxmoveout.search.multistart import Multistart
from jaxmoveout.search.stages import Stage
from jaxmoveout.search.top_down import TopDown
from jaxmoveout.solver.fitter import Fits
from jaxmoveout.solver.stopping import Outcome

LONGEST_SHARED_STEP = 3.0  # in natural scales
DRAWS_PER_STREAM = 64  # part of the meaning of a seed: changing it changes every ensemble
Draw = Callable[[jax.Array, jax.Array], ArrayLike]  # from a key and clean data to noisy data


class Job(NamedTuple):
    top_down: TopDown
    start: np.ndarray
    # From whitened noise to the first step (free, data), if all fits start from the true model.
    first_step: np.ndarray | None
    truth: Parameters
    clean: np.ndarray
    seed: int
    draw: Draw | None


def noisy_data(job: Job, chunk: range) -> np.ndarray:
    """(realizations, data). Realization k depends only on the seed and k."""
    noise, first = job.top_down.fitter.objective.noise, chunk.start // DRAWS_PER_STREAM
    if job.draw:
        return _drawn_by_user(job.draw, job.seed, np.where(noise.used, job.clean, np.nan), chunk)

    def normal(width: int) -> np.ndarray:
        streams = range(first, (chunk.stop - 1) // DRAWS_PER_STREAM + 1)
        generators = [np.random.default_rng([job.seed, stream]) for stream in streams]
        numbers = [one.standard_normal((DRAWS_PER_STREAM, width)) for one in generators]
        return np.concatenate(numbers)[chunk.start - first * DRAWS_PER_STREAM :][: len(chunk)]

    return job.clean + noise.sample(normal)


def invert_chunk(job: Job, chunk: range) -> Fits:
    """The fits, with the parameters' values in place of x."""
    observed, whole = noisy_data(job, chunk), Stage(job.top_down.fitter)
    if job.first_step is None:
        multistart = Multistart(observed, np.zeros(len(chunk), np.int32))
        best, _ = Search(job.top_down).run(multistart, job.start, job.truth)
    else:
        fits = _from_truth(job, job.first_step, observed)
        multistart = Multistart(observed, fits.steps.copy())
        best = multistart.along_limits(whole, np.arange(len(chunk)), fits)
        best = labelled(multistart, whole, best, job.truth) if job.top_down.layers else best
    values = wrapped(job.truth, np.asarray(job.truth.values(best.x)))
    return Fits(values, best.cost, best.outcome, multistart.steps, best.present)


def _from_truth(job: Job, first_step: np.ndarray, observed: np.ndarray) -> Fits:
    """A long first step may go astray, so those fits, and any that fail, take it with checks."""
    fitter = job.top_down.fitter
    whitened = fitter.objective.noise.whitening()((observed - job.clean)[..., None])[..., 0]
    step = np.einsum("kd,fd->kf", whitened, first_step)
    short = np.abs(step).max(1) < LONGEST_SHARED_STEP
    fits = fitter.fit(job.start + step * short[:, None], observed)
    fits.steps[short] += 1
    rows = np.flatnonzero(short & (fits.outcome != Outcome.CONVERGED))
    fits.update(rows, fitter.fit(np.tile(job.start, (len(rows), 1)), observed[rows]), rows >= 0)
    return fits


def _drawn_by_user(draw: Draw, seed: int, clean: np.ndarray, chunk: range) -> np.ndarray:
    key, data, measured = jax.random.key(seed), jax.device_put(clean), np.isfinite(clean)
    noisy = [np.asarray(draw(jax.random.fold_in(key, k), data), float) for k in chunk]
    for k, one in zip(chunk, noisy, strict=True):
        if one.shape != clean.shape or not np.isfinite(one[measured]).all():
            raise InputError(
                f"`draw` must return data of the shape {clean.shape} that are finite where they "
                f"are measured, and did not for realization {k}"
            )
    return np.where(measured, noisy, 0)
