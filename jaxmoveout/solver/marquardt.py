"""One Levenberg-Marquardt step. Each costs a single linearization, at the trial point.

Damping is the same for every entry of x, so a direction that the data do not see does not move.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmoveout.numerics.pytree import choose, pytree, static
from jaxmoveout.numerics.tensors import solve_positive

LOSSES = ("squares", "huber", "cauchy")
# The usual constants: each keeps 95 % of the efficiency of least squares on Gaussian noise.
HUBER_CORNER, CAUCHY_WIDTH = 1.345, 2.385
FIRST_DAMPING = 0.01
RUNNING = -1


class Linear(NamedTuple):
    values: Array
    status: Array
    jacobian: Array
    admissible: Array


class Outcome(IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    STALLED = 2
    MISSING_RAYS = 3
    POOR_FIT = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")

    @property
    def advice(self) -> str:
        return (
            "",
            "it ran out of steps; raise max_steps, or hold or give priors to weak parameters",
            "every better model is unphysical or loses a ray; try another start, priors or bounds",
            "some data have no ray in the fitted model; try another start, or remove those rows",
            "no model found comes near the data; check them, their sigmas and the model's symmetry",
        )[self]


@pytree
class Objective:
    """What is minimized, apart from the data themselves."""

    weight: Any  # 1/σ for each datum, zero where it is not used
    robust: Any  # data to which the loss applies; priors stay Gaussian
    free: Any  # entries of x that may move
    lower: Any
    upper: Any
    longest_step: Any
    max_steps: Any
    loss: str = static("squares")

    def misfits(self, residuals: Array) -> tuple[Array, Array]:
        """Each datum's share of the cost, and the weight that turns squares into that loss."""
        square, size = residuals**2, jnp.abs(residuals)
        if self.loss == "squares":
            return square, jnp.ones_like(square)
        if self.loss == "huber":
            inner = jnp.minimum(size, HUBER_CORNER)
            robust = inner * (2 * size - inner), HUBER_CORNER / jnp.maximum(size, HUBER_CORNER)
        else:
            ratio = square / CAUCHY_WIDTH**2
            robust = CAUCHY_WIDTH**2 * jnp.log1p(ratio), 1 / (1 + ratio)
        return choose(self.robust, robust, (square, jnp.ones_like(square)))


class Point(NamedTuple):
    x: Array
    cost: Array
    gradient: Array  # half of it
    normal: Array
    traced: Array  # which data have a ray


class State(NamedTuple):
    best: Point
    trial: Array
    expected_gain: Array
    step_curvature: Array  # curvature along the last step: adding it to the damping halves the step
    least_gain: Array  # the smallest bound on what is left to gain from the best point
    damping: Array
    steps: Array
    outcome: Array


def begin(x: Any, data: int) -> State:
    zero = jnp.zeros(())
    best = Point(x, zero + jnp.inf, 0 * x, jnp.zeros((len(x), len(x))), jnp.zeros(data, bool))
    return State(best, x, zero, zero, zero, zero + FIRST_DAMPING, jnp.int32(0), jnp.int32(RUNNING))


