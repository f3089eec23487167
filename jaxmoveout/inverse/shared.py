"""Errors that many data share, and that therefore do not average out.

Each is a pattern over the data, a column of P, with an unknown amplitude c of 0 ± 1:

    observed = predicted + P·c + noise

Fitting c beside the model is generalized least squares, with P·Pᵀ added to the data's covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.large import sparse_pieces, sums_over_x
from jaxmoveout.inverse.sensitivity import Feasibility
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.sparse import sparse_matrix
from jaxmoveout.solver.accumulation import SparseRows, Sums, accumulate
from jaxmoveout.solver.iteration import iterate
from jaxmoveout.solver.marquardt import Point, State, Trial, advance
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SharedFit(NamedTuple):
    x: np.ndarray
    amplitudes: np.ndarray
    cost: float
    outcome: Outcome


def shared_patterns(setup: Setup) -> "csr_array | None":
    """P (data, patterns), if any table states a shared error."""
    parts, first, count = [], 0, 0
    for one in setup.datasets if not setup.system.rebuilt else ():
        shared = one.kind.shared if one.kind and one.columns[0] == one.kind.names()[0] else None
        if shared and (found := shared(one.table)):
            sizes, places = found
            rows = first + np.arange(len(sizes)).repeat(sizes.shape[1])
            parts.append((sizes.ravel(), rows, count + places.ravel()))
            count += places.max() + 1
        first += one.observed.size
    if not parts:
        return None
    sizes, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse_matrix(sizes, rows, columns, (len(setup.observed), count))


def fit_shared(
    fitter: Fitter,
    patterns: "csr_array",
    x: np.ndarray,
    observed: np.ndarray,
    amplitudes: np.ndarray | None = None,
    spare: float = 0.0,
) -> SharedFit:
    """Levenberg-Marquardt over x and c together. Data beyond the patterns' rows share nothing.

    A share ``spare`` of the data may lose their rays on the way, and then keep their last misfits.
    """
    system, free, count = fitter.system, len(x), patterns.shape[1]
    objective = _with_amplitudes(fitter.objective, count)

    at_best = np.zeros((1, len(objective.weight)))  # each datum's misfit

    def step(state: State, _: np.ndarray) -> State:
        trial = np.asarray(state.trial)
        sums = _sums(system, fitter.objective, patterns, trial[0], observed)
        sums = sums_over_x(system, sums, trial[0, :free])
        gradient, normal, _, _, present, misfits = (array[None] for array in sums)
        admissible = system.admissible(system.parameters.all_numbers(trial[0, :free])[None])
        if (lost := state.best.present & ~present).sum() <= spare * len(observed):
            present, misfits = present | lost, np.where(lost, at_best, misfits)
        point = Point(trial, misfits.sum(1), gradient, normal, present)
        state = advance(objective, state, Trial(point, misfits, admissible))
        if np.array_equal(state.best.x, trial):
            at_best[:] = misfits
        if fitter.report:
            fitter.report(float(state.best.cost[0]))
        return state

    start = np.r_[x, np.zeros(count) if amplitudes is None else amplitudes]
    start = np.clip(start, objective.lower, objective.upper)
    fits = iterate(step, start[None], np.zeros((1, len(objective.weight))), 1, fitter.history)
    x, amplitudes = np.split(fits.x[0], [free])
    return SharedFit(x, amplitudes, float(fits.cost[0]), Outcome(fits.outcome[0]))


def with_shared_errors(
    found: Feasibility, setup: Setup, patterns: "csr_array", fit: SharedFit
) -> Feasibility:
    """With what the unknown amplitudes add to the covariance C that holds when they are known:

        C·B·S⁻¹·Bᵀ·C        B = Jᵀ·W·P        S = I + Pᵀ·W·P − Bᵀ·C·B

    J is the Jacobian over the parameters, and W holds the data's weights.
    """
    free, whole = len(fit.x), np.r_[fit.x, fit.amplitudes]
    normal = _sums(setup.system, setup.objective, patterns, whole, setup.observed).normal
    coupling = normal[:free, free:] / np.asarray(setup.parameters.scale)[:, None]
    answer = np.asarray(found.covariance) @ coupling
    sizes, axes = np.linalg.eigh(normal[free:, free:] - coupling.T @ answer)
    root = answer @ axes / np.sqrt(np.maximum(sizes, 1))
    std = np.sqrt(found.std**2 + (root**2).sum(1))
    return replace(found, std=std, covariance=found.covariance + root @ root.T)


def _with_amplitudes(objective: Objective, count: int) -> Objective:
    """They follow x, and their priors follow the data."""
    ones = np.ones(count)
    return replace(
        objective,
        weight=np.r_[objective.weight, ones],
        robust=np.r_[objective.robust, ones == 0],
        free=np.r_[objective.free, ones > 0],
        lower=np.r_[objective.lower, -np.inf * ones],
        upper=np.r_[objective.upper, np.inf * ones],
    )


def _sums(
    system: System,
    objective: Objective,
    patterns: "csr_array",
    whole: np.ndarray,
    observed: np.ndarray,
) -> Sums:
    """Over the scaled numbers and then the amplitudes, at ``whole`` = (x, c)."""
    from scipy.sparse import csr_array, hstack

    size, count = len(observed), patterns.shape[1]
    x, amplitudes = np.split(whole, [-count])
    patterns = patterns.copy()
    patterns.resize(size, count)

    def extended(piece: Callable[[], SparseRows]) -> SparseRows:
        data, values, status, jacobian = piece()
        both = csr_array(hstack([jacobian, patterns[data]]))
        return SparseRows(data, values + patterns[data] @ amplitudes, status, both)

    each, none = np.arange(count), np.zeros(count, np.int32)
    unit = sparse_matrix(np.ones(count), each, len(x) + each, (count, len(whole)))
    pieces = [partial(extended, one) for one in sparse_pieces(system, x, objective.weight > 0)]
    priors = partial(SparseRows, size + each, amplitudes, none, unit)
    return accumulate(_with_amplitudes(objective, count), [*pieces, priors], np.r_[observed, none])
