"""Drawing noise for some realizations, and inverting them."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoveout.inverse.labelling import settle_labels, wrapped
from jaxmoveout.inverse.lanes import Fits
from jaxmoveout.inverse.parameters import Parameters
from jaxmoveout.inverse.search import search
from jaxmoveout.inverse.starting import Stripper, can_strip

DRAWS_PER_STREAM = 64  # part of the meaning of a seed: changing it changes every ensemble


class Job(NamedTuple):
    stripper: Stripper
    start: np.ndarray
    from_truth: bool
    truth: Parameters
    clean: np.ndarray
    sigma: np.ndarray
    patterns: np.ndarray  # (patterns, data): correlated errors, each scaled by one normal number
    seed: Any


def draw(job: Job, chunk: range) -> np.ndarray:
    """Noisy data (realizations, data). Realization k depends only on the seed and k."""
    width, first = len(job.clean) + len(job.patterns), chunk.start // DRAWS_PER_STREAM
    streams = range(first, (chunk.stop - 1) // DRAWS_PER_STREAM + 1)
    generators = [np.random.default_rng([job.seed, stream]) for stream in streams]
    normal = np.concatenate([one.standard_normal((DRAWS_PER_STREAM, width)) for one in generators])
    normal = normal[chunk.start - first * DRAWS_PER_STREAM :][: len(chunk)]
    white, weights = np.split(normal, [len(job.clean)], axis=1)
    return job.clean + job.sigma * white + np.einsum("kp,pd->kd", weights, job.patterns)


def invert_chunk(job: Job, chunk: range) -> Fits:
    """The fits, with the parameters' own values in place of x."""
    solver, observed = job.stripper.solver, draw(job, chunk)
    if job.from_truth:
        fits = solver.fit(np.tile(job.start, (len(chunk), 1)), observed)
        if can_strip(job.stripper.model):
            settle_labels(solver, fits, observed, job.truth, try_both=False)
    else:
        fits = search(job.stripper, job.start, observed, job.truth)
    return fits._replace(x=wrapped(job.truth, job.truth.values(fits.x)))
