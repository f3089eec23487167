"""Rock that nobody has seen can fit noisy picks as well as the true rock does."""

import numpy as np

from jaxmoveout.inverse.start.pool import Pool
from jaxmoveout.media.roles import ANISOTROPY, DELTA, EPSILON
from jaxmoveout.numerics.pytree import part
from jaxmoveout.parameters.naming import owner, role_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.solver.stopping import Outcome, decisive

EXTREME_RATIO = 2.0


def without_extremes(parameters: Parameters, minima: Pool) -> Pool:
    """Less those with an extreme medium, unless they beat all others decisively.

    A medium is extreme if 1 + 2c, for its anisotropy coefficients c, has grown twice as much for
    one as for another. A vertical stretch changes them all alike, and so does not count.
    """
    names, start = parameters.names, np.asarray(parameters.start_values)
    free = [k for k, name in enumerate(names) if role_of(name) in (ANISOTROPY, DELTA, EPSILON)]
    growth = (1 + 2 * np.asarray(parameters.values(minima.x))[:, free]) / (1 + 2 * start[free])
    media, extreme = np.array([owner(names[k]) for k in free]), np.zeros(len(minima.row), bool)
    for medium in set(media):
        own = growth[:, media == medium]
        extreme |= own.max(1) > EXTREME_RATIO * own.min(1)
    mild = ~extreme & (minima.outcome == Outcome.CONVERGED)
    least = np.full(minima.row.max() + 1, np.inf)
    np.minimum.at(least, minima.row[mild], minima.cost[mild])
    unrivalled = np.isinf(least[minima.row]) | decisive(minima.cost, least[minima.row])
    return part(minima, ~extreme | unrivalled)
