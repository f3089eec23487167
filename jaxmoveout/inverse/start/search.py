"""The whole way from a start to the best fit that can be found, and to its rivals."""

import numpy as np

from jaxmoveout.inverse.start.extremes import without_extremes
from jaxmoveout.inverse.start.labels import best_labelled
from jaxmoveout.inverse.start.moves import relabelled
from jaxmoveout.inverse.start.pool import TIE, Pool
from jaxmoveout.inverse.start.stages import rough_stage, whole_stage
from jaxmoveout.inverse.start.top_down import ATTEMPTS, STAGE_STEPS, TopDown
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.stopping import DECISIVE, Outcome, likely_cost

ROUNDS = 6  # of moves from one minimum to the next
FINALISTS, FINAL_WINDOW = 6, 8.0
OTHER_ROCKS = 2
FEW_RAYS = 64  # so few are cheap to fit again from many starts


def search(
    top_down: TopDown, start: np.ndarray, observed: np.ndarray, labels: Parameters
) -> tuple[Fits, Pool]:
    """The best fit to each row of ``observed``, and all the minima that were found.

    Orthorhombic media get the labelling nearest ``labels``.
    """
    fitter, rows = top_down.fitter, np.arange(len(observed))
    trials, whole = Trials(observed, np.zeros(len(rows), np.int32)), whole_stage(fitter)
    pool = Pool.untried(rows, np.tile(start, (len(rows), 1)))
    if not top_down.unbuilt:
        pool = trials.finished(whole, pool)
    best, likely = pool, likely_cost(fitter.objective)
    if top_down.layers:
        pool = _all_minima(top_down, trials, pool, start)
        plausible = without_extremes(trials, whole, pool) if top_down.split_shear else pool
        best = best_labelled(trials, whole, plausible, labels)
    if top_down.unbuilt and fitter.objective.loss == "squares":
        # With no start to trust, a misfit this large is more likely a false minimum than noise.
        misses = (best.outcome == Outcome.CONVERGED) & (best.cost > 4 * likely)
        best.outcome[misses] = Outcome.POOR_FIT
    return Fits(best.x, best.cost, best.outcome, trials.steps, best.present), pool


def _all_minima(top_down: TopDown, trials: Trials, pool: Pool, start: np.ndarray) -> Pool:
    """A fit that stays poor gets further attempts, until two in a row end alike."""
    fitter, best = top_down.fitter, pool.chosen()
    likely, explored = likely_cost(fitter.objective), best.row
    is_rugged = top_down.split_shear or fitter.system.rays <= FEW_RAYS
    is_rugged &= fitter.objective.max_steps >= STAGE_STEPS
    changed = np.ones(len(best.row), bool)
    for attempt in range(len(ATTEMPTS) if is_rugged else 1):
        poor = best.row[changed & ((best.outcome != Outcome.CONVERGED) | (best.cost > likely))]
        if poor.size:
            pool = pool.plus(_from_top_down(top_down, trials, poor, start, attempt))
        if is_rugged and (explored := poor if attempt else explored).size:
            pool = pool.plus(_neighbours(top_down, trials, pool.of(explored)))
        before, best = best, pool.chosen()
        changed = (best.cost < 0.99 * before.cost - TIE) | (best.present > before.present)
        changed |= (best.outcome != Outcome.CONVERGED) & (attempt == 0)
    return pool


def _from_top_down(
    top_down: TopDown, trials: Trials, rows: np.ndarray, start: np.ndarray, attempt: int
) -> Pool:
    found = top_down.fitted(trials, rows, start, attempt)
    if top_down.split_shear:
        found = trials.raced(rough_stage(top_down.fitter), found)
    return _finished(top_down, trials, found)


def _neighbours(top_down: TopDown, trials: Trials, pool: Pool) -> Pool:
    """The minima that moves and probes lead to from each row's best."""
    rough, parameters = rough_stage(top_down.fitter), top_down.fitter.system.parameters
    media = top_down.media if top_down.split_shear else []
    found = trials.explored(rough, pool.best(parameters, FINALISTS, FINAL_WINDOW), media, ROUNDS)
    best = found.first()
    # Another rock may be behind only for the way that it is labelled.
    others = found.best(parameters, OTHER_ROCKS + 1, DECISIVE, by_rock=True)
    others = part(others, np.diff(others.row, prepend=-1) == 0)
    starts = relabelled(parameters, others, media)
    if top_down.fitter.system.rays <= FEW_RAYS:
        starts.append(trials.probes(rough, best))
    if starts:
        found = found.plus(trials.raced(rough, joined(starts), best))
        gained = best.row[found.first().cost < best.cost - TIE]
        found = found.plus(trials.explored(rough, found.of(gained), media, ROUNDS))
    return _finished(top_down, trials, found, pool)


def _finished(top_down: TopDown, trials: Trials, found: Pool, known: Pool | None = None) -> Pool:
    """The best few fitted to the end, unless they are ``known`` already."""
    parameters = top_down.fitter.system.parameters
    finalists = found.best(parameters, FINALISTS, FINAL_WINDOW, by_rock=True)
    if known is not None:
        same = (finalists.row[:, None] == known.row) & (finalists.cost[:, None] == known.cost)
        finalists = part(finalists, ~same.any(1))
    return trials.finished(whole_stage(top_down.fitter), finalists)