def advance(objective: Objective, state: State, linear: Linear, observed: Array) -> State:
    """Judge ``state.trial``, of which ``linear`` is the linearization, and choose the next."""
    traced = (objective.weight > 0) & (linear.status == 0) & jnp.isfinite(linear.values)
    residuals = jnp.where(traced, (linear.values - observed) * objective.weight, 0)
    misfits, reweight = objective.misfits(residuals)
    root = jnp.sqrt(reweight)
    jacobian = jnp.where(traced[:, None], linear.jacobian * (objective.weight * root)[:, None], 0)
    gradient = (jacobian * (residuals * root)[:, None]).sum(0)
    trial = Point(state.trial, misfits.sum(), gradient, jacobian.T @ jacobian, traced)

    # Costs are compared on the rays that the best point has, and none of those may be lost.
    gain = state.best.cost - jnp.where(state.best.traced, misfits, 0).sum()
    sound = linear.admissible & (traced | ~state.best.traced).all() & jnp.isfinite(gradient).all()
    first = state.steps == 0
    accepted = first | (sound & (gain > 0))
    best = choose(accepted, trial, state.best)

    ratio = gain / jnp.maximum(state.expected_gain, 1e-300)
    eased = state.damping * jnp.where(first, 1, jnp.where(ratio > 0.75, 0.1, 0.5))
    damping = jnp.where(first | (ratio > 0.25), eased, state.damping + state.step_curvature / 4)
    damping = jnp.where(accepted, damping, state.damping + state.step_curvature)
    floor = 1e-6 * jnp.minimum(best.cost, 1) + 1e-14 * jnp.diag(best.normal).max() + 1e-100
    damping = jnp.maximum(damping, floor)

    step = _damped_step(objective, best, damping)
    # This bounds the Gauss-Newton gain, short of what takes moves far beyond the natural scales.
    left = -(best.gradient @ step) * jnp.maximum(damping, 1)
    least_gain = jnp.where(accepted, left, jnp.minimum(left, state.least_gain))
    length = jnp.abs(step).max()
    step = step * jnp.minimum(1, objective.longest_step / jnp.maximum(length, 1e-300))
    step_curvature = -(best.gradient @ step) / jnp.maximum(step @ step, 1e-300)
    next_trial = jnp.clip(best.x + step, objective.lower, objective.upper)
    step = next_trial - best.x
    expected_gain = -step @ (2 * best.gradient + (best.normal * step[None]).sum(1))
    # Where the last step did as predicted, a tiny next one will too, and needs no check.
    sure = (
        accepted
        & (jnp.abs(1 - ratio) < 0.3)
        & (damping < FIRST_DAMPING)
        & (length < 0.02)
        & (left < 1e-3)
    )
    unseen = jnp.where(sure, left * jnp.maximum((1 - ratio) ** 2, 0.01), least_gain)
    outcome = _outcome(objective, best, unseen, length, state.steps)
    stepped = best._replace(x=next_trial, cost=jnp.maximum(best.cost - expected_gain, 0))
    best = choose(sure & (outcome == Outcome.CONVERGED), stepped, best)
    return State(
        best,
        next_trial,
        expected_gain,
        step_curvature,
        least_gain,
        damping,
        state.steps + 1,
        outcome,
    )


def _damped_step(objective: Objective, point: Point, damping: Array) -> Array:
    pushed_out = jnp.where(
        point.gradient > 0, point.x <= objective.lower, point.x >= objective.upper
    )
    moves = objective.free & ~pushed_out
    matrix = jnp.where(moves[:, None] & moves[None], point.normal, 0)
    right = jnp.where(moves, -point.gradient, 0)
    return solve_positive(matrix + damping * jnp.eye(len(right)), right[:, None])[:, 0]


def _outcome(
    objective: Objective, best: Point, left: Array, step_length: Array, steps: Array
) -> Array:
    # A gain of 1e-6 in χ² is a thousandth of a standard deviation. Along a long, nearly flat valley
    # the bar drops step by step, at last to a tenth of one.
    patience = jnp.clip(10 ** (steps / 10 - 8), 1e-6, 1e-2)
    stalled = ~(step_length > 1e-11)
    tolerance = jnp.where(stalled, 1e-2, patience) * jnp.minimum(best.cost, 1)
    converged = left <= tolerance + 1e-11 * best.cost + 1e-14
    outcome = jnp.where(steps >= objective.max_steps, Outcome.STEP_LIMIT, RUNNING)
    outcome = jnp.where(converged, Outcome.CONVERGED, jnp.where(stalled, Outcome.STALLED, outcome))
    missing = (best.traced != (objective.weight > 0)).any() & (outcome != RUNNING)
    return jnp.where(missing, Outcome.MISSING_RAYS, outcome).astype(jnp.int32)
