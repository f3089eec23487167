"""Drawing noise for some realizations, and inverting them."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.inverse.edges import along_edges
from jaxmoveout.inverse.start.labels import settled
from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.inverse.start.search import search
from jaxmoveout.inverse.start.stages import whole_stage
from jaxmoveout.inverse.start.top_down import TopDown
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.marquardt import FIRST_DAMPING
from jaxmoveout.solver.objective import Linear, Objective
from jaxmoveout.solver.stopping import Outcome

LONGEST_SHARED_STEP = 3.0  # in natural scales
DRAWS_PER_STREAM = 64  # part of the meaning of a seed: changing it changes every ensemble


class Job(NamedTuple):
    top_down: TopDown
    start: np.ndarray
    first_step: np.ndarray | None  # (free, data), if fits start from the true model
    truth: Parameters
    clean: np.ndarray
    sigma: np.ndarray
    patterns: np.ndarray  # (patterns, data): correlated errors, each scaled by one normal number
    seed: int


def draw(job: Job, chunk: range) -> np.ndarray:
    """Noisy data (realizations, data). Realization k depends only on the seed and k."""
    width, first = len(job.clean) + len(job.patterns), chunk.start // DRAWS_PER_STREAM
    streams = range(first, (chunk.stop - 1) // DRAWS_PER_STREAM + 1)
    generators = [np.random.default_rng([job.seed, stream]) for stream in streams]
    normal = np.concatenate([one.standard_normal((DRAWS_PER_STREAM, width)) for one in generators])
    normal = normal[chunk.start - first * DRAWS_PER_STREAM :][: len(chunk)]
    white, weights = np.split(normal, [len(job.clean)], axis=1)
    return job.clean + job.sigma * white + np.einsum("kp,pd->kd", weights, job.patterns)


def first_step(objective: Objective, linear: Linear) -> np.ndarray:
    """From noise to the first step away from the true model, where all fits share one Jacobian."""
    weighted = np.nan_to_num(np.asarray(linear.jacobian)) * objective.weight[:, None]
    normal = weighted.T @ weighted + FIRST_DAMPING * np.eye(weighted.shape[1])
    return np.linalg.solve(normal, weighted.T) * objective.weight


def _from_truth(job: Job, observed: np.ndarray) -> Fits:
    """A long first step may go astray, so those fits, and any that fail, take it with checks."""
    fitter, step = job.top_down.fitter, np.einsum("kd,fd->kf", observed - job.clean, job.first_step)  # type: ignore[arg-type]
    short = np.abs(step).max(1) < LONGEST_SHARED_STEP
    fits = fitter.fit(job.start + step * short[:, None], observed)
    fits.steps[short] += 1
    rows = np.flatnonzero(short & (fits.outcome != Outcome.CONVERGED))
    fits.update(rows, fitter.fit(np.tile(job.start, (len(rows), 1)), observed[rows]), rows >= 0)
    return along_edges(fitter, fits, observed)


def invert_chunk(job: Job, chunk: range) -> Fits:
    """The fits, with the parameters' values in place of x."""
    fitter, observed = job.top_down.fitter, draw(job, chunk)
    if job.first_step is not None:
        fits = _from_truth(job, observed)
        if job.top_down.layers:
            pool = Pool(np.arange(len(chunk)), fits.x, fits.cost, fits.outcome, fits.present)
            settled(Trials(observed, fits.steps), whole_stage(fitter), pool, job.truth)
    else:
        fits, _ = search(job.top_down, job.start, observed, job.truth)
    return fits._replace(x=wrapped(job.truth, np.asarray(job.truth.values(fits.x))))
