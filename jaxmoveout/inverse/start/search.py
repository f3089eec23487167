"""The whole way from a start to a fit: straight there, or from the top down if that fails."""

import numpy as np

from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.start.top_down import TopDown
from jaxmoveout.parameters.labelling import exchangeable, exchanged, other_is_nearer
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.stopping import Outcome, decisive, likely_cost


def search(top_down: TopDown, start: np.ndarray, observed: np.ndarray, labels: Parameters) -> Fits:
    """Fit each row of ``observed``; orthorhombic media get the labelling nearest ``labels``."""
    fitter, starts = top_down.fitter, np.tile(start, (len(observed), 1))
    likely = likely_cost(fitter.objective)
    fits = Fits.untried(starts) if top_down.unbuilt else fitter.fit(starts, observed)
    if not top_down.layers:
        return fits
    rows = np.flatnonzero((fits.outcome != Outcome.CONVERGED) | (fits.cost > likely))
    if rows.size:
        other = fitter.fit(top_down.fitted(starts[rows], observed[rows]), observed[rows])
        # A fit that has all its rays beats one that has not, whatever their costs.
        lacks, lacked = (one == Outcome.MISSING_RAYS for one in (other.outcome, fits.outcome[rows]))
        better = np.where(lacks == lacked, other.cost < fits.cost[rows] * (1 - 1e-6), lacked)
        fits.update(rows, other, better | np.isinf(fits.cost[rows]))
    settle_labels(fitter, fits, observed, labels, try_both=bool(rows.size))
    if top_down.unbuilt and fitter.objective.loss == "squares":
        # With no start to trust, a misfit this large is more likely a false minimum than noise.
        poor = (fits.outcome == Outcome.CONVERGED) & (fits.cost > 4 * likely)
        fits.outcome[poor] = Outcome.POOR_FIT
    return fits


def settle_labels(
    fitter: Fitter, fits: Fits, observed: np.ndarray, reference: Parameters, try_both: bool
) -> None:
    """Refit in the labelling nearest ``reference``, unless the data decisively want the other.

    They can, because the two are different models when δ3 is held or vs0 has a prior.
    """
    parameters = fitter.system.parameters
    media = exchangeable(parameters)
    # One refit serves all media, unless each labelling of each is to be tried.
    for group in [[medium] for medium in media] if try_both else [media]:
        values, preferred = np.asarray(parameters.values(fits.x)), np.zeros(len(fits.x), bool)
        for medium in group:
            other = exchanged(parameters, values, medium)
            nearer = other_is_nearer(reference, values, other, medium)
            values = np.where((nearer | try_both)[:, None], other, values)
            preferred |= nearer
        rows = np.flatnonzero(preferred | (try_both & (fits.cost > 1e-10)))
        refits = fitter.fit(np.asarray(parameters.coordinates(values[rows])), observed[rows])
        old = np.where(fits.outcome[rows] == Outcome.CONVERGED, fits.cost[rows], np.inf)
        taken = np.where(preferred[rows], ~decisive(old, refits.cost), decisive(refits.cost, old))
        fits.update(rows, refits, taken & (refits.outcome == Outcome.CONVERGED))
