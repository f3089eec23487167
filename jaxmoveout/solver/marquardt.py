"""One Levenberg-Marquardt step for fits side by side. Each costs a single linearization.

    (JᵀJ + λ·I)·step = −Jᵀr

for the weighted residuals r and their Jacobian J. The damping λ is the same for every entry of x,
so a direction that the data do not see does not move. Every array has a first axis of lanes.

A straight step climbs out of a curved valley, and shorter ones would only creep along it. So a
step that disappoints is first corrected from where it landed, back down the valley's steep sides,
and the two are judged as one.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.numerics.sparse import solve_large
from jaxmoveout.numerics.tensors import solve_each
from jaxmoveout.solver.objective import Linear, Objective
from jaxmoveout.solver.stopping import RUNNING, Outcome, judge

T = TypeVar("T")
FIRST_DAMPING = 0.01
MANY_FREE = 200


class Point(NamedTuple):
    x: AnyArray
    cost: AnyArray
    gradient: AnyArray  # Jᵀr, which is half the cost's
    normal: AnyArray  # JᵀJ
    present: AnyArray  # which data have a value


class Trial(NamedTuple):
    point: Point
    misfits: AnyArray  # each datum's share of the cost
    admissible: AnyArray


class State(NamedTuple):
    best: Point
    trial: AnyArray
    expected_gain: AnyArray
    step_curvature: AnyArray  # along the last step: adding it to the damping halves the step
    least_gain: AnyArray  # the smallest bound on what is left to gain from the best point
    damping: AnyArray
    correcting: AnyArray  # whether the trial is a correction to the last one
    steps: AnyArray
    outcome: AnyArray


def begin(x: AnyArray, data: int) -> State:
    xp, (lanes, free) = namespace(x), x.shape
    zero, none = xp.zeros(lanes), xp.zeros(lanes, np.int32)
    best = Point(
        x, zero + np.inf, 0 * x, xp.zeros((lanes, free, free)), xp.zeros((lanes, data), bool)
    )
    return State(best, x, zero, zero, zero, zero + FIRST_DAMPING, none > 0, none, none + RUNNING)


def advance(objective: Objective, state: State, tried: Trial) -> State:
    """Judge what was found at ``state.trial``, and choose the next."""
    xp, (trial, misfits, admissible) = namespace(objective, state, tried), tried

    # A start is taken as it is, but one that is not admissible has no data to its credit.
    trial = trial._replace(present=trial.present & admissible[:, None])
    # Costs are compared on the data that the best point has, and none of those may be lost.
    gain = state.best.cost - xp.where(state.best.present, misfits, 0).sum(1)
    sound = (trial.present | ~state.best.present).all(1) & xp.isfinite(trial.gradient).all(1)
    usable = admissible & sound & (state.steps > 0)
    ratio = gain / xp.maximum(state.expected_gain, 1e-300)
    bent = usable & ~state.correcting & (ratio < 0.5) & (ratio > -1e5)
    bent &= state.steps < objective.max_steps
    accepted = (state.steps == 0) | (usable & ~bent & (gain > 0))
    best = _by_lane(accepted, trial, state.best)
    damping = _next_damping(state, best, accepted, ratio)

    # A correction is damped enough to make little way along the valley.
    across = state.damping + 3 * state.step_curvature
    step = _damped_step(objective, *_by_lane(bent, (trial, across), (best, damping)))
    corrected = state._replace(
        trial=_within(objective, trial.x + step), correcting=bent, steps=state.steps + 1
    )
    # This bounds the Gauss-Newton gain, short of what takes moves far beyond the natural scales.
    left = -_dot(best.gradient, step) * xp.maximum(damping, 1)
    least_gain = xp.where(accepted, left, xp.minimum(left, state.least_gain))
    length = xp.abs(step).max(1)
    step = step * xp.minimum(1, objective.longest_step / xp.maximum(length, 1e-300))[:, None]
    curvature = -_dot(best.gradient, step) / xp.maximum(_dot(step, step), 1e-300)
    x = _within(objective, best.x + step)
    step = x - best.x
    expected_gain = -_dot(step, 2 * best.gradient + (best.normal @ step[..., None])[..., 0])

    # Where the last step did as predicted, a tiny next one will too, and needs no check.
    sure = accepted & ~state.correcting & (abs(1 - ratio) < 0.3) & (damping < FIRST_DAMPING)
    sure &= (length < 0.02) & (left < 1e-3)
    unseen = xp.where(sure, left * xp.maximum((1 - ratio) ** 2, 0.01), least_gain)
    # A rough fit does not wait to learn whether a short step was the damping's doing.
    unseen = xp.where(
        (state.steps > 4) & (4 * expected_gain < objective.slack * best.cost), 0, unseen
    )
    complete = (best.present == (objective.weight > 0)[None]).all(1)
    outcome = judge(objective, best.cost, unseen, length, state.steps, complete)
    stepped = x, xp.maximum(best.cost - expected_gain, 0)
    last, cost = _by_lane(sure & (outcome == Outcome.CONVERGED), stepped, (best.x, best.cost))
    best = best._replace(x=last, cost=cost)
    onward = State(
        best, x, expected_gain, curvature, least_gain, damping, bent, state.steps + 1, outcome
    )
    return _by_lane(bent, corrected, onward)


def dense_trial(objective: Objective, x: AnyArray, linear: Linear, observed: AnyArray) -> Trial:
    """From the whole Jacobian at x."""
    xp, weight = namespace(objective, linear, observed), objective.weight[None]
    present = (weight > 0) & (linear.status == 0) & xp.isfinite(linear.values)
    residuals = xp.where(present, (linear.values - observed) * weight, 0)
    misfits, reweight = objective.misfits(residuals)
    root = xp.sqrt(reweight)
    jacobian = linear.jacobian * (weight * root)[..., None]
    if xp is not np or not present.all():
        jacobian = xp.where(present[..., None], jacobian, 0)
    gradient = ((residuals * root)[:, None] @ jacobian)[:, 0]
    point = Point(x, misfits.sum(1), gradient, jacobian.swapaxes(1, 2) @ jacobian, present)
    return Trial(point, misfits, linear.admissible)


def _next_damping(state: State, best: Point, accepted: AnyArray, ratio: AnyArray) -> AnyArray:
    """``ratio`` is the last step's gain over what was expected of it."""
    xp, first = namespace(state, best), state.steps == 0
    eased = state.damping * xp.where(first, 1, xp.where(ratio > 0.75, 0.1, 0.5))
    damping = xp.where(first | (ratio > 0.25), eased, state.damping + state.step_curvature / 4)
    damping = xp.where(accepted, damping, state.damping + state.step_curvature)
    largest = best.normal.diagonal(axis1=1, axis2=2).max(1)
    return xp.maximum(damping, 1e-6 * xp.minimum(best.cost, 1) + 1e-14 * largest + 1e-100)


def _damped_step(objective: Objective, point: Point, damping: AnyArray) -> AnyArray:
    xp = namespace(objective, point)
    on_lower, on_upper = point.x <= objective.lower[None], point.x >= objective.upper[None]
    moves = objective.free[None] & ~xp.where(point.gradient > 0, on_lower, on_upper)
    matrix = point.normal
    if xp is np and moves.shape[1] > MANY_FREE:
        return np.array(list(map(solve_large, matrix, damping, -point.gradient, moves)))
    if xp is not np or not moves.all():
        matrix = xp.where(moves[:, :, None] & moves[:, None], matrix, 0)
    return solve_each(matrix, damping, xp.where(moves, -point.gradient, 0))


def _within(objective: Objective, x: AnyArray) -> AnyArray:
    return namespace(objective, x).clip(x, objective.lower[None], objective.upper[None])


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a * b).sum(1)


def _by_lane(condition: AnyArray, yes: T, no: T) -> T:
    xp = namespace(condition)
    if xp is np and (condition.all() or not condition.any()):
        return yes if condition.all() else no
    return jax.tree.map(
        lambda a, b: xp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no
    )
