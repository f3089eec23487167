"""The whole way from a start to a fit: straight there, or by layer stripping if that fails."""

import numpy as np

from jaxmoveout.inverse.labelling import settle_labels
from jaxmoveout.inverse.lanes import Fits
from jaxmoveout.inverse.start.top_down import TopDown, has_layers
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.marquardt import Objective, Outcome


def search(top_down: TopDown, start: np.ndarray, observed: np.ndarray, labels: Parameters) -> Fits:
    """Fit each row of ``observed``; orthorhombic media get the labelling nearest ``labels``."""
    solver, count = top_down.solver, len(observed)
    starts, likely = np.tile(start, (count, 1)), likely_cost(solver.objective)
    if top_down.unbuilt:
        fits = Fits(starts.copy(), np.full(count, np.inf), *np.ones((2, count), np.int32))
    else:
        fits = solver.fit(starts, observed)
    if not has_layers(top_down.model):
        return fits
    rows = np.flatnonzero((fits.outcome != Outcome.CONVERGED) | (fits.cost > likely))
    if rows.size:
        other = solver.fit(top_down.fitted(starts[rows], observed[rows]), observed[rows])
        lower = other.cost < fits.cost[rows] * (1 - 1e-6)
        rank, old_rank = _rank(other.outcome), _rank(fits.outcome[rows])
        fits.update(
            rows,
            other,
            np.isinf(fits.cost[rows]) | (rank < old_rank) | ((rank == old_rank) & lower),
        )
    settle_labels(solver, fits, observed, labels, try_both=bool(rows.size))
    if top_down.unbuilt and solver.objective.loss == "squares":
        # With no start to trust, a misfit this large is more likely a false minimum than noise.
        fits.outcome[(fits.outcome == Outcome.CONVERGED) & (fits.cost > 4 * likely)] = (
            Outcome.POOR_FIT
        )
    return fits


def likely_cost(objective: Objective) -> float:
    """χ² is under this, but for about one time in ten thousand."""
    freedom = max((objective.weight > 0).sum() - len(objective.free), 1)
    return float(freedom + 4 * np.sqrt(2 * freedom) + 9)


def _rank(outcome: np.ndarray) -> np.ndarray:
    """A fit that has all its rays beats one that has not, whatever their costs."""
    return (outcome == Outcome.MISSING_RAYS).astype(int)
