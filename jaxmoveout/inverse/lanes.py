"""Many fits side by side. A lane that finishes takes the next fit, so none waits for another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.inverse.system import Linear, System, linearize_lanes
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import choose
from jaxmoveout.solver.marquardt import RUNNING, Objective, State, advance, begin

FITS_PER_LANE = 24  # in one call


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
    objective: Objective
    lanes: int = 1
    history: list[float] | None = None  # with one lane, takes the cost after each step

    def fit(self, starts: np.ndarray, observed: np.ndarray) -> Fits:
        """From starts (fits, free) to the data (fits, data)."""
        count, room = len(starts), self.lanes * FITS_PER_LANE
        fits = Fits(starts.copy(), np.full(count, np.inf), *np.zeros((2, count), np.int32))
        starts = np.clip(starts, self.objective.lower, self.objective.upper)
        for first in range(0, count, room if self.lanes > 1 else 1):
            if self.lanes > 1:
                rows = np.arange(first, min(first + room, count))
                padded = np.resize(rows, room)
                found = _side_by_side(*self[:3], starts[padded], observed[padded], len(rows))
            else:
                rows, found = np.array([first]), self._alone(starts[first], observed[first])
            for column, values in zip(fits, jax.device_get(found), strict=True):
                column[rows] = values[: len(rows)]
        return fits

    def _alone(self, start: np.ndarray, observed: np.ndarray) -> tuple:
        """Step by step from Python, so that it shares its compiled Jacobian with `feasibility`."""
        system, objective, data = jax.device_put((self.system, self.objective, observed[None]))
        state = _begin(start[None], len(observed))
        while np.asarray(state.outcome)[0] == RUNNING:
            state = _advance(objective, state, linearize_lanes(system, state.trial, data), data)
            if self.history is not None:
                self.history.append(float(np.asarray(state.best.cost)[0]))
        return _results(state)


def solve(system: System, objective: Objective, start: Array, observed: Array) -> State:
    """The same iteration as one pure function."""

    def step(state: State) -> State:
        return advance(objective, state, system.linearize(state.trial, observed), observed)

    return jax.lax.while_loop(lambda s: s.outcome == RUNNING, step, begin(start, len(observed)))


@compiled("data")
def _begin(x: Any, data: int) -> State:
    return jax.vmap(lambda x: begin(x, data))(x)


@compiled()
def _advance(objective: Objective, state: State, linear: Linear, observed: Array) -> State:
    return jax.vmap(advance, (None, 0, 0, 0))(objective, state, linear, observed)


def _results(state: State) -> tuple:
    return state.best.x, state.best.cost, state.outcome, state.steps


@compiled("lanes")
def _side_by_side(
    system: System, objective: Objective, lanes: int, starts: Array, observed: Array, count: int
) -> tuple:
    """The first ``count`` fits. It is one program, so that threads never wait for Python."""
    room, size = observed.shape

    def step(carry: tuple) -> tuple:
        state, job, taken, results = carry
        data = observed.at[job].get(mode="clip")
        state = _advance(objective, state, linearize_lanes(system, state.trial, data), data)
        done = state.outcome != RUNNING
        place = jnp.where(done, job, room)
        results = jax.tree.map(
            lambda a, b: a.at[place].set(b, mode="drop"), results, _results(state)
        )
        job = jnp.where(done, taken + jnp.cumsum(done) - 1, job)
        fresh = _begin(starts.at[job].get(mode="clip"), size)
        return jax.vmap(choose)(done, fresh, state), job, taken + done.sum(), results

    first = _begin(starts[:lanes], size), jnp.arange(lanes), lanes, _results(_begin(starts, size))
    return jax.lax.while_loop(lambda carry: carry[1].min() < count, step, first)[3]
