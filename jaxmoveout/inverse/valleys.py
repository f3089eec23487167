"""Fits that noise has led far along a valley, to rock where linearized errors mean nothing.

At vp0 = 0.4 km/s and ε = 20, say, the valley runs along ε alone, and vp0 seems sure.
"""

from dataclasses import replace

import numpy as np

from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.result import Result
from jaxmoveout.inverse.rivals import DISTINCT
from jaxmoveout.inverse.start.extremes import EXTREME
from jaxmoveout.inverse.start.stages import PULLED, pulled_stage
from jaxmoveout.parameters.labelling import wrapped
from jaxmoveout.parameters.naming import role_of

WITHIN_REACH = 9.0  # in χ²


def widened(result: Result, fitter: Fitter, observed: np.ndarray, cost: float) -> Result:
    """With errors that reach back to milder rock, if that fits nearly as well; and a caution.

    For the change d that leads there at a price of Δχ², the covariance gains d·dᵀ/max(Δχ², 1).
    """
    parameters, found, x = fitter.system.parameters, result.feasibility, result.x[None]
    of_rock = np.array([role_of(name) in PULLED for name in parameters.names])
    distance = np.abs(result.x - np.asarray(parameters.start)) * of_rock
    if not parameters.layout.is_earth or distance.max() < EXTREME:
        return result
    stage = pulled_stage(fitter, np.ones(len(observed), bool))
    milder = stage.fitter.fit(x, stage.observed(observed[None])).x
    price = fitter.look(milder, observed[None]).best.cost[0] - cost
    values = wrapped(parameters, np.asarray(parameters.values(milder)))[0]
    change = values - np.asarray(found.values)
    if not price < WITHIN_REACH or not (np.abs(change) > DISTINCT * found.std).any():
        return result
    extra = np.outer(change, change) / max(price, 1)
    found = replace(
        found, std=np.sqrt(found.std**2 + np.diag(extra)), covariance=found.covariance + extra
    )
    worst = int(distance.argmax())
    caution = (
        f"The fit has run far along a valley, to {found.names[worst]} = {found.values[worst]:.3g}. "
        f"With {values[worst]:.3g}, χ² is only {max(price, 0):.2g} higher, so the errors are "
        "widened to reach there. A prior on a velocity or the anisotropy would hold it."
    )
    return replace(result, feasibility=found, cautions=[caution])
