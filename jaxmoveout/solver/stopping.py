"""The state of a fit, when it ends, and why."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace
from jaxmoveout.solver.normal import Normal
from jaxmoveout.solver.objective import Objective

RUNNING = -1  # in place of an `Outcome`, for a fit that has not ended
ROUNDING = 1e-11  # the relative rounding error of a cost


class Outcome(IntEnum):
    """How a fit ended.

    A `Result` holds one as its `status`. `Problem.solve` and `ensemble` give the integer codes.

    Attributes:
        CONVERGED: A further step could gain next to nothing. That alone does not make the fit good.
        STEP_LIMIT: The fit ran out of steps.
        STALLED: It is not at a minimum, yet cannot move: every better model that it tried is
            unphysical or loses a ray.
        MISSING_RAYS: Some data have no ray in the last model, so it was fitted to the rest.
        POOR_FIT: The start had no bottoms, and the best minimum found has a χ² several times what
            noise could give. It is a false minimum, or the model cannot hold the rock.
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    MISSING_RAYS = 3
    POOR_FIT = 4

    @property
    def label(self) -> str:
        """The word that summaries and files use, such as `step-limit`."""
        return self.name.lower().replace("_", "-")

    @property
    def advice(self) -> str:
        """What went wrong and what to try, in words. It is empty for a fit that converged."""
        return (
            "",
            "it ran out of steps; raise `max_steps`, or hold or give priors to weak parameters",
            "every better model is unphysical or loses a ray; try another start, priors or bounds",
            "some data have no ray in the fitted model; try another start, or remove those rows",
            "no model found comes near the data; check them, their sigmas and the model's symmetry",
        )[self]


class Point(NamedTuple):
    """The cost at x, and its Gauss-Newton model. Each array has a first axis of fits."""

    x: AnyArray
    cost: AnyArray
    gradient: AnyArray  # Jᵀ·r after whitening, which is half the cost's gradient
    normal: Normal  # Jᵀ·J after whitening
    residuals: AnyArray  # before whitening
    present: AnyArray  # which data have a value
    rays: PyTree  # as in `Linear`


class State(NamedTuple):
    """The state of a batch of fits between steps. Each array has a first axis of fits."""

    best: Point
    trial: AnyArray  # the x to linearize at next
    steps: AnyArray
    outcome: AnyArray
    level: AnyArray  # the cost when it last changed by more than the tolerance
    since: AnyArray  # the step at which it did
    memory: PyTree  # of the method that chooses the steps


class Stopping(NamedTuple):
    """A fit has converged when its remaining gain in χ² is under a tolerance.

    Attributes:
        slack: The fraction of its cost that a fit may leave, where a rough answer will do.
        tolerance: A gain of 1e-6 is a move of a thousandth of a standard deviation.
        last_tolerance: In a slow fit, the tolerance grows to this: a tenth of a deviation.
        slow_steps: It grows over these steps.
        shortest_step: A fit whose step is shorter has stalled, unless it meets the last tolerance.
        flat_steps, flat_part: A fit whose cost is flat has stalled too: in so many steps, and in
            the next, it gains under the last tolerance and under this fraction of its remaining
            gain.
    """

    max_steps: int = 200
    slack: float = 0.0
    tolerance: float = 1e-6
    last_tolerance: float = 1e-2
    slow_steps: tuple[int, int] = (20, 60)
    shortest_step: float = 1e-11
    flat_steps: int = 10
    flat_part: float = 1e-3

    def judged(self, objective: Objective, state: State, gain: AnyArray, step: tuple) -> State:
        """The state with each fit's outcome, which is `RUNNING` if it goes on.

        ``gain`` is what the cost could still fall by. ``step`` holds the next step's length and its
        expected gain. A fit has converged if ``gain`` is under the tolerance plus ``slack`` times
        the cost. The tolerance shrinks with a cost under 1, and grows with one that is too large
        for noise. Otherwise the fit may have stalled, run out of steps, or ended with data that
        have no ray.
        """
        xp, cost, steps = namespace(gain), state.best.cost, state.steps
        # Exact data are fitted more closely. A misfit widens the errors, and the tolerance too.
        unit = xp.minimum(cost, xp.maximum(cost / highest_likely_chi2(objective.freedom), 1))
        least_gain = xp.minimum(self.last_tolerance * unit, self.flat_part * gain)
        length, expected = step
        flat = xp.abs(cost - state.level) <= least_gain
        level, since = xp.where(flat, state.level, cost), xp.where(flat, state.since, steps)
        stalled = (steps - since >= self.flat_steps) & (expected <= least_gain)
        stalled |= ~(length > self.shortest_step)
        slow = xp.where(stalled, 1, xp.interp(steps, xp.array(self.slow_steps), xp.arange(2.0)))
        tolerance = self.tolerance * (self.last_tolerance / self.tolerance) ** slow
        converged = gain <= tolerance * unit + (self.slack + ROUNDING) * cost + ROUNDING / 1000
        outcome = xp.where(steps >= self.max_steps, Outcome.STEP_LIMIT, RUNNING)
        outcome = xp.where(stalled, Outcome.STALLED, outcome)
        outcome = ended(objective, state.best, xp.where(converged, Outcome.CONVERGED, outcome))
        return state._replace(outcome=outcome, level=level, since=since)


def ended(objective: Objective, best: Point, outcome: AnyArray) -> AnyArray:
    """The ``outcome``, or `Outcome.MISSING_RAYS` where a fit ends without some of the data."""
    missing = (best.present != objective.noise.used[None]).any(1) & (outcome != RUNNING)
    return namespace(missing).where(missing, Outcome.MISSING_RAYS, outcome).astype(np.int32)


def highest_likely_chi2(freedom: AnyArray | float) -> AnyArray | float:
    """The χ² that noise alone exceeds about one time in ten thousand: n + 4·√(2·n) + 9, for n
    degrees of freedom.
    """
    return freedom + 4 * (2 * freedom) ** 0.5 + 9
