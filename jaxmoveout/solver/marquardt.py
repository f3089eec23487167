"""Levenberg-Marquardt steps for fits side by side. Each costs a single linearization.

    (JᵀJ + λ·I)·step = −Jᵀr

for the whitened residuals r and their Jacobian J (Marquardt, 1963). The damping λ is the same for
every entry of x, so a direction that the data do not see does not move. A step's gain ratio is the
fall of the cost, divided by the fall that the linearization predicted.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxmoveout.numerics.arrays import AnyArray, namespace
from jaxmoveout.solver.objective import Objective
from jaxmoveout.solver.stopping import Outcome, Point, State, Stopping

T = TypeVar("T")
TINY = 1e-300  # keeps a divisor above zero


class Memory(NamedTuple):
    """What Levenberg-Marquardt carries from one step to the next. Each array is (fits,)."""

    damping: AnyArray
    expected_gain: AnyArray  # the fall of the cost that the linearization predicts for the trial
    curvature: AnyArray  # along the last step: adding it to the damping halves the step
    remaining_gain: AnyArray  # the smallest bound on what is left to gain from the best point
    correcting: AnyArray  # whether the trial is a correction to the last one


class Damping(NamedTuple):
    """How λ changes. A rejected step is halved, and one with a poor ratio is cut by a fifth. For
    that, λ is raised by the curvature along the step, or by a quarter of it.

    Attributes:
        good_ratio, after_good: Above this gain ratio, λ is multiplied by this factor.
        fair_ratio, after_fair: The same for a fair ratio.
        least: λ stays above this, times the cost if that is under 1.
    """

    initial: float = 0.01
    good_ratio: float = 0.75
    after_good: float = 0.1
    fair_ratio: float = 0.25
    after_fair: float = 0.5
    least: float = 1e-6

    def updated(self, state: State, best: Point, accepted: AnyArray, ratio: AnyArray) -> AnyArray:
        """The next λ (fits,), given which trials were ``accepted`` and their gain ratios. The first
        step keeps its λ. The cost and JᵀJ at the ``best`` point set a lower limit.
        """
        xp, old = namespace(ratio), state.memory
        factor = xp.where(ratio > self.good_ratio, self.after_good, self.after_fair)
        raised = old.damping + old.curvature * xp.where(accepted, 1 / 4, 1)
        damping = xp.where(accepted & (ratio > self.fair_ratio), old.damping * factor, raised)
        damping = xp.where(state.steps == 0, old.damping, damping)
        rounding = 1e-14 * best.normal.diagonal().max(1) + 1e-100
        return xp.maximum(damping, self.least * xp.minimum(best.cost, 1) + rounding)


class Acceptance(NamedTuple):
    """A step is accepted if it lowers the cost, keeps every ray and stays admissible.

    Where the cost's minimum lies along a curve, a straight step leaves that curve. So a step that
    gains too little is first corrected from where it landed, and the two are judged as one.

    Attributes:
        corrected_ratios: A step whose gain ratio lies between these is corrected.
        correction_damping: A correction's λ is raised by this many times the curvature along the
            step, so that it moves across the step.
    """

    corrected_ratios: tuple[float, float] = (-1e5, 0.5)
    correction_damping: float = 3.0

    def judged(
        self, state: State, trial: Point, gain: AnyArray, max_steps: int
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Which trials are accepted, which are to be corrected first, and their gain ratios.

        ``gain`` (fits,) is the fall of the cost from the best point to the ``trial``. The start is
        always accepted. A correction is not corrected again, nor is a trial once ``max_steps`` are
        spent.
        """
        xp, (lowest, highest) = namespace(gain), self.corrected_ratios
        usable = xp.isfinite(gain) & xp.isfinite(trial.gradient).all(1) & (state.steps > 0)
        ratio = gain / xp.maximum(state.memory.expected_gain, TINY)
        corrected = usable & ~state.memory.correcting & (lowest < ratio) & (ratio < highest)
        corrected &= state.steps < max_steps
        return (state.steps == 0) | (usable & ~corrected & (gain > 0)), corrected, ratio


