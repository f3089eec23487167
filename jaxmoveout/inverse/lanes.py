"""Many fits side by side. A lane that finishes takes the next fit, so none waits for another."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmoveout.inverse.marquardt import RUNNING, Goal, State, advance, begin
from jaxmoveout.inverse.system import Linear, System, linearize_lanes
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import choose


class Fits(NamedTuple):
    """One row for each fit."""

    x: np.ndarray
    cost: np.ndarray
    outcome: np.ndarray
    steps: np.ndarray

    def update(self, rows: np.ndarray, other: "Fits", taken: np.ndarray) -> None:
        """Replace those of ``rows`` that are ``taken`` by their refits in ``other``."""
        self.steps[rows] += other.steps
        for own, new in zip(self[:3], other[:3], strict=True):
            own[rows[taken]] = new[taken]


class Solver(NamedTuple):
    system: System
    goal: Goal
    lanes: int = 1
    history: list[float] | None = None  # with one lane, takes the cost after each step

    def fit(self, starts: np.ndarray, observed: np.ndarray) -> Fits:
        """From starts (fits, free) to the data (fits, data)."""
        count = len(starts)
        fits = Fits(starts.copy(), np.full(count, np.inf), *np.zeros((2, count), np.int32))
        if not count:
            return fits
        system, goal = jax.device_put((self.system, self.goal))
        job, busy, taken = np.zeros(self.lanes, int), np.zeros(self.lanes, bool), 0
        trial = starts[job]
        state = _begin(trial, observed.shape[1])
        while taken < count or busy.any():
            fresh = ~busy & (np.cumsum(~busy) <= count - taken)
            job[fresh] = taken + np.arange(fresh.sum())
            taken, busy = taken + fresh.sum(), busy | fresh
            trial = np.where(fresh[:, None], np.clip(starts[job], *self._bounds), trial)
            linear = linearize_lanes(system, trial, data := observed[job])
            state = _advance(goal, state, linear, data, fresh, trial)
            outcome = np.asarray(state.outcome)
            done = busy & (outcome != RUNNING)
            for column, value in zip(fits, (*state.best[:2], outcome, state.steps), strict=True):
                column[job[done]] = np.asarray(value)[done]
            busy &= ~done
            trial = np.where(busy[:, None], state.trial, trial)
            if self.history is not None:
                self.history.append(float(np.asarray(state.best.cost)[0]))
        return fits

    @property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.goal.lower, self.goal.upper


def solve(system: System, goal: Goal, start: Array, observed: Array) -> State:
    """The same iteration as one pure function."""

    def step(state: State) -> State:
        return advance(goal, state, system.linearize(state.trial, observed), observed)

    return jax.lax.while_loop(lambda s: s.outcome == RUNNING, step, begin(start, len(observed)))


@compiled("data")
def _begin(x: Any, data: int) -> State:
    return jax.vmap(lambda x: begin(x, data))(x)


@compiled()
def _advance(goal: Goal, state: State, linear: Linear, observed: Any, fresh: Any, x: Any) -> State:
    def lane(state: State, linear: Linear, observed: Array, fresh: Array, x: Array) -> State:
        return advance(goal, choose(fresh, begin(x, len(observed)), state), linear, observed)

    return jax.vmap(lane)(state, linear, observed, fresh, x)
