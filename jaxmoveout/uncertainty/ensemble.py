"""Noise ensembles: one inversion for each realization, summarized beside the linearized errors."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoveout._version import __version__
from jaxmoveout.base.display import Sheet, progress_bar
from jaxmoveout.base.errors import InputError, InputWarning
from jaxmoveout.base.files import PathLike
from jaxmoveout.data.kinds import TIMES
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.inverse.lanes import FITS_PER_LANE, Fits, Solver
from jaxmoveout.inverse.problem import Problem
from jaxmoveout.inverse.svd import analyze
from jaxmoveout.inverse.system import System, linearize_one
from jaxmoveout.numerics.parallel import run_chunks
from jaxmoveout.parameters.constraints import Constraints, resolve_constraints
from jaxmoveout.parameters.naming import by_name, flatten, left_out
from jaxmoveout.parameters.origin import moved_origin
from jaxmoveout.solver.marquardt import Outcome
from jaxmoveout.uncertainty.checkpoints import Checkpoints
from jaxmoveout.uncertainty.realizations import Job, first_step, invert_chunk

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
MAX_REALIZATIONS = 100_000_000
MAX_STORED_NUMBERS = 2_000_000_000
RAYS_PER_STEP = 576  # lanes times rays: enough to vectorize, few enough to stay in cache
MOST_LANES = 96


def ensemble(
    problem: Problem,
    realizations: int = 1000,
    seed: int = 0,
    *,
    start: Any = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    client: Any = None,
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
    problem._require_bottoms()
    job, linear_std, jacobian = _plan(problem, seed, start)
    chunks = _chunks(realizations, job, chunk)
    # Functions have no lasting identity, so the Jacobian stands in for the user's own.
    store = Checkpoints(checkpoint, (job, jacobian)) if checkpoint is not None else None
    values = np.empty((realizations, len(problem.names)))
    fits = Fits(values, np.empty(realizations), *np.empty((2, realizations), np.int32))
    with progress_bar("realizations", realizations, progress) as advance:

        def keep(rows: range, part: Fits) -> None:
            for whole, piece in zip(fits, part, strict=True):
                whole[rows.start : rows.stop] = piece
            advance(len(rows))

        waiting = []
        for rows in chunks:
            if part := store and store.load(rows):
                keep(rows, part)
            else:
                waiting.append(rows)
        for index, part in run_chunks(invert_chunk, job, waiting, client):
            if store:
                store.save(waiting[index], part)
            keep(waiting[index], part)
    dataset = _labelled(problem, job, fits, linear_std)
    if store:
        dataset.attrs["job"] = store.job
    if failed := failures(dataset):
        warnings.warn(f"realizations that failed: {failed}", InputWarning, stacklevel=2)
    return dataset


def failures(dataset: "xarray.Dataset") -> dict[str, int]:
    counts = np.bincount(dataset["status"].values, minlength=len(Outcome))
    return {
        outcome.label: int(counts[outcome]) for outcome in Outcome if outcome and counts[outcome]
    }


def summarize(dataset: "xarray.Dataset") -> Sheet:
    """An ensemble's table of true values and spreads, for printing."""
    names = ("true", "mean", "std", "linear_std")
    columns = [["unresolved" if np.isinf(v) else v for v in dataset[name].values] for name in names]
    converged, total = int(dataset["converged"].values.sum()), dataset.sizes["realization"]
    notes = [
        f"{n} failed ({why}), and are not in these figures." for why, n in failures(dataset).items()
    ]
    rows = list(zip(dataset["parameter"].values.tolist(), *columns, strict=True))
    return Sheet(["parameter", *names], rows, f"Ensemble: {converged} of {total} converged", notes)


