"""Steps repeated until fits end: from the host, or as one pure function."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.numerics.pytree import joined, part
from jaxmoveout.solver.marquardt import State, advance, begin, dense_trial
from jaxmoveout.solver.objective import Linear, Objective
from jaxmoveout.solver.stopping import RUNNING


class Fits(NamedTuple):
    """One row for each fit."""

    x: np.ndarray
    cost: np.ndarray
    outcome: np.ndarray
    steps: np.ndarray
    present: np.ndarray  # how many data have a value

    @staticmethod
    def untried(starts: np.ndarray) -> "Fits":
        count = len(starts)
        outcome, steps = np.full(count, RUNNING, np.int32), np.zeros(count, np.int32)
        return Fits(starts.copy(), np.full(count, np.inf), outcome, steps, steps.copy())

    def update(self, rows: np.ndarray, other: "Fits", taken: np.ndarray) -> None:
        """Replace those of ``rows`` that are ``taken`` by their refits in ``other``."""
        self.steps[rows] += other.steps
        for old, new in zip(self, other, strict=True):
            if old is not self.steps:
                old[rows[taken]] = new[taken]


def iterate(
    step: Callable[[State, np.ndarray], State],
    starts: np.ndarray,
    observed: np.ndarray,
    lanes: int,
    history: list[float] | None = None,
) -> Fits:
    """From starts (fits, free) to the data (fits, data), ``lanes`` at a time.

    A lane that finishes takes the next fit, so none waits for another. ``history`` takes each
    fit's cost after each step, fit by fit.
    """
    fits, (count, size) = Fits.untried(starts), observed.shape
    state, rows, taken = begin(starts[:0], size), np.arange(0), 0
    costs: list[tuple[int, float]] = []
    while rows.size or taken < count:
        fresh = np.arange(taken, min(taken + lanes - len(rows), count))
        if fresh.size:
            state = joined([state, begin(starts[fresh], size)])
            rows, taken = np.concatenate([rows, fresh]), taken + len(fresh)
        with np.errstate(all="ignore"):  # a wild trial gives NaN, and is rejected
            state = step(state, observed[rows])
        if history is not None:
            costs += zip(rows.tolist(), state.best.cost.tolist(), strict=True)
        done = np.asarray(state.outcome != RUNNING)
        if done.any():
            best = state.best
            ended = best.x, best.cost, state.outcome, state.steps, best.present.sum(1)
            for column, values in zip(fits, ended, strict=True):
                column[rows[done]] = values[done]
            state, rows = part(state, ~done), rows[~done]
    if history is not None:
        history += [cost for _, cost in sorted(costs, key=lambda pair: pair[0])]
    return fits


def solve(
    linearize: Callable[[Array], Linear], objective: Objective, start: Array, observed: Array
) -> State:
    """One fit, for ``jit`` and ``vmap``. Nothing here has an axis of lanes."""

    def step(state: State) -> State:
        linear = jax.tree.map(lambda leaf: leaf[None], linearize(jnp.asarray(state.trial[0])))
        tried = dense_trial(objective, state.trial, linear, observed[None])
        return advance(objective, state, tried)

    first = begin(start[None], len(observed))
    return part(jax.lax.while_loop(lambda state: state.outcome[0] == RUNNING, step, first), 0)
