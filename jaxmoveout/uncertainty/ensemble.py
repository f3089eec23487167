"""Noise ensembles: one inversion for each realization, summarized beside the linearized errors."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.inverse.setup import require_bottoms
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.numerics.parallel import Client, count_workers, run_chunks
from jaxmoveout.solver.fitter import Fits
from jaxmoveout.uncertainty.checkpoints import Checkpoints
from jaxmoveout.uncertainty.realizations import Draw, Job, invert_chunk, noisy_data, plan_job
from jaxmoveout.uncertainty.statistics import BIASED, ensemble_dataset, failures

if TYPE_CHECKING:
    import xarray

MAX_REALIZATIONS = 100_000_000
MAX_STORED_NUMBERS = 2_000_000_000  # realizations times free parameters
BATCHES_PER_CHUNK = 8
SHORTEST_CHUNK = 64  # realizations
CLUSTER_GROWTH = 16  # a cluster may grow to this many times its present workers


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
    draw: Draw | None = None,
) -> "xarray.Dataset":
    """Invert many noisy copies of a model's data, to see how far the fits scatter.

    The problem's model is the truth. Each realization adds Gaussian noise of the problem's
    covariance to the data that this model predicts, redraws the priors' centres, and is fitted. It
    depends only on the seed and its own number. Unlike linearized errors, the fits show bias, skew
    and long tails. If any fail, an `InputWarning` counts them.

    The dataset holds these variables, with the parameters in their own units:

    | Variable | Over | Holds |
    |---|---|---|
    | `value` | realization, parameter | The fitted values |
    | `chi2`, `steps` | realization | Each fit's cost, and its number of steps |
    | `status`, `converged` | realization | Its `Outcome` code, and whether it converged |
    | `true`, `start` | parameter | The true and the starting values |
    | `mean`, `std` | parameter | Statistics of the converged realizations |
    | `linear_std` | parameter | The linearized error at the true model |
    | `model`, `data`, `sigma`, `table1_x`, … | their own axes | The inputs |

    Args:
        problem: The true model with all its bottoms, the data's keys and errors, and what is free.
        realizations: The number of noisy data sets.
        seed: The seed of the noise, zero or more.
        start: A model to start every fit from, with a search as in `invert`. It gives first values
            of the free parameters only. By default fits start from the true model, with no search.
        progress: Whether to show a bar on standard error.
        checkpoint: A folder that keeps finished chunks, from which the same job carries on.
        client: A `dask.distributed` client. By default all local cores or devices work.
        chunk: The realizations in a chunk; by default it suits the workers. It does not change the
            result.
        draw: Your own noise, in place of the problem's: a function `(key, data) → noisy data`. The
            key is one of `jax.random`, and the data are as in `Problem.observed`, with the priors'
            centres last. The fits and `linear_std` still assume the problem's errors.

    Returns:
        The dataset, for `summarize`, `plot.spreads` or `write_ensemble`. Its `std` and `linear_std`
            are infinite for unresolved parameters.

    Examples:
        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        truth = jm.Model([jm.Layer(shale, jm.Plane(depth=1.0, dip=20.0))])
        keys = dict(x=0.0, y=0.0, reflector=1, mode=["P", "SV"])
        fits = jm.ensemble(jm.Problem(truth, keys, noise="tau0=1%,p=1%,w=2%"), realizations=200)
        print(jm.summarize(fits))
        ```
    """
    _check_sizes(realizations, seed, chunk, len(problem.names))
    setup = setup_of(problem)
    require_bottoms(setup.resolved)
    job, linear_std = plan_job(setup, realizations, seed, start, draw)
    # Checkpoints are named for the job. The user's `draw` is identified by the noise that it gives.
    named = job._replace(draw=None), noisy_data(job, range(SHORTEST_CHUNK if draw else 1))
    store = Checkpoints(checkpoint, named) if checkpoint is not None else None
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
        count = int(missing.sum())
        chunks = _chunks(missing, lambda: chunk or _chunk_size(count, job, client))
        for _, (rows, part) in run_chunks(_with_rows, job, chunks, client):
            if store:
                store.save(rows, part)
            keep(rows, part)
    dataset = ensemble_dataset(setup, job, fits, linear_std)
    if store:
        dataset.attrs["job"] = store.job
    if failed := failures(dataset):
        warn(f"realizations that failed: {failed}. {BIASED}")
    return dataset


def _check_sizes(realizations: int, seed: int, chunk: int | None, free: int) -> None:
    """Raise `InputError` if the number of realizations, the seed or the chunk is out of range."""
    most = min(MAX_REALIZATIONS, MAX_STORED_NUMBERS // free)
    if not 1 <= realizations <= most:
        raise InputError(f"the number of realizations must be from 1 to {most:,}")
    if not 0 <= seed < 2**63:
        raise InputError("the seed must be from 0 to 2**63 - 1")
    if chunk is not None and chunk < 1:
        raise InputError("a chunk needs at least one realization")


def _chunk_size(realizations: int, job: Job, client: Client | None) -> int:
    """How many realizations go into one chunk, such that all workers get equally many chunks.

    A batch is the fits that step together. It runs half empty as a chunk ends, so fits that share a
    first step from the true model get chunks of up to `BATCHES_PER_CHUNK` batches, and others of
    one. No chunk is shorter than a batch or `SHORTEST_CHUNK`, whichever is less. A cluster may
    grow, so its chunks are cut for more workers than it has now.
    """
    workers = count_workers(client) * (1 if client is None else CLUSTER_GROWTH)
    batch = job.top_down.fitter.system.fits_per_step
    longest = batch * (BATCHES_PER_CHUNK if job.first_step is not None else 1)
    count = workers * -(-max(realizations, 1) // (workers * longest))
    return max(-(-realizations // count), min(batch, SHORTEST_CHUNK))


def _chunks(missing: np.ndarray, size: Callable[[], int]) -> Iterator[range]:
    """Yield ranges that cover the ``missing`` realizations, each of at most ``size()``.

    Each is sized only when the workers are ready for it, since their number may change.
    """
    gaps = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist()
    for first, end in gaps:
        while first < end:
            rows = range(first, min(first + size(), end))
            yield rows
            first = rows.stop


def _with_rows(job: Job, rows: range) -> tuple[range, Fits]:
    """Invert a chunk, and return its range with the fits, since chunks may finish in any order."""
    return rows, invert_chunk(job, rows)