def _check_sizes(realizations: int, seed: int, chunk: int | None, free: int) -> None:
    most = min(MAX_REALIZATIONS, MAX_STORED_NUMBERS // free)
    if not 1 <= realizations <= most:
        raise InputError(f"the number of realizations must be from 1 to {most:,}")
    if not 0 <= seed < 2**63:
        raise InputError("the seed must be from 0 to 2**63 - 1")
    if chunk is not None and chunk < 1:
        raise InputError("a chunk needs at least one realization")


def _chunks(realizations: int, job: Job, size: int | None) -> list[range]:
    """Lanes stand idle as a chunk ends, so chunks are as long as leaves work for several cores."""
    if size is None:
        lanes = job.top_down.solver.lanes
        fits_per_lane = FITS_PER_LANE if job.first_step is not None else FITS_PER_LANE // 8
        count = max(
            -(-realizations // (lanes * fits_per_lane)), min(realizations // (2 * lanes), 4)
        )
        size = -(-realizations // (count + count % 2))
    return [range(k, min(k + size, realizations)) for k in range(0, realizations, size)]


def _plan(problem: Problem, seed: int, start: Any) -> tuple[Job, np.ndarray, np.ndarray]:
    system, objective, x = problem._system, problem._objective, problem._written()
    linear = linearize_one(problem._joint, x, problem._observed)
    if (lost := (np.asarray(linear.status) != 0) & (objective.weight > 0)).any():
        raise InputError(f"the model has no ray for {lost.sum()} of the data; leave out their rows")
    clean, sigma = np.where(objective.weight > 0, linear.values, 0), np.nan_to_num(problem.sigma)
    linear = linearize_one(system, x, clean) if system.rebuilds else linear
    found, gain = analyze(system, objective, x, clean, linear)
    patterns = _patterns(problem)
    correlated = np.asarray(gain) @ (patterns * objective.weight).T
    linear_std = np.sqrt(np.asarray(found.std) ** 2 + (correlated**2).sum(1))
    rays = sum(one.table.rows for one in problem._datasets)
    lanes = int(np.clip(RAYS_PER_STEP // rays, 1, MOST_LANES))
    top_down = problem._top_down(Solver(system, objective, lanes - lanes % 8 or lanes))
    if start is not None:
        system, unbuilt = _started_from(problem, start)
        x = system.parameters.coordinates(system.parameters.start_values)
        top_down = top_down._replace(
            solver=top_down.solver._replace(system=system), unbuilt=unbuilt
        )
    truth = problem._system.parameters
    job = Job(
        top_down,
        x,
        first_step(objective, linear) if start is None else None,
        truth,
        clean,
        sigma,
        patterns,
        seed,
    )
    return job, linear_std, np.asarray(linear.jacobian)


def _started_from(problem: Problem, start: Any) -> tuple[System, list[int]]:
    """The true model says what is free and what is held at what; the start gives first values."""
    system, truth = problem._system, problem._system.parameters
    if isinstance(start, Model):
        check_model(start)
        if len(start.layers) != len(problem.model.layers):
            raise InputError("the start and the true model must have the same number of layers")
    resolved = resolve_constraints(start, Constraints())
    start = resolved.model
    if isinstance(start, Model) and problem.model.origin is not None and start.origin is None:
        start = moved_origin(start, problem.model.origin)
    layout, values = flatten(start)
    given, numbers = by_name(layout.names, values), truth.numbers.copy()
    known = {*truth.layout.names, *left_out(problem.model)}
    for name in [name for name, value in given.items() if value and name not in known][:1]:
        raise InputError(f"the start has {name}, which the true model's kind does not")
    numbers[list(truth.free)] = [given.get(name, 0.0) for name in truth.names]
    if isinstance(start, Model):
        check_model(truth.layout.unflatten(numbers))
    unbuilt = [] if system.rebuilds else resolved.unbuilt
    return replace(system, parameters=replace(truth, numbers=numbers)), unbuilt


def _patterns(problem: Problem) -> np.ndarray:
    patterns, first = [np.zeros((0, len(problem._observed)))], 0
    for one in problem._datasets:
        if getattr(one.term, "kind", None) == TIMES and "time" in one.columns:
            own = problem._noise.time_patterns(one.table)  # time is the first column
            after = len(problem._observed) - first - one.table.rows
            patterns.append(np.pad(own, [(0, 0), (first, after)]))
        first += one.size
    return np.concatenate(patterns)


def _labelled(problem: Problem, job: Job, fits: Fits, linear_std: np.ndarray) -> "xarray.Dataset":
    import xarray

    converged, truth = fits.outcome == Outcome.CONVERGED, job.truth
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # too few converged for a spread
        mean = fits.x.mean(0, where=converged[:, None])
        std = fits.x.std(0, ddof=1, where=converged[:, None])
    meanings = {
        "flag_values": list(map(int, Outcome)),
        "flag_meanings": " ".join(o.label for o in Outcome),
    }
    variables: dict[str, Any] = {
        "value": (("realization", "parameter"), fits.x),
        "chi2": ("realization", fits.cost),
        "status": ("realization", fits.outcome, meanings),
        "converged": ("realization", converged),
        "steps": ("realization", fits.steps),
        "true": ("parameter", truth.start_values),
        "start": ("parameter", job.top_down.solver.system.parameters.start_values),
        "mean": ("parameter", mean),
        "std": ("parameter", np.where(np.isinf(linear_std), np.inf, std)),
        "linear_std": ("parameter", linear_std),
        "model": ("number", truth.numbers),
        "data": ("datum", np.where(job.sigma > 0, job.clean, np.nan)),
        "sigma": ("datum", problem.sigma),
    }
    for n, one in enumerate(problem._datasets, 1):
        keys = one.table.select(columns=one.term.kind.keys if hasattr(one.term, "kind") else ())
        variables |= {
            f"table{n}_{name}": (f"table{n}_row", column) for name, column in keys.items()
        }
    labels = {"parameter": list(truth.names), "number": list(truth.layout.names)}
    attributes = {"format_version": FORMAT_VERSION, "jaxmoveout": __version__, "seed": job.seed}
    return xarray.Dataset(
        variables,
        {"realization": np.arange(len(converged)), **labels},
        attributes | {"noise": problem._noise.text, "loss": problem._objective.loss},
    )
