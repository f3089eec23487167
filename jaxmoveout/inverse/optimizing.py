"""A fit by an optax optimizer, judged by the same rule as one by Levenberg-Marquardt."""

from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmoveout.base.errors import InputError
from jaxmoveout.inverse.fitting import Fitter
from jaxmoveout.inverse.system import System
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compile_once
from jaxmoveout.solver.descent import STEPS_PER_ROUND, descend, first_descent
from jaxmoveout.solver.folding import folding
from jaxmoveout.solver.iteration import Fits
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome

if TYPE_CHECKING:
    import optax

OPTIMIZER_STEPS = 20_000
# What may be left to gain in χ²: a thousandth of a standard deviation, or at the end a tenth.
DONE, GOOD_ENOUGH = 1e-6, 1e-2
ON_BOUND = 1e-4  # in natural scales


def optimize(
    fitter: Fitter, optimizer: "optax.GradientTransformation", x: np.ndarray, observed: np.ndarray
) -> Fits:
    """The best point on the optimizer's way from x."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(
            f"the optimizer must be one of optax's, such as optax.lbfgs(), not {optimizer!r}"
        )
    system, objective = fitter.system, fitter.objective
    if objective.max_steps < 1:
        raise InputError("max_steps must be at least 1")
    bounds = folding(objective.lower, objective.upper, x)
    state, found = (
        first_descent(optimizer, jnp.asarray(bounds.z(x)), x),
        fitter.look(x[None], observed[None]),
    )
    given = Partial(_cost, system, objective, observed), bounds
    present, steps = found.best.present[0], 0
    run = compile_once(partial(descend, optimizer), *given, state, present, np.int32(0))
    while True:
        count, before = min(STEPS_PER_ROUND, objective.max_steps - steps), np.asarray(state.z)
        state, costs = run(*given, state, present, np.int32(count))
        steps, x = steps + count, _onto_bounds(np.asarray(state.best), objective)
        if fitter.history is not None:
            fitter.history.extend(np.asarray(costs)[:count].tolist())
        if fitter.report:
            fitter.report(float(state.least))
        found = fitter.look(x[None], observed[None])
        if (found.best.present[0] & ~present).any():  # more data have rays, so costs start afresh
            state, present = first_descent(optimizer, bounds.z(x), x), found.best.present[0]
        left, stalled = found.least_gain[0], np.abs(state.z - before).max() < 1e-11
        if left < DONE or stalled or steps >= objective.max_steps:
            break
    outcome = Outcome.STEP_LIMIT if steps >= objective.max_steps else Outcome.STALLED
    outcome = Outcome.CONVERGED if left < GOOD_ENOUGH else outcome
    outcome = outcome if present.sum() == (objective.weight > 0).sum() else Outcome.MISSING_RAYS
    ended = x, found.best.cost[0], outcome, steps, present.sum()
    return Fits(*(np.array([one]) for one in ended))


def _cost(
    system: System, objective: Objective, observed: Array, x: Array, present: AnyArray
) -> Array:
    values, status, admissible = system.predict(x, observed)
    traced = (status == 0) & jnp.isfinite(values)
    residuals = (jnp.where(present & traced, values, observed) - observed) * objective.weight
    cost = objective.misfits(residuals)[0].sum()
    return jnp.where(admissible & (traced | ~present).all(), cost, jnp.inf)


def _onto_bounds(x: np.ndarray, objective: Objective) -> np.ndarray:
    """A folded coordinate only nears its bound."""
    x = np.where(x - objective.lower < ON_BOUND, objective.lower, x)
    return np.where(objective.upper - x < ON_BOUND, objective.upper, x)
