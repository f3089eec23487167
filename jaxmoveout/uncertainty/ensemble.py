"""Noise ensembles: one inversion for each realization, summarized beside the linearized errors."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.files import PathLike
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.inverse.setup import require_bottoms
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.numerics.parallel import Client, count_workers, run_chunks
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.uncertainty.checkpoints import Checkpoints
from jaxmoveout.uncertainty.planning import plan_job
from jaxmoveout.uncertainty.realizations import Job, invert_chunk
from jaxmoveout.uncertainty.statistics import BIASED, failures, labelled

if TYPE_CHECKING:
    import xarray

MAX_REALIZATIONS = 100_000_000
MAX_STORED_NUMBERS = 2_000_000_000
FITS_PER_LANE = 8  # in one chunk
SHORTEST_CHUNK = 64


def ensemble(
    problem: Problem,
    realizations: int = 1000,
    seed: int = 0,
    *,
    start: PyTree = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    client: Client | None = None,
    chunk: int | None = None,
) -> "xarray.Dataset":
    """Invert noisy copies of the data that the problem's model predicts.

    Each realization adds Gaussian noise of the problem's standard deviations, redraws the priors'
    centres, and depends only on the seed and its own number.

    Args:
        start: A model to start every fit from, as `invert` would. By default the true one.
        checkpoint: A folder that keeps finished chunks, from which the same job carries on.
        client: A ``dask.distributed`` client. By default all local cores or devices work.
        chunk: Realizations in a chunk. It does not change the result.

    Returns:
        ``value`` (realization, parameter); ``chi2``, ``status``, ``converged`` and ``steps``
        (realization); ``true``, ``mean``, ``std`` and ``linear_std`` (parameter), taken over the
        converged realizations and infinite where unresolved; and the inputs.
    """
    _check_sizes(realizations, seed, chunk, len(problem.names))
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    job, linear_std = plan_job(setup, realizations, seed, start)
    # The job holds a fingerprint of each of the user's functions, so it names its chunks alone.
    store = Checkpoints(checkpoint, job) if checkpoint is not None else None
    values = np.empty((realizations, len(problem.names)))
    fits = Fits(values, np.empty(realizations), *np.empty((3, realizations), np.int32))
    with progress_bar("realizations", realizations, progress) as advance:

        def keep(rows: range, part: Fits) -> None:
            for whole, piece in zip(fits, part, strict=True):
                whole[rows.start : rows.stop] = piece
            advance(len(rows))

        missing = np.ones(realizations, bool)
        for rows, part in store.finished(realizations) if store else ():
            if missing[rows.start : rows.stop].all():
                missing[rows.start : rows.stop] = False
                keep(rows, part)
        size = chunk or _chunk_size(int(missing.sum()), job, count_workers(client))
        waiting = _chunks(missing, size)
        for index, part in run_chunks(invert_chunk, job, waiting, client):
            if store:
                store.save(waiting[index], part)
            keep(waiting[index], part)
    dataset = labelled(setup, job, fits, linear_std)
    if store:
        dataset.attrs["job"] = store.job
    if failed := failures(dataset):
        warnings.warn(f"realizations that failed: {failed}. {BIASED}", InputWarning, stacklevel=2)
    return dataset


def _check_sizes(realizations: int, seed: int, chunk: int | None, free: int) -> None:
    most = min(MAX_REALIZATIONS, MAX_STORED_NUMBERS // free)
    if not 1 <= realizations <= most:
        raise InputError(f"the number of realizations must be from 1 to {most:,}")
    if not 0 <= seed < 2**63:
        raise InputError("the seed must be from 0 to 2**63 - 1")
    if chunk is not None and chunk < 1:
        raise InputError("a chunk needs at least one realization")


def _chunk_size(realizations: int, job: Job, workers: int) -> int:
    """Lanes stand idle as a chunk ends, so chunks are long, and the workers get equally many."""
    lanes = job.top_down.fitter.lanes
    longest = lanes * (FITS_PER_LANE if job.first_step is not None else 1)
    count = workers * -(-max(realizations, 1) // (workers * longest))
    return max(-(-realizations // count), min(lanes, SHORTEST_CHUNK))


def _chunks(missing: np.ndarray, size: int) -> list[range]:
    gaps = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(k, min(k + size, end)) for first, end in gaps for k in range(first, end, size)]
