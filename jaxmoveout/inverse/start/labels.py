"""Which of its two labellings an orthorhombic medium is reported in.

They are different models where δ3 is held or vs0 has a prior, so each has a fit of its own.
"""

import numpy as np

from jaxmoveout.inverse.start.pool import TIE, Pool
from jaxmoveout.inverse.start.stages import Stage, rough_stage
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.labelling import exchangeable, exchanged, is_isotropic, other_is_nearer
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.stopping import DECISIVE, Outcome, decisive


def best_labelled(trials: Trials, whole: Stage, minima: Pool, reference: Parameters) -> Pool:
    """The best fit to each row, once labelled. Relabelling it can cost it its place."""
    best = minima.chosen()
    before, best = best.cost.copy(), settled(trials, whole, best, reference)
    others = minima.of(best.row[best.cost > before + TIE])
    place = np.searchsorted(best.row, others.row)
    hopeful = (others.cost != before[place]) & (others.cost < best.cost[place] + DECISIVE / 2)
    return best.plus(settled(trials, whole, part(others, hopeful), reference)).chosen()


def settled(trials: Trials, whole: Stage, fits: Pool, reference: Parameters) -> Pool:
    """The fits, changed in place to the labelling nearest ``reference``, unless the data want the
    other. They must want it decisively, except where the reference is isotropic and names no axes.
    """
    media = exchangeable(whole.fitter.system.parameters)
    least = np.where(fits.outcome == Outcome.CONVERGED, fits.cost, np.inf)
    # Mostly one refit serves all media. If it leaves several, they are tried singly.
    wanting = _turn(trials, whole, fits, least, reference, media, np.ones(len(least), bool)) > 1
    for medium in media if wanting.any() else ():
        _turn(trials, whole, fits, least, reference, [medium], wanting)
    return fits


def _turn(
    trials: Trials,
    whole: Stage,
    best: Pool,
    least: np.ndarray,
    reference: Parameters,
    media: list[str],
    allowed: np.ndarray,
) -> np.ndarray:
    """Relabel ``best`` in place where that fits well enough. Elsewhere, count the media left."""
    parameters = whole.fitter.system.parameters
    values, turned = np.asarray(parameters.values(best.x)), np.zeros(len(least), int)
    most = least + DECISIVE
    for medium in media:
        other = exchanged(parameters, values, medium)
        nearer = other_is_nearer(reference, values, other, medium) & allowed
        values, turned = np.where(nearer[:, None], other, values), turned + nearer
        most = np.where(nearer & is_isotropic(reference, medium), least + TIE, most)
    rows = np.flatnonzero(turned)
    starts = Pool.untried(best.row[rows], np.asarray(parameters.coordinates(values[rows])))
    starts = trials.fit(rough_stage(whole.fitter), starts)
    hopeful = starts.cost < most[rows] + DECISIVE
    rows, refits = rows[hopeful], trials.finished(whole, part(starts, hopeful))
    taken = (refits.outcome == Outcome.CONVERGED) & (refits.cost <= most[rows])
    taken &= ~decisive(least[rows], refits.cost)
    for old, new in zip(best, refits, strict=True):
        old[rows[taken]] = new[taken]
    turned[rows[taken]] = 0
    return turned