class LevenbergMarquardt(NamedTuple):
    """The Levenberg-Marquardt method, with two shortcuts that end a fit a step or more early.

    Attributes:
        longest_step: The most that one step changes an entry of x.
        trusted_ratio, trusted_length, trusted_gain: After a step whose gain ratio was this near 1,
            one that is this short and gains this little is taken as the last with no check.
        rough_steps: After so many steps, a fit with slack ends if its next step gains under a
            quarter of that slack, whether or not the damping made the step short.
    """

    damping: Damping = Damping()
    acceptance: Acceptance = Acceptance()
    longest_step: float = np.inf
    trusted_ratio: float = 0.3
    trusted_length: float = 0.02
    trusted_gain: float = 1e-3
    rough_steps: int = 4

    def begin(self, x: AnyArray) -> Memory:
        """The memory before the first step from x (fits, free)."""
        zero = namespace(x).zeros(len(x))
        return Memory(zero + self.damping.initial, zero, zero, zero, zero > 0)

    def costs(self, state: State) -> AnyArray:
        """The best cost of each fit so far."""
        return state.best.cost

    def advance(
        self, objective: Objective, stopping: Stopping, state: State, trial: Point, gain: AnyArray
    ) -> State:
        """The next state: accept, reject or correct the ``trial`` by its ``gain``, which is the
        fall of the cost from the best point. Then choose the next trial, and see whether the fit
        ends.
        """
        xp, old = namespace(gain), state.memory
        accepted, corrected, ratio = self.acceptance.judged(state, trial, gain, stopping.max_steps)
        best = _select_by_fit(accepted, trial, state.best)
        damping = self.damping.updated(state, best, accepted, ratio)
        correction_damping = old.damping + self.acceptance.correction_damping * old.curvature
        # A correction sets out from the trial, and any other step from the best point.
        origin, step_damping = _select_by_fit(
            corrected, (trial, correction_damping), (best, damping)
        )
        step = _damped_step(objective, origin, step_damping)
        correction = state._replace(
            trial=objective.within(trial.x + step), memory=old._replace(correcting=corrected)
        )

        # This bounds the Gauss-Newton gain, short of what takes moves far beyond the scales of x.
        bound = -_dot(best.gradient, step) * xp.maximum(damping, 1)
        remaining = xp.where(accepted, bound, xp.minimum(bound, old.remaining_gain))
        length = xp.abs(step).max(1)
        step = step * xp.minimum(1, self.longest_step / xp.maximum(length, TINY))[:, None]
        curvature = -_dot(best.gradient, step) / xp.maximum(_dot(step, step), TINY)
        x = objective.within(best.x + step)
        step = x - best.x
        expected = -_dot(step, 2 * best.gradient + best.normal.times(step))
        memory = Memory(damping, expected, curvature, remaining, corrected)
        onward = state._replace(best=best, trial=x, memory=memory)

        trusted = accepted & ~old.correcting & (xp.abs(1 - ratio) < self.trusted_ratio)
        trusted &= (length < self.trusted_length) & (bound < self.trusted_gain)
        trusted &= damping < self.damping.initial
        # A trusted step is taken to be as accurate as the last, but to no better than a tenth.
        remaining = xp.where(trusted, bound * xp.maximum(abs(1 - ratio), 0.1) ** 2, remaining)
        rough = (state.steps > self.rough_steps) & (4 * expected < stopping.slack * best.cost)
        onward = stopping.judged(objective, onward, remaining * ~rough, (length, expected))
        stepped = x, xp.maximum(best.cost - expected, 0)
        unchecked = trusted & (onward.outcome == Outcome.CONVERGED)
        last_x, last_cost = _select_by_fit(unchecked, stepped, (best.x, best.cost))
        onward = onward._replace(best=best._replace(x=last_x, cost=last_cost))
        return _select_by_fit(corrected, correction, onward)._replace(steps=state.steps + 1)


def _damped_step(objective: Objective, point: Point, damping: AnyArray) -> AnyArray:
    """The step −(JᵀJ + λ·I)⁻¹·Jᵀr from a point, restricted to the entries that are free and are not
    being pushed against a bound.
    """
    xp = namespace(point.gradient)
    on_lower, on_upper = point.x <= objective.lower[None], point.x >= objective.upper[None]
    moves = objective.free[None] & ~xp.where(point.gradient > 0, on_lower, on_upper)
    return point.normal.solve(damping, -point.gradient, moves)


def _dot(a: AnyArray, b: AnyArray) -> AnyArray:
    return (a * b).sum(1)


def _select_by_fit(mask: AnyArray, yes: T, no: T) -> T:
    """The pytree that is ``yes`` for the fits where ``mask`` is true, and ``no`` for the rest."""
    xp = namespace(mask)
    if xp is np and (mask.all() or not mask.any()):
        return yes if mask.all() else no
    return jax.tree.map(lambda a, b: xp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), yes, no)
