"""Rock that nobody has seen can fit noisy picks as well as the true rock does."""

import numpy as np

from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.inverse.start.stages import Stage
from jaxmoveout.inverse.start.trials import Trials
from jaxmoveout.media.roles import ANISOTROPY, DELTA, EPSILON
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.naming import role_of
from jaxmoveout.solver.stopping import Outcome, decisive

EXTREME, SURELY = 5.0, 3.0  # natural scales from the start, and standard deviations beyond that


def without_extremes(trials: Trials, whole: Stage, minima: Pool) -> Pool:
    """Less those with a surely extreme anisotropy, unless they beat all others decisively."""
    parameters = whole.fitter.system.parameters
    roles = [role_of(name) in (ANISOTROPY, DELTA, EPSILON) for name in parameters.names]
    excess = np.abs(minima.x - np.asarray(parameters.start)) * roles - EXTREME
    extreme = (excess > 0).any(1) & (minima.outcome == Outcome.CONVERGED)
    if not extreme.any():
        return minima
    normal = trials.normal(whole, part(minima, extreme)) + 1e-4 * np.eye(len(roles))
    std = np.sqrt(np.abs(np.linalg.inv(normal).diagonal(axis1=1, axis2=2)))
    extreme[extreme] = (excess[extreme] > SURELY * std).any(1)
    mild, least = (
        ~extreme & (minima.outcome == Outcome.CONVERGED),
        np.full(len(trials.steps), np.inf),
    )
    np.minimum.at(least, minima.row[mild], minima.cost[mild])
    return part(minima, ~extreme | decisive(minima.cost, least[minima.row]))
