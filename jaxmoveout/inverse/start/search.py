"""The whole way from a start to the best fit that can be found, and to its rivals."""

import numpy as np

from jaxmoveout.inverse.start.extremes import without_extremes
from jaxmoveout.inverse.start.labels import best_labelled
from jaxmoveout.inverse.start.moves import relabelled, tipped
from jaxmoveout.inverse.start.pool import TIE, Pool
from jaxmoveout.inverse.start.stages import pulled_stage, rough_stage, whole_stage
from jaxmoveout.inverse.start.top_down import ATTEMPTS, STAGE_STEPS, TopDown
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.stopping import DECISIVE, Outcome, likely_cost, usual_cost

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
        best = best_labelled(trials, whole, without_extremes(trials, whole, pool), labels)
    if top_down.unbuilt and fitter.objective.loss == "squares":
        # With no start to trust, a misfit this large is more likely a false minimum than noise.
        misses = (best.outcome == Outcome.CONVERGED) & (best.cost > 4 * likely)
        best.outcome[misses] = Outcome.POOR_FIT
    return Fits(best.x, best.cost, best.outcome, trials.steps, best.present), pool


def _all_minima(top_down: TopDown, trials: Trials, pool: Pool, start: np.ndarray) -> Pool:
    """A fit that stays poor gets further attempts, until two in a row end alike."""
    fitter, best = top_down.fitter, pool.chosen()
    changed = np.ones(len(best.row), bool)
    is_rugged = top_down.split_shear or fitter.system.rays <= FEW_RAYS
    is_rugged &= fitter.objective.max_steps >= STAGE_STEPS
    for attempt in range(len(ATTEMPTS) if is_rugged else 1):
        # With S1 and S2 a false minimum can fit nearly well, so later attempts ask for more.
        bar = (usual_cost if top_down.split_shear and attempt else likely_cost)(fitter.objective)
        poor = changed & ((best.outcome != Outcome.CONVERGED) | (best.cost > bar))
        starts = part(best, np.isfinite(best.cost) & (attempt == 0))
        if poor.any():
            found = top_down.fitted(trials, best.row[poor], start, attempt)
            if top_down.split_shear and is_rugged:
                starts = starts.plus(found)
            else:
                pool = pool.plus(trials.finished(whole_stage(fitter), found))
                starts = pool.of(np.r_[starts.row, best.row[poor]]).chosen()
        if is_rugged and starts.row.size:
            pool = pool.plus(_minima_near(top_down, trials, starts, best.row[poor]))
        before, best = best, pool.chosen()
        changed = (best.cost < 0.99 * before.cost - TIE) | (best.present > before.present)
        changed |= best.outcome != Outcome.CONVERGED
    return pool


def _minima_near(top_down: TopDown, trials: Trials, starts: Pool, doubted: np.ndarray) -> Pool:
    """Those that the starts lead to, then the moves from the best, then its probes.

    Rows that are ``doubted``, since no start led straight to a good fit, get random draws too.
    """
    fitter, media = top_down.fitter, top_down.media if top_down.split_shear else []
    rough = pulled_stage(rough_stage(fitter).fitter, np.ones(len(fitter.objective.weight), bool))
    parameters = fitter.system.parameters
    found = trials.explored(rough, trials.raced(rough, starts), media, ROUNDS)
    # Another rock may be behind only for the way that it is labelled.
    best, others = found.first(), found.best(parameters, OTHER_ROCKS + 1, DECISIVE, by_rock=True)
    others = part(others, np.diff(others.row, prepend=-1) == 0)
    more = relabelled(parameters, others, media)
    if fitter.system.rays <= FEW_RAYS:
        more.append(trials.probes(rough, best))
        if len(media) > 1:
            more.append(trials.draws(rough, best.plus(others).of(doubted)))
        more += tipped(parameters, best, top_down.line)
    if more:
        found = found.plus(trials.raced(rough, joined(more), best))
        gained = best.row[found.first().cost < best.cost - TIE]
        found = found.plus(trials.explored(rough, found.of(gained), media, ROUNDS))
    finalists = found.best(parameters, FINALISTS, FINAL_WINDOW, by_rock=True)
    return trials.finished(whole_stage(fitter), finalists)
